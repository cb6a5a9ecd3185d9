"""Locating the errors in one column of shards: the Berlekamp-Welch decoder over GF(2^8).

ISA-L's Cauchy code is a generalised Reed-Solomon code. With k data shards, multiply the byte of
shard i by the product of (i xor j) over j < k, j != i: the results are the values at 0 to n - 1
of one polynomial P of degree below k.

Given at most e wrong values y_i, there are a monic E of degree e and a Q of degree below k + e
with Q(i) = y_i E(i) at every point. That is a linear system, and every solution has Q = P E.
"""

from collections.abc import Mapping, Sequence
from functools import cache, reduce

from bbext_chain.coding.field import inverse, times, weight


def wrong_positions(column: Mapping[int, int], k: int, max_errors: int) -> set[int] | None:
    """The shards whose byte is wrong, or None if no codeword is within `max_errors` of `column`.

    The column must have at least k + 2 * max_errors bytes, by shard index.
    """
    data = tuple(range(k))
    values = {i: times(weight(i, data))[byte] for i, byte in column.items()}
    degree = k + max_errors
    solution = _solve(
        [
            _powers(i)[:degree] + _powers(i)[: max_errors + 1].translate(times(y))
            for i, y in values.items()
        ]
    )
    polynomial = _quotient(solution[:degree], [*solution[degree:], 1])
    wrong = {i for i, y in values.items() if _evaluate(polynomial, i) != y}
    return wrong if len(wrong) <= max_errors else None


def _solve(rows: list[bytes]) -> list[int]:
    """A solution of the augmented system if it has one, by Gauss-Jordan elimination."""
    width = len(rows[0])
    pivots: list[int] = []
    for unknown in range(width - 1):
        rank = len(pivots)
        found = next((r for r in range(rank, len(rows)) if rows[r][unknown]), None)
        if found is None:
            continue
        pivot = rows[found].translate(times(inverse(rows[found][unknown])))
        rows[found] = rows[rank]
        for r, row in enumerate(rows):
            if row[unknown]:
                multiple = pivot.translate(times(row[unknown]))
                rows[r] = (int.from_bytes(row) ^ int.from_bytes(multiple)).to_bytes(width)
        rows[rank] = pivot
        pivots.append(unknown)
    solved = {unknown: row[-1] for unknown, row in zip(pivots, rows, strict=False)}
    return [solved.get(unknown, 0) for unknown in range(width - 1)]


def _quotient(dividend: list[int], monic: Sequence[int]) -> list[int]:
    """Polynomial division, with constant terms first. The remainder is dropped."""
    degree = len(monic) - 1
    for top in reversed(range(degree, len(dividend))):
        times_lead = times(dividend[top])
        for offset, coefficient in enumerate(monic[:-1]):
            dividend[top - degree + offset] ^= times_lead[coefficient]
    return dividend[degree:]


def _evaluate(polynomial: Sequence[int], x: int) -> int:
    times_x = times(x)
    return reduce(lambda total, term: times_x[total] ^ term, reversed(polynomial), 0)


@cache
def _powers(x: int) -> bytes:
    powers = [1]
    for _ in range(255):
        powers.append(times(x)[powers[-1]])
    return bytes(powers)
