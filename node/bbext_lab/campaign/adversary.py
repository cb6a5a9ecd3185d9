"""The faulty nodes. They run the real code, and one adversary tampers with what leaves them."""

import math
import shutil
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, get_args

import msgspec
import trio

from bbext_chain.crypto import dealing
from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.ledger import motions
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Rejected, Transaction, pack_batch
from bbext_lab.campaign.forgery import Forger
from bbext_lab.campaign.patches import replace_everywhere
from bbext_lab.campaign.setting import weighted
from bbext_lab.campaign.world import World
from bbext_node import frames
from bbext_node.home.folder import DATA
from bbext_node.node import Node

_LANES = (frames.Lane,)
_ENGINE = (frames.Entered, frames.Packet)
_RESULTS = (frames.Vote, frames.Blocks, frames.CompactBlocks)
_USUAL = (*_LANES, *_ENGINE, frames.Vote, frames.Committed, frames.Hello)
_GROUPS: dict[tuple[type, ...], float] = {
    _RESULTS: 10,
    (*_RESULTS, frames.Committed): 4,
    _LANES: 7,
    _ENGINE: 0.5,
    (frames.Vote,): 0.5,
    (frames.Entered,): 0.5,
    (frames.Hello, frames.Changes, frames.Certified): 0.5,
    (frames.Forward, frames.ForwardAck): 0.5,
    (): 0.5,
}
"""The kinds of frame that are withheld together, with their weights."""
_FALSE_MOTIONS = 4
"""A node repeats a motion until the chain shows it. So after this many, a cheat falls silent."""
_REMEMBERED_FRAMES = 200


class Adversary:
    """Each tactic of a `Setting` is a method here. Calling one again draws it afresh."""

    def __init__(self, world: World, exits: ExitStack) -> None:
        self._world, self._net, self._random = world, world.net, world.random
        net = world.net
        self._twins: dict[int, int] = {}
        if "twins" in world.setting.tactics:
            for node in world.setting.faulty:
                copy = net.folder(len(net.members))
                shutil.copytree(net.folder(node), copy, ignore=shutil.ignore_patterns(DATA))
                self._twins[node] = net.add()
            net.faulty |= set(self._twins.values())
            self.twins()
        self._nodes = sorted(net.faulty)
        self._forgers = {node: Forger(net.homes[node].key, self._random) for node in self._nodes}
        self._stranger = SigningKey(self._random.randbytes(KEY_BYTES))
        self._is_withheld: Callable[[int, frames.Frame], bool] = lambda *_: False
        self._delay: Callable[[int], float] = lambda _: 0
        self._repeat_chance = 0.0
        self._forge_chances: dict[type, float] = {}
        self._said: deque[tuple[int, bytes]] = deque(maxlen=_REMEMBERED_FRAMES)
        self._cheats: list[str] = []
        self._false_motions: Counter[tuple[bytes, int]] = Counter()
        net.filters |= {node: partial(self._filter, node) for node in self._nodes}
        replace_everywhere(exits, motions, "sign", partial(self._sign_motion, motions.sign))
        replace_everywhere(
            exits, dealing, "make_dealing", partial(self._deal, dealing.make_dealing)
        )

    async def act(self, tactic: str) -> None:
        getattr(self, tactic)()
        if self._random.random() < 0.4:
            await self.write()

    async def write(self) -> None:
        """Give a faulty node a client's write, so that it has things to say."""
        if serving := self._world.serving(self._nodes):
            await self._world.offer(self._random.choice(serving), [self._world.new_write()])

    def relent(self) -> None:
        self._world.trace("the faulty nodes withhold nothing")
        self._is_withheld = lambda *_: False

    def withhold(self) -> None:
        """Keep some kinds of frame from some peers, and perhaps most others from all but a few."""
        world, random = self._world, self._random
        kinds, honest = weighted(random, _GROUPS), world.honest
        spared = [] if random.random() < 0.85 else world.some(honest)
        heard_by = (
            world.some(honest) if random.random() < (0.1 if _RESULTS[0] in kinds else 0.7) else None
        )
        names = [kind.__name__ for kind in kinds]
        world.trace(f"only {spared} get {names}, and {heard_by or 'all'} the engine's frames")

        def is_withheld(target: int, frame: frames.Frame) -> bool:
            if isinstance(frame, kinds):
                return target not in spared
            return heard_by is not None and isinstance(frame, _ENGINE) and target not in heard_by

        self._is_withheld = is_withheld

    def delay(self) -> None:
        random, late = self._random, self._world.some(self._world.honest)
        choices = random.sample((0, 0.011, 0.04, 0.15, 1.0, 2.5), random.randint(1, 2))
        self._world.trace(f"frames to {late} leave {choices} s late")
        self._delay = lambda target: random.choice(choices) if target in late else 0

    def repeat(self) -> None:
        self._repeat_chance = self._random.choice((0.05, 0.3))
        self._world.trace(f"{self._repeat_chance} of the frames come with an old one")

    def forge(self) -> None:
        """Forge frames of some kinds. Peers still trust a node that is true in the usual ones."""
        usual = self._random.choice(((0.0,), (0, 0.02, 0.3)))
        self._forge_chances = {
            kind: self._random.choice(usual if kind in _USUAL else (0, 0.5, 1, 1, 1))
            for kind in get_args(frames.Frame)
        }
        chances = {kind.__name__: chance for kind, chance in self._forge_chances.items() if chance}
        self._world.trace(f"frames are forged with these chances: {chances}")

    def cheat(self) -> None:
        """Falsify the nodes' own steps in a change of validators."""
        chances = {"shares": 0.9, "parties": 0.85, "fields": 0.15}
        self._cheats = [name for name, chance in chances.items() if self._random.random() < chance]
        self._keeps_accomplices = self._random.random() < 0.8
        self._world.trace(f"the faulty nodes' motions have false {self._cheats}")

    def twins(self) -> None:
        """Link some honest peers to one copy of each faulty node, and the rest to the other."""
        apart = []
        for first, second in self._twins.items():
            peers = self._random.sample(self._world.honest, len(self._world.honest))
            cut = self._random.randint(1, max(len(peers) - 1, 1))
            apart += [(first if i < cut else second, peer) for i, peer in enumerate(peers)]
        self._net.keep_apart(apart)

    def false_clock(self) -> None:
        for node in self._nodes:
            error = self._random.choice((1.9, 3, 3600, 10**8)) * self._random.choice((1, -1))
            self._world.trace(f"faulty node {node}'s clock is {error} s ahead")
            self._net.set_clock(node, error)

    def die(self) -> None:
        self._world.keep_down(self._world.some(self._nodes), self._random.choice((0.1, math.inf)))

    def hand_in(self) -> None:
        """Get transactions that no API has checked into a lane: a faulty node's, or a peer's."""
        for node in filter(self._net.is_up, self._nodes):
            transactions = [self._arbitrary(node) for _ in range(self._random.randint(1, 6))]
            described = [(Kind(tx.kind).name, tx.payload[:8].hex()) for tx in transactions]
            self._world.trace(f"faulty node {node} hands in {described}")
            if self._random.random() < 0.5:
                target = self._random.choice(self._net.members)
                self._net.inject(node, target, frames.Forward(0, [tx.raw for tx in transactions]))
            else:
                self._world.nursery.start_soon(self._net.call, node, partial(_batch, transactions))

    def linger(self) -> None:
        """Have each retired key that goes on running repeat what the faulty nodes have said."""
        for node in sorted(self._net.deaf):
            for _, data in self._random.sample(self._said, min(len(self._said), 10)):
                self._net.inject_bytes(node, self._random.choice(self._net.members), data)

    def _filter(self, source: int, target: int, frame: frames.Frame) -> Iterable[frames.Frame]:
        random, data = self._random, frames.encode(frame)
        if target in self._net.faulty:
            return [frame]
        if self._is_withheld(target, frame):
            return []
        outgoing = [data]
        if self._said and random.random() < self._repeat_chance:
            outgoing.append(random.choice(self._said)[1])
        self._said.append((source, data))
        if random.random() < self._forge_chances.get(type(frame), 0):
            outgoing[-1] = self._forge(source, outgoing[-1])
        for data in outgoing:
            send = partial(self._net.inject_bytes, source, target, data)
            if delay := self._delay(target):
                self._net.timeline.at(trio.current_time() + delay, send)
            else:
                send()
        return []

    def _forge(self, source: int, data: bytes) -> bytes:
        forger, node = self._forgers[source], self._net.nodes[source]
        forger.height = node.chain.tip.height
        forger.lanes = node.validator.context.lane_context if node.validator else None
        return forger.forge(data, self._junk_batch)

    def _junk_batch(self) -> bytes:
        return pack_batch([self._world.new_write(self._stranger, 10).raw])

    def _arbitrary(self, node: int) -> Transaction:
        """Make a transaction of any kind, whose payload is right, nearly right, or noise."""
        world, random, forger = self._world, self._random, self._forgers[node]
        own = self._net.homes[node].key
        grantee = random.choice([*world.writers, self._stranger]).public
        terms = random.choice((Terms(), Terms(("b/",)), Terms(admin=True), Terms(read_only=True)))
        kind, payload = random.choice(
            [
                (Kind.APPLICATION, world.new_write(size=10).payload),
                (Kind.GRANT, grantee + terms.encode()),
                (Kind.REVOKE, grantee),
                (Kind.UPGRADE, world.promises.rules.to_bytes(2)),
                (Kind.VALIDATORS, motions.encode(motions.Propose(0, remove=(0,)))),
            ]
        )
        payload = random.choice([payload, forger.change(payload), random.randbytes(len(payload))])
        key = weighted(random, {world.admin: 6, own: 2, world.writers[0]: 1, self._stranger: 1})
        chain_id, nonce = self._net.genesis.chain_id, random.randbytes(NONCE_BYTES)
        tx = Transaction.sign(key, chain_id, nonce, payload, kind)
        return (
            tx if random.random() < 0.97 else Transaction(tx.raw[:-1] + bytes([~tx.raw[-1] & 255]))
        )

    def _cheat_of(self, key: SigningKey) -> int | None:
        return next((node for node in self._nodes if self._net.homes[node].key is key), None)

    def _deal(
        self,
        deal: Callable[..., bytes],
        context: bytes,
        dealer: SigningKey,
        recipients: Sequence[bytes],
        *rest: Any,
        **options: Any,
    ) -> bytes:
        if "shares" in self._cheats and self._cheat_of(dealer) is not None:
            count = min(self._random.choice((1, 2, 2, len(recipients))), len(recipients))
            cheated = self._random.sample(recipients, count)
            recipients = [dealer.public if key in cheated else key for key in recipients]
        return deal(context, dealer, recipients, *rest, **options)

    def _sign_motion(
        self,
        sign: Callable[..., Transaction],
        key: SigningKey,
        chain_id: bytes,
        nonce: bytes,
        motion: motions.Motion,
    ) -> Transaction:
        if not self._cheats or (node := self._cheat_of(key)) is None:
            return sign(key, chain_id, nonce, motion)
        self._false_motions[place := (getattr(motion, "proposal", b""), node)] += 1
        if self._false_motions[place] > _FALSE_MOTIONS:
            return sign(self._stranger, chain_id, nonce, motion)
        for name in motion.__struct_fields__ if "parties" in self._cheats else ():
            if isinstance(parties := getattr(motion, name), frozenset):
                motion = msgspec.structs.replace(motion, **{name: self._other_parties(parties)})
        payload = motions.encode(motion)
        if "fields" in self._cheats and self._random.random() < 0.5:
            payload = self._forgers[node].forge(payload, self._junk_batch)
        return Transaction.sign(key, chain_id, nonce, payload, Kind.VALIDATORS)

    def _other_parties(self, parties: frozenset[int]) -> frozenset[int]:
        """Keep only the accomplices among some members of the next set, or any of them."""
        if not self._keeps_accomplices:
            return frozenset(self._world.some(sorted(parties)))
        faulty = {self._net.homes[node].key.public for node in self._nodes}
        session = self._world.promises.dkg_session
        keys = session.keys if session else []
        return parties & {party for party, key in enumerate(keys) if key in faulty}


async def _batch(transactions: list[Transaction], node: Node) -> None:
    with suppress(Rejected):
        node.chain.mempool.add(transactions)
        node.chain.mempool.sync()
        node.on_accept(transactions)
