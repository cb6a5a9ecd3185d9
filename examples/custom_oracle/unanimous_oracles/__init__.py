"""Two oracles for bbext-chain that finish early when all n parties say the same thing."""

from bbext_chain import NOTHING, Context, Fault, Machine, Message, Short, Step, Votes, make_suite

PROPOSE, ECHO, READY = range(3)
FALLBACK = 0


class Say(Message, tag=0):
    phase: int
    value: Short


class UnanimousBroadcast(Machine[bytes, bytes]):
    """Bracha's broadcast, delivering one message delay sooner on an echo from everyone.

    Those echoes include all honest ones, so every honest party will be ready for that value.
    """

    messages = from_outsider = (Say,)

    def __init__(self, context: Context, sender: int) -> None:
        super().__init__(context)
        self._speakers = {
            PROPOSE: (sender,),
            ECHO: self.committee.members,
            READY: self.committee.members,
        }
        self._votes: dict[int, Votes[bytes]] = {phase: Votes() for phase in self._speakers}
        self._ready = self._delivered = False

    def input(self, value: bytes) -> Step[bytes]:
        return Step.broadcast(Say(PROPOSE, value))

    def on_message(self, peer: int, message: Say) -> Step[bytes]:
        phase, value = message.phase, message.value
        if peer not in self._speakers.get(phase, ()):
            return Step.fault(peer, Fault.MALFORMED)
        if not self._votes[phase].add(peer, value):
            return Step.fault(peer, Fault.REPEATED)
        if phase == PROPOSE:
            return Step.broadcast(Say(ECHO, value))

        committee = self.committee
        echoes, readies = self._votes[ECHO].count(value), self._votes[READY].count(value)
        step = NOTHING
        if not self._ready and (echoes >= committee.quorum or readies >= committee.one_honest):
            self._ready = True
            step += Step.broadcast(Say(READY, value))
        if not self._delivered and (echoes == committee.n or readies >= committee.quorum):
            self._delivered = True
            step += Step.output(value)
        return step


class Vote(Message, tag=0):
    bit: bool


class UnanimousAgreement(Machine[bool, bool]):
    """Decides in one message delay if everyone has the same input.

    A built-in agreement runs as its child. If all honest inputs are one bit, that decides the same.
    """

    messages = (Vote,)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.children[FALLBACK] = make_suite(agreement="mmr").agreement(context.child(FALLBACK))
        self._votes: Votes[bool] = Votes()
        self._decided = False

    def input(self, value: bool) -> Step[bool]:
        fallback = self.absorb(FALLBACK, self.children[FALLBACK].input(value))
        return Step.broadcast(Vote(value)) + fallback

    def on_message(self, peer: int, message: Vote) -> Step[bool]:
        if not self._votes.add(peer, message.bit):
            return Step.fault(peer, Fault.REPEATED)
        unanimous = self._votes.count(message.bit) == self.committee.n
        return self._decide(message.bit) if unanimous else NOTHING

    def on_output(self, key: int, output: bool) -> Step[bool]:
        return self._decide(output)

    def _decide(self, bit: bool) -> Step[bool]:
        if self._decided:
            return NOTHING
        self._decided = True
        return Step.output(bit)
