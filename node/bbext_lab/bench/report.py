"""What a measurement reports, to programs and to people."""

from collections.abc import Callable, Sequence

import msgspec

from bbext_chain.ledger.genesis import MIB
from bbext_lab.wan.links import Links


class Report(msgspec.Struct):
    """`figure` and `limit` are in `unit`. Unless `steady`, a rate is that of the whole job.

    `whole_job` is always that, from the first request to the last receipt. `offered_rate` is the
    requests a second of a scheduled load, whose latencies count from when each was due.

    `wire_ratio` (TLS records) and `ip_ratio` are over (peers up) x committed bytes. `disk_ratio` is
    what a node wrote for each committed byte. `tcp_mbit` is what plain TCP carried on each uplink.
    """

    work: str
    nodes: int
    down: int
    writers: int
    links: Links | None
    unit: str
    figure: float
    limit: float
    ratio: float
    offered_rate: float | None
    whole_job: float
    steady: bool
    mean_ms: float
    p50_ms: float
    p99_ms: float
    seconds: float
    blocks: int
    committed_bytes: int
    wire_bytes: int
    wire_ratio: float | None
    ip_bytes: int | None
    ip_ratio: float | None
    tcp_mbit: float | None
    message_delay_ms: float | None
    disk_ratio: float
    cpu_seconds: float
    peak_memory_bytes: int


def _number(value: float) -> str:
    return f"{value:,.{0 if value >= 1000 else 1 if value >= 10 else 2}f}"


def _ratio(r: Report) -> str:
    if r.work == "idle":
        return f"{r.ratio:.1f} {'delays' if r.message_delay_ms else 'times'}"
    return f"{r.ratio:.0%}" + ("" if r.steady else " (whole job)")


def _per_byte(r: Report, ratio: float | None, digits: int = 3) -> str:
    return "" if ratio is None or r.work == "idle" else f"{ratio:.{digits}f}"


_COLUMNS: dict[str, Callable[[Report], str]] = {
    "Measured": lambda r: f"{_number(r.figure)} {r.unit}",
    "Whole job": lambda r: "" if r.work == "idle" else _number(r.whole_job),
    "Limit": lambda r: _number(r.limit),
    "Ratio": _ratio,
    "p50 ms": lambda r: f"{r.p50_ms:,.0f}",
    "p99 ms": lambda r: f"{r.p99_ms:,.0f}",
    "Wire MiB": lambda r: f"{r.wire_bytes / MIB:,.0f}",
    "Wire ratio": lambda r: _per_byte(r, r.wire_ratio),
    "IP ratio": lambda r: _per_byte(r, r.ip_ratio),
    "Disk ratio": lambda r: _per_byte(r, r.disk_ratio, 2),
    "Peak MiB": lambda r: f"{r.peak_memory_bytes / MIB:,.0f}",
}


def table(reports: Sequence[tuple[str, Report]]) -> str:
    """Labelled reports as a Markdown table, which reads as well in a terminal."""
    columns = [["Work", *(label for label, _ in reports)]]
    columns += [[title, *(cell(r) for _, r in reports)] for title, cell in _COLUMNS.items()]
    padded = []
    for title, *cells in columns:
        if any(cells):
            width = max(map(len, (title, *cells)))
            padded.append([text.ljust(width) for text in (title, "-" * width, *cells)])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*padded, strict=True))
