"""The Prometheus histogram of the time that this process waits for its disk."""

from collections.abc import Iterator

from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from bbext_storage import syncs


class DiskMetrics(Collector):
    def collect(self) -> Iterator[Metric]:
        counts, seconds = syncs.TIMES.totals()
        yield HistogramMetricFamily(
            "bbext_fsync_seconds",
            "Syncs of logs and folders, and commits and checkpoints of the database",
            buckets=list(zip(map(floatToGoString, syncs.BOUNDS), counts, strict=True)),
            sum_value=seconds,
        )
