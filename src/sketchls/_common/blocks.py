"""Splitting rows into blocks, and combining what the blocks give."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

T = TypeVar("T")


def split(m: int, height: int, start: int = 0) -> list[slice]:
    """Return rows `start` to m, in blocks of this height. The last may be shorter."""
    return [slice(top, min(top + height, m)) for top in range(start, m, max(height, 1))]


def split_evenly(m: int, most: int) -> list[slice]:
    """Return m rows in equal blocks of at most this height. Their number is a power of two, which threads can share."""
    count = 1 << ((m - 1) // most).bit_length()
    return split(m, -(-m // count))


def tree_reduce(combine: Callable[[T, T], T], items: Iterable[T]) -> T:
    """Combine items in order, as they arrive. Rounding and memory grow with the logarithm of their number."""
    pending: list[T] = []
    for count, item in enumerate(items, 1):
        # As in counting in binary, each trailing zero of the count is a carry.
        carries = (count & -count).bit_length() - 1
        for _ in range(carries):
            item = combine(pending.pop(), item)
        pending.append(item)
    return reduce(combine, pending)


def add_pairs(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return first[0] + second[0], first[1] + second[1]
