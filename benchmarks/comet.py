"""bbext against real CometBFT, with the same application, load and links. Needs root.

    make test-interop        # builds the programs
    python -m benchmarks.comet [--nodes N]... [--size BYTES]... [--system NAME]... [--seconds S]

Every node runs `abci-cli kvstore` on a socket, with the index and the recheck on, and takes an
equal share of the load. Uplinks carry 50 Mbit/s, and nodes are 50 ms apart. The size `one` times
single transactions of 250 bytes. Leave the machine otherwise idle.
"""

import argparse
import json
import os
import statistics
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import httpx

from bbext_chain.ledger.genesis import MIB
from bbext_lab.bench.chain import scratch
from bbext_lab.namespaces import namespaces
from bbext_lab.wan.links import Links
from bbext_node.errors import NodeError
from bbext_tools.cluster import Cluster
from bbext_tools.dealer import Plan, create_chain
from bbext_tools.launch import node_command
from interop.real import BIN, KVSTORE, cometbft, run, started

LINKS = Links(mbit=50, delay_ms=50)
SIZES = ("250", "100000", str(MIB), "one")
WINDOW_TXS = 4000
BLOCK_MIB = 16
START_SECONDS = 60

# A request that holds 1 MiB in base64 is over CometBFT's default limit.
DEFAULT = {"rpc.max_body_bytes": 8 * MIB}
TUNED = DEFAULT | {
    "p2p.send_rate": 100_000_000,
    "p2p.recv_rate": 100_000_000,
    "p2p.max_packet_msg_payload_size": 65_536,
    "p2p.flush_throttle_timeout": "10ms",
    "mempool.max_tx_bytes": 4 * MIB,
    "consensus.peer_gossip_sleep_duration": "10ms",
    "consensus.timeout_commit": "0s",
    "consensus.timeout_propose": "30s",
    "consensus.create_empty_blocks": False,
}
# These shorten an idle chain's waits, and cost a busy one processor time.
PROMPT = {"p2p.flush_throttle_timeout": "1ms", "consensus.peer_gossip_sleep_duration": "5ms"}
SYSTEMS = {
    "bbext": None,
    "default": DEFAULT,
    "tuned": TUNED,
    "no-gossip": TUNED | {"mempool.broadcast": False, "consensus.create_empty_blocks": True},
}


@contextmanager
def bbext(home, network):
    """Like CometBFT's, its RPC has no TLS here."""
    create_chain(home, Plan(hosts=network.hosts, app="abci"))
    rpcs = [f"tcp://{host}:26657" for host in network.hosts]

    def command(node, folder):
        options = ["--insecure-api", "--rpc-laddr", rpcs[node]]
        return [*network.prefix(node), *node_command(folder), *options]

    with Cluster(home, command) as cluster, ExitStack() as stack:
        for node, config in enumerate(cluster.configs):
            folder = cluster.folder(node)
            config.api.tls_file = config.api.token_file = None
            (folder / "config.toml").write_bytes(config.to_toml())
            words = KVSTORE.format(address=config.app["proxy_app"], home=folder / "app").split()
            stack.enter_context(started([*network.prefix(node), *words], folder / "app.log"))
        cluster.start()
        yield rpcs


def await_start(urls):
    deadline = time.monotonic() + START_SECONDS
    with httpx.Client(trust_env=False) as client:

        def is_ready(url):
            with suppress(httpx.TransportError):
                status, links = (client.get(f"{url}/{r}").json() for r in ("status", "net_info"))
                linked = int(links["result"]["n_peers"]) == len(urls) - 1
                return linked and int(status["result"]["sync_info"]["latest_block_height"]) > 0

        while not all(map(is_ready, urls)):
            if time.monotonic() > deadline:
                raise NodeError("the chain has not started")
            time.sleep(0.1)


def busy_seconds():
    """Of all processors together."""
    with open("/proc/stat") as file:
        user, nice, system, _, _, irq, soft = map(int, file.readline().split()[1:8])
    return (user + nice + system + irq + soft) / os.sysconf("SC_CLK_TCK")


def window_mib(system, nodes):
    """With more, the default setting makes blocks that miss `timeout_propose`, and stalls. With
    gossip a block can hold the whole window, and without it only its proposer's share."""
    if system == "default":
        return 4 if nodes <= 4 else 2
    return (12 if nodes <= 4 else 8) * (1 if system == "tuned" else 2)


@contextmanager
def running(system, nodes, changes, block_mib):
    """Start a chain, and give its network and the URLs of its nodes' RPC."""
    with ExitStack() as stack:
        home = stack.enter_context(scratch())
        network = stack.enter_context(namespaces(nodes, LINKS))
        stack.enter_context(network.as_client())
        if system == "bbext":
            rpcs = stack.enter_context(bbext(home, network))
        else:
            limit = None if system == "default" else block_mib * MIB
            settings = SYSTEMS[system] | changes
            rpcs = stack.enter_context(cometbft(home, nodes, settings, limit, network))
        await_start(urls := [rpc.replace("tcp", "http") for rpc in rpcs])
        yield network, urls


def measure(system, nodes, size, given):
    prompt = PROMPT if size == "one" and system != "default" else {}
    with running(system, nodes, prompt | dict(given.set), given.block_mib) as (network, urls):
        options = ["-for", f"{given.seconds}s", "-drain", f"{given.drain}s"]
        if size == "one":
            taken = json.loads(run(BIN / "load", *options, *urls))["latencies"]
            return (
                f"mean {statistics.fmean(taken):.2f} s, median {statistics.median(taken):.2f} s "
                f"of {len(taken)}"
            )
        size = int(size)
        window = (given.window_mib or window_mib(system, nodes)) * MIB // size
        options += ["-size", size, "-window", min(window, WINDOW_TXS)]
        # Ten is the largest batch that CometBFT takes by default.
        options += ["-batch", 10 if size < 10_000 else 1]
        before, busy, began = network.bytes_sent(), busy_seconds(), time.monotonic()
        done = json.loads(run(BIN / "load", *options, *urls))
        wire, cores = (
            network.bytes_sent() - before,
            (busy_seconds() - busy) / (time.monotonic() - began),
        )
    payload, left = done["committed"] * size, done["sent"] - done["committed"]
    ratio = f"{wire / payload / (nodes - 1):.2f}" if payload else "-"
    return (
        f"{payload / done['seconds'] / MIB:.2f} MiB/s, {done['committed'] / done['seconds']:.0f} "
        f"tx/s; IP bytes {ratio} of (n - 1) x payload; {cores:.1f} cores; "
        f"{done['committed']} committed in {done['blocks']} blocks and {done['seconds']:.1f} s, "
        f"{left} left"
    )


def setting(text):
    name, _, value = text.partition("=")
    return name, json.loads(value)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nodes", type=int, action="append", metavar="N")
    parser.add_argument("--size", action="append", choices=SIZES)
    parser.add_argument("--system", action="append", choices=SYSTEMS)
    parser.add_argument("--seconds", type=float, default=30, metavar="S", help="of sending")
    parser.add_argument("--drain", type=float, default=60, metavar="S", help="the most, after it")
    parser.add_argument("--window-mib", type=int, metavar="M", help="that may be uncommitted")
    parser.add_argument("--block-mib", type=int, default=BLOCK_MIB, metavar="M", help="of CometBFT")
    parser.add_argument(
        "--set", type=setting, action="append", default=[], metavar="KEY=JSON", help="of CometBFT"
    )
    given = parser.parse_args()
    for nodes in given.nodes or (4, 7):
        for size in given.size or SIZES:
            for system in given.system or SYSTEMS:
                print(f"n = {nodes}, {size}, {system}: ", end="", flush=True)
                print(measure(system, nodes, size, given), flush=True)


if __name__ == "__main__":
    try:
        main()
    except NodeError as error:
        sys.exit(f"error: {error}")
