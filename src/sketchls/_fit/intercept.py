"""Weighted means, which are all that an intercept needs outside the matrices that eliminate it."""

from sketchls._common import Array, Tall
from sketchls._matrices import Matrix


def mean(A: Matrix, B: Tall) -> Array:
    """Return the weighted mean of each column of b, given B, which is b times A's row scale."""
    origin = A.backend.zeros((1, B.shape[1]), B.dtype)
    if not A.shape[0]:
        return origin[0, :]
    ones = A.storage.beside(A.ones_column())
    sums, _ = ones.gradient(origin, B)
    total_weight = float(ones.column_norms()[0]) ** 2
    return sums[0, :] / (total_weight or 1.0)


def less_mean(A: Matrix, B: Tall) -> Tall:
    """Return the residual of the best constant. There must be a row."""
    return A.storage.beside(A.ones_column()).residual(mean(A, B)[None, :], B)


def equations_and_unknowns(shape: tuple[int, int], has_intercept: bool) -> tuple[int, int]:
    """Return how many equations there are for x, and how many entries it has. An intercept uses up one row."""
    m, n = shape
    return max(m - has_intercept, 0), n
