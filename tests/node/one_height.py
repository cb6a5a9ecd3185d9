"""Four nodes' engines for one height, each behind a journal in memory."""

from itertools import count
from random import Random

from bbext_chain.consensus.engine import Proposal
from bbext_node import frames
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.height import Height

NODES = range(4)
LATE = 1
"""The first leader. It never proposes, so every run has timeouts and a lost proposal or round."""


class Tape:
    def __init__(self, events=()):
        self.events = list(events)

    def take_events(self, height):
        return [memoryview(event) for event in self.events]

    def record(self, height, *event):
        self.events.append(b"".join(event))


class Run:
    """One height with its messages in a seeded order."""

    def __init__(self, homes, seed):
        self.homes, self.random, self.faults = homes, Random(seed), []
        self.tapes = [Tape() for _ in NODES]
        self.heights = [self.open(node) for node in NODES]
        self.posted = [0 for _ in NODES]
        self.in_flight = []
        self.clock = count(1)

    def open(self, node, budget=2**30):
        engine = ValidatorContext.of_founder(self.homes[node]).make_engine(1, 1)
        return Height(1, engine, self.tapes[node], budget, lambda *f: self.faults.append(f), b"")

    def step(self):
        for node, height in enumerate(self.heights):
            for recipients, frame in height.outbox[self.posted[node] :]:
                self.in_flight += [(node, target, frame) for target in recipients]
            self.posted[node] = len(height.outbox)
        silent = [h for node, h in enumerate(self.heights) if not h.proposed and node != LATE]
        if silent and (not self.in_flight or self.random.random() < 0.1):
            self.random.choice(silent).propose(
                Proposal(next(self.clock), self.random.randbytes(50))
            )
        elif self.in_flight:
            source, target, frame = self.in_flight.pop(self.random.randrange(len(self.in_flight)))
            match frames.decode(frame):
                case frames.Entered(signature=signature):
                    self.heights[target].witness(source, signature)
                case packet:
                    self.heights[target].receive(source, packet)
        else:
            # All timers are due at about the same time.
            for height in self.heights:
                if height.timers:
                    height.fire(height.timers[0])

    def run_until(self, condition):
        for _ in range(100_000):
            if condition():
                return
            self.step()
        raise AssertionError("the height does not end")

    def decided(self):
        return all(height.decision for height in self.heights)

    def restart(self, node):
        """Replay the node's tape. Its links are new, so both ends send everything again."""
        self.heights[node] = self.open(node)
        self.posted[node] = 0
        self.in_flight = [sent for sent in self.in_flight if node not in sent[:2]]
        for source, height in enumerate(self.heights):
            posted = height.outbox[: self.posted[source]]
            self.in_flight += [(source, node, frame) for to, frame in posted if node in to]
