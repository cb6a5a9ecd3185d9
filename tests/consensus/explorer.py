"""An exhaustive search of real machines at n = 4, with party 3 faulty.

A party's *acts* are what it has sent and output. A message, once sent, may arrive at any later
time, so the world is just each honest party's acts and the results that ideal oracles have fixed.
For each world, the search finds every state that a party can reach on the events then open to it,
in any order and with timers at any moment, and so every act that it can add. That may let a party
use a message a little before it was sent, so it covers every real schedule and some more.

The faulty party may send anything from the model's `lies`, to anyone, at any time. Only its first
message of a kind is tried, since the machines refuse the rest. A world is *stuck* if every party
can have taken all that it is owed, with no timer left, and yet the work is not done.
"""

from collections import deque
from functools import cache
from typing import NamedTuple

from bbext_chain import NOTHING, Committee, Machine, Message, Step, Timer, Votes
from bbext_chain.core import wire
from bbext_chain.core.committee import Context
from bbext_chain.core.party import Party
from bbext_chain.extension.suite import Suite

COMMITTEE = Committee.of(4)
HONEST, FAULTY = (0, 1, 2), 3
_PLAIN = {bool, int, bytes, type(None)}


class Breach(AssertionError):
    pass


class Join(Message, tag=0):
    """A party's input to an ideal oracle, and any other traffic of that oracle."""

    value: bytes


class Ideal(Machine):
    """An oracle whose result the search chooses. It may come before this party's input."""

    messages = (Join,)

    def __init__(self, context, *_):
        super().__init__(context)
        self.done = False

    def input(self, value):
        return Step.broadcast(Join(value))

    def route(self, peer, path, body):
        return self.end(body.value) if isinstance(body, Result) else super().route(peer, path, body)

    def end(self, value):
        done, self.done = self.done, True
        return NOTHING if done else Step.output(value)


class Input(NamedTuple):
    value: object


class Output(NamedTuple):
    output: object
    number: int


class Sent(NamedTuple):
    to: tuple
    data: bytes


class Heard(NamedTuple):
    peer: int
    data: bytes


class Result(NamedTuple):
    path: tuple
    value: object


def lie(message, path=()):
    return Heard(FAULTY, wire.encode(path, message))


@cache
def joined(acts, path):
    """What a party has put into the ideal oracle at `path`, or None."""
    for act in acts:
        if isinstance(act, Sent) and (envelope := wire.split(act.data))[0] == path:
            return wire.decode((Join,), envelope[1]).value
    return None


def outputs(acts):
    return [act.output for act in acts if isinstance(act, Output)]


def essence(value):
    """All that is in a machine, but for the order in which its sets and dicts were filled."""
    if Machine in type(value).__mro__:
        fields = vars(value).values()
        return tuple([field if type(field) in _PLAIN else essence(field) for field in fields])
    if isinstance(value, Votes):
        return frozenset([(choice, *sorted(voters)) for choice, voters in value.voters.items()])
    if isinstance(value, dict):
        return frozenset([(key, essence(item)) for key, item in value.items()])
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, Message):
        return wire.encode((), value)
    return None if isinstance(value, Context | Committee | Suite) else value


def clone(value, copies):
    """A deep copy, many times faster than the standard library's."""
    kind = type(value)
    if kind is dict:
        return {k: v if type(v) in _PLAIN else clone(v, copies) for k, v in value.items()}
    if kind is set:
        return set(value)
    if kind is Votes:
        votes = Votes()
        votes._cast = dict(value._cast)
        votes.voters = {choice: set(voters) for choice, voters in value.voters.items()}
        return votes
    if Machine not in kind.__mro__:
        return value
    if id(value) not in copies:
        copies[id(value)] = object.__new__(kind)
        copies[id(value)].__dict__ = clone(vars(value), copies)
    return copies[id(value)]


def slot_of(event):
    """A party takes one event for each slot: its input, or a peer's first message of a kind."""
    if isinstance(event, Heard):
        path, body = wire.split(event.data)
        return event.peer, path, bytes(body)[1]
    return event.path if isinstance(event, Result) else "input"


class State:
    __slots__ = ("acts", "machine", "moves", "timers", "used")

    def __init__(self, machine, timers, acts, used):
        self.machine, self.timers, self.acts, self.used = machine, timers, acts, used
        self.moves = {}


class States:
    """One party's states and the moves between them, each computed once."""

    def __init__(self, machine):
        self._first = State(machine, frozenset(), frozenset(), frozenset())
        self.known, self._summaries, self._sets = {}, {}, {}

    def _move(self, state, event, slot):
        party = Party(clone(state.machine, {}))
        timers, acts, used = state.timers, set(state.acts), state.used
        if isinstance(event, Timer):
            timers -= {event}
            effects = party.fire(event)
        else:
            used |= {slot}
            if isinstance(event, Input):
                acts.add(event)
                effects = party.input(event.value)
            elif isinstance(event, Result):
                effects = party.settle(party.machine.route(FAULTY, event.path, event))
            else:
                effects = party.receive(*event)
        for to, data in effects.packets:
            acts.add(Sent(HONEST if len(to) == len(HONEST) else to, data))
        for output in effects.outputs:
            acts.add(Output(output, outputs(acts).count(output)))
        parts = (timers.union(effects.timers), frozenset(acts), used)
        parts = [self._sets.setdefault(part, part) for part in parts]
        return self.known.setdefault((essence(party.machine), *parts), State(party.machine, *parts))

    def summary(self, owed, possible):
        """The acts that can follow each set of acts, and the sets with which the party can rest."""
        if (owed, possible) in self._summaries:
            return self._summaries[owed, possible]
        events = [(event, slot_of(event)) for event in owed | possible]
        needed = {slot_of(event) for event in owed}
        open_to = cache(lambda used: [pair for pair in events if pair[1] not in used])
        following, resting, seen, pending = {}, set(), set(), [self._first]
        while pending:
            state = pending.pop()
            for event, slot in open_to(state.used) + [(timer, None) for timer in state.timers]:
                if (after := state.moves.get(event)) is None:
                    after = state.moves[event] = self._move(state, event, slot)
                if after.acts is not state.acts and after.acts != state.acts:
                    following.setdefault(state.acts, set()).add(after.acts)
                if after not in seen:
                    seen.add(after)
                    pending.append(after)
            if not state.timers and needed <= state.used:
                resting.add(state.acts)
        self._summaries[owed, possible] = following, resting
        return following, resting


class Model:
    """A subclass has `build`, `inputs`, `results`, `is_safe` and `is_done`."""

    oracles = ()
    """The paths of its ideal oracles."""
    lies = frozenset()

    def parties(self):
        return [States(self.build(Context(COMMITTEE, me))) for me in HONEST]

    def heard(self, me, peer, data):
        return Heard(peer, data)

    def is_owed_input(self, me, acts):
        return True


def search(model):
    """Raise Breach at the first world that is unsafe or stuck; else count worlds and states."""
    parties = model.parties()
    start = ((frozenset(),) * len(HONEST), frozenset())
    seen, pending = {start}, deque([start])
    while pending:
        world, results = pending.popleft()
        if not model.is_safe(world):
            raise Breach(f"unsafe: {world}")
        after, at_rest = [], True
        for path in set(model.oracles) - {result.path for result in results}:
            given = [value for acts in world if (value := joined(acts, path)) is not None]
            at_rest &= len(given) < len(HONEST)
            after += [(world, results | {Result(path, r)}) for r in model.results(path, given)]
        for me, acts in enumerate(world):
            owed = results | {
                model.heard(me, peer, act.data)
                for peer in HONEST
                for act in world[peer]
                if isinstance(act, Sent) and me in act.to and peer != me
            }
            given = {Input(model.inputs[me])}
            if model.is_owed_input(me, acts):
                owed |= given
            following, resting = parties[me].summary(owed, model.lies | given)
            at_rest &= acts in resting
            for more in following.get(acts, ()):
                after.append(((*world[:me], more, *world[me + 1 :]), results))
        if at_rest and not model.is_done(world):
            raise Breach(f"stuck: {world}")
        pending += [new for new in after if new not in seen and not seen.add(new)]
    return len(seen), sum(len(party.known) for party in set(parties))
