"""Broadcast a file among five processes, of which three are faulty.

    python examples/broadcast_file.py FILE [--sender 0] [--round-seconds 1]

It runs `sync-bb-majority` over TLS on loopback. Parties 0 and 1 are honest; party 2 says nothing,
party 3 damages its shards, and party 4 talks to party 0 alone. Whoever the sender is, the honest
parties output the same. That is the file, unless the sender is faulty.
"""

import argparse
import hashlib
import multiprocessing
import os
import socket
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import trio

from bbext_chain import Committee, Context, Effects, Party
from bbext_chain.paper import MultiSigner, PublicKey, Roster, generate_key, sync_bb_majority
from bbext_node.address import Address, bind
from bbext_node.links.mesh import Mesh
from bbext_node.links.tls import make_identity
from bbext_node.round_driver import Run, run_rounds

COMMITTEE = Committee(n=5, t=3)
HONEST = (0, 1)
MAX_FILE = 16 * 2**20


@dataclass(frozen=True)
class Plan:
    """What all parties know beforehand."""

    name: bytes
    sender: int
    addresses: list[Address]
    certificates: list[bytes]
    keys: list[PublicKey]
    start: float
    round_seconds: float


class FaultyParty(Party):
    """Runs the honest protocol, and tampers with what it sends."""

    def input(self, value):
        return self._tamper(super().input(value))

    def fire(self, timer):
        return self._tamper(super().fire(timer))

    def _tamper(self, effects: Effects) -> Effects:
        effects.packets = {
            2: [],
            3: [(to, damaged(data) if len(data) > 200 else data) for to, data in effects.packets],
            4: [((0,), data) for to, data in effects.packets if 0 in to],
        }[self.machine.me]
        return effects


def damaged(data: bytes) -> bytes:
    changed = bytearray(data)
    changed[len(data) // 2] ^= 0xFF
    return bytes(changed)


def take_part(
    plan: Plan, me: int, secret: int, pem: Path, listening: socket.socket, value: bytes | None
) -> Run:
    """One party, in a process of its own."""
    signer = MultiSigner(Roster(plan.keys), me, secret)
    context = Context(COMMITTEE, me, plan.name)
    machine = sync_bb_majority(context, signer, sender=plan.sender, max_value=MAX_FILE)
    party = Party(machine) if me in HONEST else FaultyParty(machine)
    mesh = Mesh(
        me=me,
        addresses=plan.addresses,
        certificates=plan.certificates,
        pem=pem,
        network_id=plan.name,
        max_frame=MAX_FILE,
        max_queued=4 * MAX_FILE,
    )

    async def run() -> Run:
        incoming = trio.SocketListener(trio.socket.from_stdlib_socket(listening))
        return await run_rounds(
            party, value, mesh, incoming, start=plan.start, round_seconds=plan.round_seconds
        )

    return trio.run(run)


def broadcast(value: bytes, sender: int, round_seconds: float, folder: Path) -> list[Run]:
    members = COMMITTEE.members
    secrets, keys = zip(*(generate_key(party, os.urandom) for party in members), strict=True)
    identities = [make_identity(f"party {party}") for party in members]
    pems = [folder / f"{party}.pem" for party in members]
    for pem, identity in zip(pems, identities, strict=True):
        pem.write_bytes(identity.pem)
    sockets = [bind(Address("127.0.0.1", 0)) for _ in members]
    values = [value if party == sender else None for party in members]

    processes = multiprocessing.get_context("spawn")
    all_up = processes.Barrier(COMMITTEE.n + 1)
    with processes.Pool(COMMITTEE.n, initializer=all_up.wait) as pool:
        all_up.wait()
        plan = Plan(
            name=os.urandom(32),
            sender=sender,
            addresses=[Address(*listening.getsockname()) for listening in sockets],
            certificates=[identity.certificate for identity in identities],
            keys=list(keys),
            start=time.time() + 1 + 2 * round_seconds,
            round_seconds=round_seconds,
        )
        seats = zip(members, secrets, pems, sockets, values, strict=True)
        return pool.starmap(partial(take_part, plan), seats, chunksize=1)


def describe(value: bytes | None) -> str:
    if value is None:
        return "nothing"
    return f"{len(value):,} bytes, SHA-256 {hashlib.sha256(value).hexdigest()[:16]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--sender", type=int, choices=COMMITTEE.members, default=0)
    parser.add_argument("--round-seconds", type=float, default=1.0)
    options = parser.parse_args()
    if not 0 < options.round_seconds <= 60:
        parser.error("--round-seconds must be above 0 and at most 60")
    try:
        with options.file.open("rb") as file:
            value = file.read(MAX_FILE + 1)
    except OSError as error:
        parser.error(f"cannot read {options.file}: {error.strerror}")
    if len(value) > MAX_FILE:
        parser.error(f"the file must be from 0 to {MAX_FILE:,} bytes")

    print(f"party {options.sender} sends {describe(value)}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        runs = broadcast(value, options.sender, options.round_seconds, Path(folder))
    for party in HONEST:
        run = runs[party]
        print(f"party {party} outputs {describe(run.output)}, after {run.rounds} rounds")
        for peer, fault in sorted(run.faults):
            print(f"party {party} reports party {peer}: {fault}")
    if any(runs[party].late[peer] for party in HONEST for peer in HONEST):
        sys.exit("honest messages missed their round; raise --round-seconds")
    outputs = {runs[party].output for party in HONEST}
    if len(outputs) > 1 or (options.sender in HONEST and outputs != {value}):
        sys.exit("the broadcast failed; raise --round-seconds")


if __name__ == "__main__":
    main()
