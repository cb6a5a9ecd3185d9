"""Prometheus metrics of the node's disks: what is left on them, and how long it waits for them."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from bbext_node.home.parts import Parts
from bbext_storage import syncs

_GAUGES = {
    "free_bytes": "What the node may still write to a disk that holds its data",
    "total_bytes": "That, and what is in use",
    "free_inodes": "How many more files the disk can hold",
    "total_inodes": "How many it can hold in all, or 0 if it has no such limit",
}


class SpaceMetrics(Collector):
    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    def collect(self) -> Iterator[Metric]:
        found = self._parts.disks()
        for name, meaning in _GAUGES.items():
            gauge = GaugeMetricFamily(f"bbext_disk_{name}", meaning, labels=["path"])
            for disk in found:
                gauge.add_metric([str(disk.path)], getattr(disk, name))
            yield gauge


class DiskMetrics(Collector):
    def collect(self) -> Iterator[Metric]:
        counts, seconds = syncs.TIMES.totals()
        yield HistogramMetricFamily(
            "bbext_fsync_seconds",
            "Syncs of logs and folders, and commits and checkpoints of the database",
            buckets=list(zip(map(floatToGoString, syncs.BOUNDS), counts, strict=True)),
            sum_value=seconds,
        )
