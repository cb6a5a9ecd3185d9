"""The round driver over real links. The clock moves only when every task is idle."""

import hashlib
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import trio
from trio.testing import MockClock

from bbext_chain import Effects, Fault, Party, Timer, Wait, make_suite
from bbext_chain.sim.paper.scenarios import PROTOCOLS
from bbext_node.address import Address, listen
from bbext_node.errors import NodeError
from bbext_node.links.mesh import Mesh
from bbext_node.links.tls import make_identity
from bbext_node.round_driver import run_rounds
from tests.paper.harness import context

VALUE = bytes(range(256)) * 200
ROUND = 2
EXAMPLE = Path(__file__).parents[2] / "examples" / "broadcast_file.py"


class Cluster:
    def __init__(self, folder, n=4):
        identities = [make_identity(f"party {party}") for party in range(n)]
        self.listeners = [trio.SocketListener(listen(Address("127.0.0.1", 0))) for _ in range(n)]
        addresses = [Address(*listener.socket.getsockname()) for listener in self.listeners]
        self.meshes = []
        for party, identity in enumerate(identities):
            (folder / f"{party}.pem").write_bytes(identity.pem)
            mesh = Mesh(
                me=party,
                addresses=addresses,
                certificates=[identity.certificate for identity in identities],
                pem=folder / f"{party}.pem",
                network_id=bytes(32),
                max_frame=2**20,
                max_queued=2**22,
            )
            self.meshes.append(mesh)
        self.runs = {}

    async def drive(self, me, party, value, lead=1.0, round_seconds=ROUND):
        timing = {"start": time.time() + lead, "round_seconds": round_seconds}
        self.runs[me] = await run_rounds(
            party, value, self.meshes[me], self.listeners[me], **timing
        )

    async def run(self, protocol, leads, meddle=None):
        """Run the parties in `leads`, each of which starts that many seconds from now."""
        spec = PROTOCOLS[protocol]
        parties = {me: Party(spec.build(context(4, 1, me), make_suite())) for me in leads}
        async with trio.open_nursery() as nursery:
            for me, party in parties.items():
                value = None if spec.has_sender and me else VALUE
                nursery.start_soon(self.drive, me, party, value, leads[me])
            if meddle:
                await meddle()
        return [self.runs[me].output for me in leads]


@pytest.fixture
def clock():
    return MockClock(autojump_threshold=0.005)


@pytest.fixture
async def cluster(tmp_path):
    made = Cluster(tmp_path)
    yield made
    for listener in made.listeners:
        listener.socket.close()


@pytest.mark.parametrize("protocol", [name for name in PROTOCOLS if PROTOCOLS[name].synchronous])
async def test_each_protocol_runs_with_uneven_clocks_and_a_party_down(cluster, clock, protocol):
    assert await cluster.run(protocol, {0: 1.0, 1: 1.8, 3: 1.4}) == [VALUE] * 3
    assert not any(run.faults or run.late for run in cluster.runs.values())


async def test_a_broken_link_loses_nothing_and_repeats_nothing(cluster, clock):
    async def break_links():
        """Just before a round starts, and again once its messages have arrived."""
        for moment in (0.99, 1.5, 2.99, 3.5):
            await trio.sleep_until(moment)
            for connection in list(cluster.meshes[0]._connections.values()):
                connection.close()

    leads = dict.fromkeys(range(3), 1.0)
    assert await cluster.run("errorfree-sync-bb", leads, break_links) == [VALUE] * 3
    assert not any(run.faults or run.late for run in cluster.runs.values())


async def test_a_party_out_of_step_is_shown_as_late_and_noise_as_a_fault(cluster, clock):
    async def send_noise():
        await trio.sleep(0.5)
        for frame in (b"x", b"\0\0\xff\xffnoise"):
            cluster.meshes[3].send(0, frame)

    leads = {0: 1.0, 1: 1.0, 2: 1.0, 3: 1.0 + 1.5 * ROUND}
    assert (await cluster.run("errorfree-sync-ba", leads, send_noise))[:3] == [VALUE] * 3
    assert set(cluster.runs[0].late) == {3}
    assert cluster.runs[0].faults == {(3, Fault.MALFORMED): 2}
    assert cluster.runs[0].rounds == 10


@pytest.mark.parametrize("timers", [[], [Timer(Wait.PATIENCE)]])
async def test_an_asynchronous_protocol_is_refused(cluster, clock, timers):
    class Asynchronous:
        def input(self, value):
            return Effects(timers=timers)

    with pytest.raises(NodeError, match="only synchronous ones"):
        await cluster.drive(0, Asynchronous(), None)


async def test_a_past_start_and_an_empty_round_are_refused(cluster, clock):
    drive = partial(cluster.drive, 0, None, None)
    with pytest.raises(NodeError, match="in the past"):
        await drive(lead=-1)
    with pytest.raises(ValueError, match="more than 0 seconds"):
        await drive(round_seconds=0)


@pytest.mark.slow
def test_the_example_broadcasts_a_file_past_three_faulty_parties(tmp_path):
    (tmp_path / "file").write_bytes(VALUE)
    command = [sys.executable, EXAMPLE, tmp_path / "file"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    digest = hashlib.sha256(VALUE).hexdigest()[:16]
    for party in (0, 1):
        assert f"party {party} outputs 51,200 bytes, SHA-256 {digest}" in done.stdout
