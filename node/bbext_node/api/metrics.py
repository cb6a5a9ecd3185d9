"""Prometheus metrics. Counting is by block or by request, and the rest is read at a scrape."""

from collections import Counter
from collections.abc import Iterator, Sequence, Sized

import trio
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.transaction import Transaction
from bbext_node.api.disk_metrics import DiskMetrics, SpaceMetrics
from bbext_node.api.http.budgets import Budgets
from bbext_node.health import Kind
from bbext_node.node import Node

_LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_MAX_TIMED_REQUESTS = 1024


class Metrics(Collector):
    def __init__(self, node: Node, budgets: Budgets, connections: Sized) -> None:
        self._node = node
        self._budgets = budgets
        self._connections = connections
        self.replies: Counter[int] = Counter()
        self._blocks = self._transactions = self._bytes = 0
        self._accepted_at: dict[bytes, float] = {}
        self._latency = Histogram(
            "bbext_commit_latency_seconds",
            "From accepting a request here to committing its last transaction",
            buckets=_LATENCY_BUCKETS,
            registry=None,
        )
        self._registry = CollectorRegistry()
        self._registry.register(self)
        self._registry.register(DiskMetrics())
        self._registry.register(SpaceMetrics(node.parts))
        ProcessCollector(registry=self._registry)
        node.chain.on_accept.append(self._on_accept)
        node.chain.on_commit.append(self._on_commit)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._of_chain()
        yield from self._of_health()
        yield from self._of_peers()
        yield from self._of_api()

    def _on_accept(self, transactions: Sequence[Transaction]) -> None:
        if transactions and len(self._accepted_at) < _MAX_TIMED_REQUESTS:
            last = transactions[-1].id
            if last in self._node.chain.mempool:
                self._accepted_at.setdefault(last, trio.current_time())

    def _on_commit(self, block: Executed) -> None:
        self._blocks += 1
        self._transactions += block.header.transaction_count
        self._bytes += block.header.size
        now, mempool = trio.current_time(), self._node.chain.mempool
        for tx_id in [tx_id for tx_id in self._accepted_at if tx_id not in mempool]:
            self._latency.observe(now - self._accepted_at.pop(tx_id))

    def _of_chain(self) -> Iterator[Metric]:
        chain = self._node.chain
        n = chain.epochs.current.committee.n
        yield _gauge("height", "The last committed block", chain.tip.height)
        yield _gauge("block_time_seconds", "The time of that block", chain.tip.time / 1e6)
        yield _gauge(
            "block_time_ahead_seconds",
            "How far in the future that block is dated, and so new receipts too",
            self._node.clock.seconds_ahead(chain.tip.time),
        )
        yield _gauge("voting", "1 if this node takes part in consensus", self._node.voting)
        yield _gauge("mempool_transactions", "Accepted and not yet committed", len(chain.mempool))
        yield _gauge("mempool_bytes", "The size of those transactions", chain.mempool.size)
        yield _counter("committed_blocks", "Blocks committed", self._blocks)
        yield _counter("committed_transactions", "Transactions committed", self._transactions)
        yield _counter("committed_bytes", "The size of the transactions committed", self._bytes)
        yield _counter(
            "lower_bound_bytes",
            "An even share of what the chain must send: (n - 1) / n of the bytes committed",
            self._bytes * (n - 1) / n,
        )
        for family in self._latency.collect():
            family.samples = [s for s in family.samples if not s.name.endswith("_created")]
            yield family

    def _of_health(self) -> Iterator[Metric]:
        standing = Counter(concern.kind for concern in self._node.health.warnings())
        warnings = GaugeMetricFamily("bbext_warnings", "How many stand now", labels=["kind"])
        for kind in Kind:
            warnings.add_metric([kind], standing[kind])
        yield warnings
        damage = self._node.chain.damage
        yield _gauge("damaged_blocks", "Known to be damaged on disk", len(damage.heights))
        yield _counter("healed_blocks", "Damaged blocks that have been mended", damage.healed)

    def _of_peers(self) -> Iterator[Metric]:
        label = ["peer"]
        linked = GaugeMetricFamily("bbext_peer_connected", "1 if the link is up", labels=label)
        height = GaugeMetricFamily("bbext_peer_height", "What a linked peer claims", labels=label)
        sent = CounterMetricFamily("bbext_peer_sent_bytes", "As TLS records", labels=label)
        received = CounterMetricFamily("bbext_peer_received_bytes", "As TLS records", labels=label)
        faults = CounterMetricFamily(
            "bbext_peer_faults", "What no honest node does", labels=[*label, "fault"]
        )
        round_trip = GaugeMetricFamily(
            "bbext_peer_round_trip_seconds", "The least of recent heartbeats", labels=label
        )
        clock = GaugeMetricFamily(
            "bbext_peer_clock_offset_seconds", "The peer's clock less this node's", labels=label
        )
        for number, peer in self._node.peers.items():
            name = [str(number)]
            linked.add_metric(name, peer.height is not None)
            for gauge, value in (
                (height, peer.height),
                (round_trip, peer.traffic.round_trip),
                (clock, peer.traffic.clock_offset),
            ):
                if value is not None:
                    gauge.add_metric(name, value)
            sent.add_metric(name, peer.traffic.bytes_sent)
            received.add_metric(name, peer.traffic.bytes_received)
            for fault, count in peer.faults.items():
                faults.add_metric([*name, fault], count)
        yield from (linked, height, round_trip, clock, sent, received, faults)
        refused = self._node.mesh.refused_handshakes
        yield _counter("refused_handshakes", "Peer connections that did not get in", refused)

    def _of_api(self) -> Iterator[Metric]:
        yield _gauge("api_connections", "Open connections of clients", len(self._connections))
        for name, budget in vars(self._budgets).items():
            yield _gauge(f"api_{name}", f"In use, of {budget.limit}", budget.used)
        replies = CounterMetricFamily("bbext_api_replies", "By HTTP status", labels=["status"])
        for status, count in sorted(self.replies.items()):
            replies.add_metric([str(status)], count)
        yield replies


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"bbext_{name}", meaning, value)


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"bbext_{name}", meaning, value)
