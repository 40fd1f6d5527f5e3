"""Reduction in a binary tree."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeVar

T = TypeVar("T")


def tree_reduce(combine: Callable[[T, T], T], items: Iterable[T]) -> T:
    """Combine items in order, as they arrive. Rounding and memory grow with the logarithm of their number."""
    pending: list[T] = []
    for count, item in enumerate(items, 1):
        for _ in range((count & -count).bit_length() - 1):
            item = combine(pending.pop(), item)
        pending.append(item)
    return reduce(combine, pending)
