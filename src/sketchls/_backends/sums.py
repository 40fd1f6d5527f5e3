"""Sums over many rows whose rounding does not grow with the number of rows.

An error δ in the gradient Aᴴr moves x by (AᴴA)⁻¹δ, and δ grows with the square root of the longest chain of additions.
BLAS's chains are thousands long. Here a few rows are added in the ordinary way, and those short sums are totalled
with next to no error. Everything is written against the Array API.
"""

import operator
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

from sketchls._common import Array, split

_SHORT_CHAIN = 16  # With chains of this many rows, a corrected x is about twice as close to the truth as QR's.
_LONG_CHAIN = 32  # This is about as close as QR, and matrix products of less depth run at a fraction of their speed.
_FEW_VECTORS = 8  # Up to this many, the products are bound by memory, and the short chain costs little.
_CHAINS_IN_TURN = 8  # Adding so many short sums one after another rounds about as much as the halvings do.
_HALVINGS = 3  # Each adds as much rounding as two more rows in a chain would, and halves the work that remains.


def compensated_sum(terms: Iterable[Array]) -> Array:
    """Return the sum of one or more arrays, as if they were added in twice the precision and then rounded."""
    remaining = iter(terms)
    total = next(remaining)
    lost = None
    for term in remaining:
        total, error = two_sum(total, term)
        lost = error if lost is None else lost + error
    return total if lost is None else total + lost


def two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the rounded sum of two arrays, and exactly what the rounding lost (Knuth's TwoSum)."""
    total = first + second
    second_part = total - first
    first_part = total - second_part
    return total, (first - first_part) + (second - second_part)


def sum_of_stack(xp: Any, stack: Array) -> Array:
    """Return the sum over the first axis, with about one rounding.

    Adding and taking away a number larger than any partial sum rounds every term to one grid, on which additions are
    exact. What that leaves of the terms is too small for its own rounding to matter (Rump, Ogita and Oishi, 2008).
    """
    if stack.shape[0] == 1:
        return stack[0, ...]
    large = 2 * xp.sum(xp.abs(stack), axis=0)
    if large.dtype != stack.dtype:
        large = xp.astype(large, stack.dtype) * (1 + 1j)
    on_grid = stack + large
    on_grid -= large
    exact = xp.sum(on_grid, axis=0)
    on_grid -= stack
    return exact - xp.sum(on_grid, axis=0)


def transposed_product(xp: Any, R: Array, A: Array, most_elements: int) -> Array:
    """Return RᵀA, summed in short chains. Temporary arrays have about `most_elements` entries."""
    return compensated_sum(sum_of_stack(xp, stack) for stack in _short_sums(xp, R, A, most_elements))


def _short_sums(xp: Any, R: Array, A: Array, most_elements: int) -> Iterator[Array]:
    """Yield stacks of k×n matrices, each of which is RᵀA for one short chain of rows."""
    m, n = A.shape
    k = R.shape[1]
    chain = _SHORT_CHAIN if k <= _FEW_VECTORS else _LONG_CHAIN
    whole = m - m % chain
    chains_in_stack = max(1, most_elements // max(k * n, 1))
    if m and k > _FEW_VECTORS and chains_in_stack < _CHAINS_IN_TURN:  # A stack would be too short to halve.
        for rows in split(m, chain * _CHAINS_IN_TURN):
            products = (R[part, :].T @ A[part, :] for part in split(rows.stop, chain, rows.start))
            yield reduce(operator.iadd, products)[None, ...]
        return
    for rows in split(whole, chain * chains_in_stack):
        count = (rows.stop - rows.start) // chain
        left = xp.reshape(R[rows, :], (count, chain, k))
        right = xp.reshape(A[rows, :], (count, chain, n))
        stack = left.mT @ right
        yield stack if k <= _FEW_VECTORS else _halved(xp, stack)
    if whole < m or m == 0:
        yield (R[whole:m, :].T @ A[whole:m, :])[None, ...]


def _halved(xp: Any, stack: Array) -> Array:
    """Return a shorter stack with about the same sum, by adding its terms in pairs a few times."""
    for _ in range(_HALVINGS):
        half = stack.shape[0] // 2
        pairs = stack[:half, ...] + stack[half : 2 * half, ...]
        stack = xp.concat([pairs, stack[2 * half :, ...]]) if stack.shape[0] % 2 else pairs
    return stack
