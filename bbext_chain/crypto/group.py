"""The interface of a pairing group. All backends of one curve give the same bytes.

Each point has one encoding, and decoding checks that it lies in the subgroup of prime order. The
identity encodes as zeros, and is never accepted as input. Points are opaque to callers.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

Point = Any


class InvalidPoint(ValueError):
    """The bytes are not the encoding of a point in the group."""


class PairingGroup(ABC):
    g1: Point
    g2: Point

    @abstractmethod
    def add(self, a: Point, b: Point) -> Point: ...

    @abstractmethod
    def neg(self, point: Point) -> Point: ...

    @abstractmethod
    def mul(self, point: Point, scalar: int) -> Point: ...

    @abstractmethod
    def combine(self, points: Sequence[Point], scalars: Sequence[int]) -> Point:
        """The sum of `scalars[i] * points[i]` in G1, for lists of one length."""

    @abstractmethod
    def pairings_cancel(self, pairs: Sequence[tuple[Point, Point]]) -> bool:
        """Whether the product of e(a, b) over the (G1, G2) pairs is 1."""

    @abstractmethod
    def encode_g1(self, point: Point) -> bytes: ...

    @abstractmethod
    def decode_g1(self, data: bytes) -> Point:
        """Raises `InvalidPoint`."""

    @abstractmethod
    def encode_g2(self, point: Point) -> bytes: ...

    @abstractmethod
    def decode_g2(self, data: bytes) -> Point:
        """Raises `InvalidPoint`."""

    @abstractmethod
    def hash_to_g1(self, message: bytes) -> Point:
        """A point whose logarithm nobody knows. The message must be public."""
