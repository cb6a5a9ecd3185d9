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

import gc
from collections import defaultdict, deque
from contextlib import nullcontext
from functools import cache
from itertools import combinations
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


def essence(value, tally=frozenset):
    """All that is in a machine, but for the order in which its sets and dicts were filled."""
    if Machine in type(value).__mro__:
        fields = vars(value).values()
        return tuple(
            [field if type(field) in _PLAIN else essence(field, tally) for field in fields]
        )
    if isinstance(value, Votes):
        return frozenset([(choice, tally(voters)) for choice, voters in value.voters.items()])
    if isinstance(value, dict):
        return frozenset([(key, essence(item, tally)) for key, item in value.items()])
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


@cache
def slot_of(event):
    """A party has one message of each kind in each sub-protocol."""
    path, body = wire.split(event.data)
    return path, bytes(body)[1]


class State(NamedTuple):
    machine: Machine
    timers: frozenset
    acts: frozenset
    lied: frozenset
    """The slots that the faulty party has used."""


class Layer(NamedTuple):
    """The states of a party that has taken certain events, and any lies and timers."""

    states: list
    steps: set
    """The pairs of acts before and after each move into one of them."""
    resting: set


class States:
    """One party's states, each computed once. It may hear each of `noise` any number of times."""

    tally = frozenset

    def __init__(self, machine, lies, noise=()):
        self._first = State(machine, frozenset(), frozenset(), frozenset())
        self._lies = [(event, slot_of(event)) for event in lies] + [(e, None) for e in noise]
        self._sets, self._layers, self._following = {}, {}, {}

    def __len__(self):
        return sum(len(layer.states) for layer in self._layers.values())

    def following(self, events):
        """The acts that can follow each set of acts, when any of `events` may come."""
        if events not in self._following:
            following = self._following[events] = defaultdict(set)
            for size in range(len(events) + 1):
                for taken in combinations(events, size):
                    for before, after in self._layer(frozenset(taken)).steps:
                        following[before].add(after)
        return self._following[events]

    def resting(self, events):
        """The acts with which the party can have taken all of `events`, and have no timer left."""
        return self._layer(events).resting

    def _last_events(self, taken):
        """Each event that can have come last, with those before it."""
        return [(event, taken - {event}) for event in taken]

    def _layer(self, taken):
        if taken in self._layers:
            return self._layers[taken]
        known, steps = {}, set()
        pending = [
            (state, event, None)
            for event, before in self._last_events(taken)
            for state in self._layer(before).states
        ]

        def reach(state):
            if known.setdefault((essence(state.machine, self.tally), *state[1:]), state) is state:
                pending.extend((state, *lie) for lie in self._lies if lie[1] not in state.lied)
                pending.extend((state, timer, None) for timer in state.timers)

        if not taken:
            reach(self._first)
        while pending:
            state, event, slot = pending.pop()
            reach(after := self._move(state, event, slot))
            if after.acts is not state.acts:
                steps.add((state.acts, after.acts))
        resting = {state.acts for state in known.values() if not state.timers}
        return self._layers.setdefault(taken, Layer(list(known.values()), steps, resting))

    def _move(self, state, event, slot):
        party = Party(clone(state.machine, {}))
        timers, acts, lied = state[1:]
        new = []
        if isinstance(event, Timer):
            timers -= {event}
            effects = party.fire(event)
        elif isinstance(event, Input):
            new.append(event)
            effects = party.input(event.value)
        elif isinstance(event, Result):
            effects = party.settle(party.machine.route(FAULTY, event.path, event))
        else:
            effects = party.receive(*event)
        if blamed := [fault for fault in effects.faults if fault[0] != FAULTY]:
            raise Breach(f"an honest party is blamed: {blamed}")
        new += [Sent(HONEST if len(to) == len(HONEST) else to, d) for to, d in effects.packets]
        for output in effects.outputs:
            new.append(Output(output, outputs([*acts, *new]).count(output)))
        parts = (timers.union(effects.timers), acts.union(new), lied | {slot} if slot else lied)
        return State(party.machine, *[self._sets.setdefault(part, part) for part in parts])


class CountingStates(States):
    """For party 0 of a machine that only counts senders: party 1 is always heard before party 2."""

    tally = len

    def _layer(self, taken):
        heard = sorted((e for e in taken if isinstance(e, Heard)), key=lambda e: e.data)
        renamed = (e._replace(peer=_alike(e, heard[: i + 1])) for i, e in enumerate(heard))
        return super()._layer(taken.difference(heard).union(renamed))

    def _last_events(self, taken):
        return [
            (event._replace(peer=_alike(event, taken)) if isinstance(event, Heard) else event, rest)
            for event, rest in super()._last_events(taken)
        ]


def _alike(event, events):
    return sum(isinstance(e, Heard) and slot_of(e) == slot_of(event) for e in events)


class Model:
    """A subclass has `inputs`, `parties`, `results`, `is_safe` and `is_done`."""

    oracles = ()
    """The paths of its ideal oracles."""
    stand_ins = nullcontext()
    """Puts ideal machines in the place of real ones for as long as the search runs."""

    def heard(self, me, peer, data):
        return Heard(peer, data)

    def is_owed_input(self, me, acts):
        return True


class Covered(NamedTuple):
    worlds: int
    states: int
    ends: set
    """What was output in any world."""


def search(model):
    """Raise Breach at the first world that is unsafe or stuck."""
    gc.disable()
    try:
        with model.stand_ins:
            return _search(model)
    finally:
        gc.enable()


def _search(model):
    parties = model.parties()

    @cache
    def sent_to(me, peer, acts):
        sent = (act for act in acts if isinstance(act, Sent) and me in act.to and peer != me)
        return frozenset(model.heard(me, peer, act.data) for act in sent)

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
            mail = results.union(*(sent_to(me, peer, world[peer]) for peer in HONEST))
            events = mail | {Input(model.inputs[me])}
            owed = events if model.is_owed_input(me, acts) or events & acts else mail
            at_rest = at_rest and acts in parties[me].resting(owed)
            for more in parties[me].following(events).get(acts, ()):
                after.append(((*world[:me], more, *world[me + 1 :]), results))
        if at_rest and not model.is_done(world):
            raise Breach(f"stuck: {world}")
        pending += [new for new in after if new not in seen and not seen.add(new)]
    ends = {end for acts in {acts for world, _ in seen for acts in world} for end in outputs(acts)}
    return Covered(len(seen), sum(map(len, set(parties))), ends)
