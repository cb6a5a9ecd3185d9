"""The heartbeats of one connection, and what they measure: the round trip and the peer's clock.

A heartbeat's body is empty, a question of 8 random bytes, or an answer: those bytes and the
sender's Unix time in microseconds. Nobody can answer before the question arrives, so a peer can
make the round trip look longer than it is, but never shorter.
"""

import secrets
import struct
import time
from collections import deque
from collections.abc import Callable
from statistics import fmean

import trio

from bbext_node.links.framing import HEARTBEAT, QUESTION_BYTES, heartbeat
from bbext_node.links.secure import Traffic

_ANSWER = struct.Struct(f">{QUESTION_BYTES}sq")
# Queues and busy processes only add to a round trip, so the least of the recent ones counts.
_KEPT_SAMPLES = 15
_FIRST_SAMPLES = 3
_BUSY_SECONDS = 0.08
"""Between a busy node's questions, over all of its links. Each costs both ends two wake-ups."""
_BUSY_SAMPLES = 3


class Heartbeat:
    def __init__(self, traffic: Traffic, on_answer: Callable[[float], None]) -> None:
        """`on_answer` gets the most by which the new `traffic.clock_offset` can be wrong."""
        self.due = True
        self._traffic = traffic
        self._on_answer = on_answer
        self._question: bytes | None = None
        self._asked_at = 0.0
        self._owed = b""
        self._samples: deque[float] = deque(maxlen=_KEPT_SAMPLES)

    def ask_afresh(self) -> None:
        self.due, self._question = True, None

    def hurry(self, links: int) -> None:
        """The link is busy, so its round trip is changing. The node has so many `links`."""
        if not self._question and trio.current_time() >= self._asked_at + links * _BUSY_SECONDS:
            self.due = True

    def take(self) -> bytes:
        """The heartbeats to write now."""
        data = b""
        if self._owed:
            data += heartbeat(_ANSWER.pack(self._owed, round(time.time() * 1e6)))
        if self.due and self._question:
            data += HEARTBEAT
        elif self.due:
            self._question = secrets.token_bytes(QUESTION_BYTES)
            self._asked_at = trio.current_time()
            data += heartbeat(self._question)
        self.due, self._owed = False, b""
        return data

    def on_heartbeat(self, body: bytes) -> None:
        if len(body) == QUESTION_BYTES:
            self._owed = body
        elif body[:QUESTION_BYTES] == self._question:
            self._question = None
            # In this order, a pause between the two readings only widens the doubt.
            wall, now = time.time(), trio.current_time()
            sample = now - self._asked_at
            self._samples.append(sample)
            self.due |= len(self._samples) < _FIRST_SAMPLES
            self._traffic.round_trip = min(self._samples)
            self._traffic.busy_round_trip = fmean(list(self._samples)[-_BUSY_SAMPLES:])
            self._traffic.clock_offset = _ANSWER.unpack(body)[1] / 1e6 - wall + sample / 2
            self._traffic.clock_doubt, self._traffic.clock_origin = sample / 2, wall - now
            self._on_answer(sample / 2)
