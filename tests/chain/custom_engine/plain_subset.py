"""An engine as another package would write one, from public names alone.

It is a common subset with no timers. Its blocks' times are whole milliseconds, which shows in them.
"""

from statistics import median_low

from bbext_chain import NOTHING, Decision, Machine, ReliableBroadcast, Step, Wanted


class PlainSubset(Machine):
    def __init__(self, context, suite, height):
        super().__init__(context)
        n = self.committee.n
        for node in range(n):
            self.children[node] = ReliableBroadcast(context.child(node), suite, node)
            self.children[n + node] = suite.agreement(context.child(n + node))
        self.delivered, self.verdicts, self.voted = {}, {}, set()
        self.awake = self.decided = False

    def input(self, proposal):
        self.awake = True
        stamped = proposal.time.to_bytes(8) + proposal.payload
        return self.absorb(self.me, self.children[self.me].input(stamped))

    def on_output(self, key, output):
        n, step = self.committee.n, NOTHING
        if key >= n:
            self.verdicts[key - n] = output
            if sum(self.verdicts.values()) >= self.committee.quorum:
                step = sum((self.vote(node, False) for node in range(n)), step)
        else:
            self.delivered[key] = output
            if not self.awake:
                self.awake, step = True, Step.output(Wanted())
            step += self.vote(key, True)
        return step + self.decide()

    def vote(self, node, bit):
        if node in self.voted or node in self.verdicts:
            return NOTHING
        self.voted.add(node)
        key = self.committee.n + node
        return self.absorb(key, self.children[key].input(bit))

    def decide(self):
        chosen = sorted(node for node, verdict in self.verdicts.items() if verdict)
        complete = len(self.verdicts) == self.committee.n and self.delivered.keys() >= set(chosen)
        if self.decided or not complete:
            return NOTHING
        self.decided = True
        time = median_low(int.from_bytes(self.delivered[node][:8]) for node in chosen)
        payloads = tuple((node, self.delivered[node][8:]) for node in chosen)
        return Step.output(Decision(time - time % 1000, payloads))
