"""What agreement costs among many validators.

python benchmarks/many_validators.py packets --nodes 31    packets, on real nodes in memory
python benchmarks/many_validators.py change --nodes 100    a change of validators, likewise
python benchmarks/many_validators.py down --nodes 16       small writes on loopback, with t down
"""

import argparse
import logging
import resource
import statistics
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from random import Random
from unittest.mock import patch

import trio
import trio.testing

from bbext_chain.consensus.fast import FALLBACK, FIRST, Wake
from bbext_chain.core import wire
from bbext_chain.core.committee import Committee
from bbext_chain.extension.suite import Suite
from bbext_chain.ledger import motions
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_lab import memory_changes
from bbext_lab.bench.chain import Setup, running
from bbext_lab.bench.driver import drive
from bbext_lab.bench.load import Job
from bbext_lab.campaign.shortcuts import give_empty_database, take_shortcuts
from bbext_lab.memory import Network
from bbext_node import frames
from bbext_tools.dealer import Plan

CASES = ("calm", "empty", "scattered", "consecutive")


def share_encodings(exits):
    """Every node codes each batch and commits to it, so let one do that for all."""
    encode, encoded = Suite.encode, {}

    def encode_once(suite, committee, value):
        if (key := bytes(value)) not in encoded:
            encoded[key] = encode(suite, committee, value)
        return encoded[key]

    exits.enter_context(patch.object(Suite, "encode", encode_once))


def in_memory(options, play, *arguments):
    """Run `play` on a new chain, whose nodes share the results of pure functions."""

    plan = Plan(nodes=options.nodes, accumulator=options.accumulator)

    async def run(home):
        with ExitStack() as exits:
            take_shortcuts(exits)
            share_encodings(exits)
            async with trio.open_nursery() as nursery:
                net = Network(home, nursery, exits, plan, Random(0))
                net.on_send, net.frames_per_turn = lambda *_: None, 16
                for node in net.members:
                    give_empty_database(net.folder(node))
                await play(net, *arguments)
                if problems := await net.problems():
                    raise SystemExit(problems)
                nursery.cancel_scope.cancel()

    memory = Path("/dev/shm")
    with tempfile.TemporaryDirectory(dir=memory if memory.is_dir() else None) as folder:
        clock = trio.testing.MockClock(autojump_threshold=0)
        trio.run(run, Path(folder).resolve() / "chain", clock=clock)


def down_in(case, committee):
    """The consecutive ones lead first, so a run of under t heights has only dead first leaders."""
    if case == "scattered":
        return Random(0).sample(range(1, committee.n), committee.t)
    return range(1, committee.t + 1) if case == "consecutive" else ()


async def empty_height(net):
    """The last node is faulty, and calls node 0 alone into a height for which there is no work."""
    faulty, height = net.members[-1], net.height(0) + 1
    net.faulty = {faulty}
    net.inject(faulty, 0, frames.Entered(height, b""))
    net.inject(faulty, 0, frames.Packet(height, 2**31, memoryview(wire.encode((FIRST,), Wake()))))
    await net.until(lambda: net.height(0) >= height, 120)


async def count_packets(net, case, heights):
    committee, packets, fallbacks = net.genesis.committee, Counter(), set()
    sizes, delays = Counter(), []

    def count(source, target, data):
        sizes[source, target] += len(data)
        if isinstance(frame := frames.decode(data), frames.Packet):
            packets[frame.height] += 1
            if wire.split(frame.data)[0][0] == FALLBACK:
                fallbacks.add(frame.height)

    up = sorted(set(net.members) - set(down_in(case, committee)))
    await net.start(*up)
    await net.until(lambda: all(node.voting for node in net.nodes.values()))
    net.on_send = count
    while net.height(0) < heights:
        if case == "empty":
            await empty_height(net)
        else:
            delays.append(await net.commit(0, within=120) / net.latency)
        await net.until(lambda: min(map(net.height, up)) == net.height(0))
    each = [packets[height] / len(up) for height in range(1, heights + 1)]
    mean = statistics.fmean(each)
    write = f"{statistics.median(delays):.1f}, {max(delays):.1f}" if delays else ""
    print(
        f"| {committee.n} | {case} | {heights} | {mean:.0f} | {mean / committee.n:.1f} "
        f"| {max(each):.0f} | {len(fallbacks)} "
        f"| {statistics.fmean(sizes.values()) / heights:.0f} | {write} |",
        flush=True,
    )


def packets(options):
    print(
        "| n | Case | Heights | Packets a node and height | Over n | Most | Fallbacks "
        "| Bytes a live pair and height | A write's delays: median, most |"
    )
    print("|--:|---|--:|--:|--:|--:|--:|--:|--:|")
    for case in options.case or CASES:
        in_memory(options, count_packets, case, options.heights or options.nodes)


async def replace_one(net):
    """With t validators down, replace one of those. Then commit through the newcomer."""
    down = down_in("scattered", net.genesis.committee)
    up, newcomer = sorted(set(net.members) - set(down)), memory_changes.enrol(net)
    longest = Counter()

    def measure(source, target, data):
        longest["frame"] = max(longest["frame"], len(data))

    net.on_send = measure
    await net.start(*up, newcomer)
    started, chain = trio.current_time(), net.nodes[0].chain
    proposal = motions.Propose(0, (memory_changes.card_of(net, newcomer),), (down[0],))
    proposal_id, _ = await memory_changes.move(net, 0, proposal, 0)
    await chain.accept(
        [memory_changes.signed(net, i, motions.Approve(proposal_id)) for i in up[1:]]
    )
    await net.until(
        lambda: all(node.chain.epochs.current.number for node in net.nodes.values()), 900
    )
    seconds, blocks = trio.current_time() - started, chain.tip.height
    await net.commit(newcomer, within=120)
    counts = Counter()
    for raw in chain.store.raws(0, chain.store.transaction_count):
        if (tx := Transaction(raw)).kind == Kind.VALIDATORS:
            counts[kind := type(motions.decode(tx.payload)).__name__] += 1
            longest[kind] = max(longest[kind], len(raw))
    print(f"The change took {blocks} blocks and {seconds:.1f} virtual seconds.")
    for kind, count in counts.items():
        print(f"{kind}: {count} transactions of at most {longest[kind]:,} bytes")
    print(f"The longest frame had {longest['frame']:,} bytes.")


def change(options):
    in_memory(options, replace_one)
    print(f"All nodes together took {time.process_time():.0f} s of processor time.")


def down(options):
    print("| Down | Median, ms | p99, ms | Bytes a live pair and write | CPU ms a node and write |")
    print("|--:|--:|--:|--:|--:|")
    rows = []
    for count in (0, Committee.of(options.nodes).t):
        setup = Setup(nodes=options.nodes, down=count)
        with running(setup) as chain:
            measured = drive(chain, Job("idle", setup.up, options.heights or 200))
        times, up = sorted(1000 * seconds for seconds in measured.latencies), len(setup.up)
        median, p99 = statistics.median(times), times[len(times) * 99 // 100]
        size = measured.costs.wire_bytes / (up * (up - 1) * len(times))
        cpu = 1000 * measured.costs.cpu_seconds / (up * len(times))
        print(f"| {count} | {median:.0f} | {p99:.0f} | {size:.0f} | {cpu:.1f} |", flush=True)
        rows.append((median, p99, size))
    (median, _, calm_size), (_, p99, size) = rows
    print(f"p99 over the calm median: {p99 / median:.2f}. Bytes over calm: {size / calm_size:.2f}.")


def main():
    sections = {section.__name__: section for section in (packets, change, down)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("section", choices=sections)
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--accumulator", default="bilinear", help="for packets and change")
    parser.add_argument("--heights", type=int, help="by default n for packets, and 200 for down")
    parser.add_argument("--case", choices=CASES, action="append", help="for packets")
    options = parser.parse_args()
    # A hundred nodes in one process have more files open than the usual soft limit.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    logging.disable(logging.WARNING)
    sections[options.section](options)


if __name__ == "__main__":
    main()
