"""The time of the event that a machine is handling."""


class Clock:
    """The driver sets it before each event, and journals the time with the event.

    So a machine that reads it is still deterministic. Times are in microseconds since 1970.
    """

    def __init__(self) -> None:
        self._time = 0

    def set(self, time: int) -> None:
        self._time = time

    def read(self) -> int:
        return self._time
