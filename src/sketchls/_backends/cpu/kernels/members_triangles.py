"""The small algebra of eight members at once. Every matrix and vector is a `Sheet`, and every number is `Lanes`."""

from typing import Any

from sketchls._backends.cpu.kernels.jit import helper, subroutine
from sketchls._backends.cpu.kernels.members_lanes import each, sqrt, where
from sketchls._backends.members import POWER_STEPS

UNROLLED = 4
"""A sum over a tile's rows runs in this many chains, so that no addition waits for the last."""

_NEGLIGIBLE = 1e-280  # A smaller sum of squares may have lost terms to underflow, and is nothing beside its column's.
_LEAST_PIVOT = 1e-30  # It stands in for zero, so that the inverse shows the null vector and not NaN.


@helper
def padded(height: int) -> int:
    return -(-height // UNROLLED) * UNROLLED


@subroutine
def pad(tile: Any, width: int, height: int) -> int:
    """Fill a tile up with rows of zeros, and return its new height."""
    for j in range(width):
        for i in range(height, padded(height)):
            tile[j, i] = 0.0
    return padded(height)


@subroutine
def dot(tile: Any, j: int, other: int, height: int) -> Any:
    """Return the product of two of a tile's columns."""
    first = second = third = fourth = each(0.0)
    for block in range(height // UNROLLED):
        i = UNROLLED * block
        first += tile[j, i] * tile[other, i]
        second += tile[j, i + 1] * tile[other, i + 1]
        third += tile[j, i + 2] * tile[other, i + 2]
        fourth += tile[j, i + 3] * tile[other, i + 3]
    return (first + second) + (third + fourth)


@subroutine
def add_multiple(tile: Any, j: int, other: int, height: int, multiple: Any) -> None:
    """Add a multiple of a tile's column j to another."""
    for block in range(height // UNROLLED):
        for i in range(UNROLLED):
            tile[other, UNROLLED * block + i] += multiple * tile[j, UNROLLED * block + i]


@subroutine
def fold(R: Any, tile: Any, height: int, n: int, width: int) -> None:
    """Replace the n×width R by the triangle of [R; tile], by Householder's reflections. Zeros change nothing."""
    for j in range(n):
        squares = dot(tile, j, j, height)
        pivot = R[j, j]
        length = sqrt(pivot * pivot + squares)
        new_pivot = where(pivot < 0, length, -length)
        head = pivot - new_pivot  # The reflection's vector is this, above the tile's column j.
        is_idle = squares < _NEGLIGIBLE
        scaling = where(is_idle, 0.0, 1 / (new_pivot * head))
        R[j, j] = where(is_idle, pivot, new_pivot)
        for other in range(j + 1, width):
            multiple = (head * R[j, other] + dot(tile, j, other, height)) * scaling
            R[j, other] += multiple * head
            add_multiple(tile, j, other, height, multiple)


@subroutine
def invert(R: Any, M: Any, n: int) -> None:
    """Write R⁻¹ to the upper triangle of M. R has unit columns."""
    for j in range(n):
        M[j, j] = 1 / where(abs(R[j, j]) < _LEAST_PIVOT, _LEAST_PIVOT, R[j, j])
        for i in range(j - 1, -1, -1):
            total = each(0.0)
            for inner in range(i + 1, j + 1):
                total += R[i, inner] * M[inner, j]
            M[i, j] = -total * M[i, i]


@subroutine
def multiply(T: Any, v: Any, n: int) -> Any:
    """Replace v by Tv, for an upper triangle T, and return its squared norm."""
    squares = each(0.0)
    for i in range(n):
        total = each(0.0)
        for j in range(i, n):
            total += T[i, j] * v[j]
        v[i] = total
        squares += total * total
    return squares


@subroutine
def multiply_transposed(T: Any, v: Any, n: int) -> Any:
    """Replace v by Tᵀv, and return its squared norm."""
    squares = each(0.0)
    for j in range(n - 1, -1, -1):
        total = each(0.0)
        for i in range(j + 1):
            total += T[i, j] * v[i]
        v[j] = total
        squares += total * total
    return squares


@subroutine
def largest_singular_value(T: Any, v: Any, n: int) -> Any:
    """Return an estimate of ‖T‖₂ by the power method, from the row of T that is longest. It is no less than that."""
    longest = each(0.0)
    for i in range(n):
        squares = row_squares(T, i, n)
        for j in range(n):
            v[j] = where(squares > longest, T[i, j] if j >= i else each(0.0), v[j])
        longest = where(squares > longest, squares, longest)
    before = after = longest
    for _ in range(POWER_STEPS):
        before = multiply(T, v, n)
        after = multiply_transposed(T, v, n)
    return sqrt(after / before)


@subroutine
def row_squares(T: Any, i: int, stop: int) -> Any:
    """Return the squared norm of row i of an upper triangle, up to this column."""
    squares = each(0.0)
    for j in range(i, stop):
        squares += T[i, j] * T[i, j]
    return squares


@subroutine
def shifted_norm(R: Any, shift: Any, v: Any, n: int, S: Any, tile: Any) -> Any:
    """Return ‖(RᵀR + shift²·I)^(−1/2)·v‖. The vector v, the matrix S and the tile are overwritten."""
    for i in range(n):
        for j in range(n):
            S[i, j] = R[i, j]
            tile[j, i] = shift if i == j else each(0.0)
    fold(S, tile, pad(tile, n, n), n, n)
    squares = each(0.0)
    for j in range(n):
        total = v[j]
        for i in range(j):
            total -= S[i, j] * v[i]
        v[j] = total / S[j, j]
        squares += v[j] * v[j]
    return sqrt(squares)
