"""The shape of the links between hosts."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Links:
    """`mbit` caps each uplink, `delay_ms` is one way, and `loss` is the chance for each packet."""

    mbit: float | None = None
    delay_ms: float = 0.0
    loss: float = 0.0

    @property
    def bytes_per_second(self) -> float | None:
        return self.mbit * 1e6 / 8 if self.mbit else None

    @property
    def grain_seconds(self) -> float:
        """How long a busy link may gather packets. Longer is cheaper, and a long delay hides it."""
        return min(max(self.delay_ms / 12, 1), 4) / 1000
