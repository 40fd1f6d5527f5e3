"""The gradient Aᴴ(b − Ax) with next to no rounding error, from ordinary matrix products.

The rounding in a gradient is what limits the accuracy of a corrected x. Short sums bring it near that of Householder
QR, but on polynomials and wide kernels QR does better still. So each factor is split into a coarse part and a small
rest. The coarse parts lie on a grid and have about half of the digits, so that their products and sums are exact in
any order. The products with the rests are so small that their rounding does not matter. See Ozaki, Ogita, Oishi and
Rump, "Error-free transformations of matrix multiplication by using fast routines of matrix multiplication" (2012).
"""

from typing import NamedTuple

from sketchls._backends.algebra import Algebra
from sketchls._backends.sums import two_sum
from sketchls._common import Array

_ROUNDER = 2.0**28  # Adding this many times a bound, and taking it away again, leaves 26 of a double's 53 bits.


class ExactGradient(NamedTuple):
    """The gradient is `high` + `low`, which are kept apart so that blocks of rows add up without loss."""

    high: Array
    low: Array
    squares: Array
    """The squared norm of each column of the residual."""

    def plus(self, other: "ExactGradient") -> "ExactGradient":
        high, error = two_sum(self.high, other.high)
        return ExactGradient(high, self.low + other.low + error, self.squares + other.squares)


def of_block(backend: Algebra, A: Array, s: Array | None, X: Array, B: Array) -> ExactGradient:
    """Return the gradient for diag(s)·A, where A is a few rows in X's type."""
    column_norms = backend.safe_norms(A)
    coarse_A = _coarse(backend, A, column_norms)
    rest_of_A = A - coarse_A

    coarse_X = coarse_unknowns(backend, X, column_norms)
    large = backend.product(coarse_A, coarse_X)
    small = backend.product(coarse_A, X - coarse_X) + backend.product(rest_of_A, X)
    if s is None:
        R = (B - large) - small
        weighted_R = R
    else:
        R = B - s[:, None] * (large + small)  # This rounding is no worse than that of the weighted B itself.
        weighted_R = s[:, None] * R

    # No partial sum of aⱼᴴr is larger than ‖aⱼ‖‖r‖. AᴴR is formed as (RᴴA)ᴴ, since conjugating A would copy it.
    coarse_R = _coarse(backend, weighted_R, backend.safe_norms(weighted_R))
    high = backend.adjoint(coarse_R) @ coarse_A
    low = backend.adjoint(weighted_R - coarse_R) @ coarse_A + backend.adjoint(weighted_R) @ rest_of_A
    return ExactGradient(backend.adjoint(high), backend.adjoint(low), backend.squares(R))


def coarse_unknowns(backend: Algebra, X: Array, column_norms: Array) -> Array:
    """Return the coarse part of X, for which all the products with A's coarse part lie on one grid.

    No partial sum of a row of AX is larger than Σ‖aⱼ‖|xⱼ|, so that sets the grid. A column may be all but zero in these
    rows, as a local basis is far from its centre. Its term is then below the grid, and has no coarse part.
    """
    xp = backend.xp
    terms = column_norms[:, None] * xp.abs(X)
    shares = terms / backend.nonzero(xp.sum(terms, axis=0))
    reaches_grid = shares > 1 / _ROUNDER
    bounds = xp.abs(X) / xp.where(reaches_grid, shares, xp.ones_like(shares))
    return xp.where(reaches_grid, _coarse(backend, X, bounds), xp.zeros_like(X))


def _coarse(backend: Algebra, values: Array, bounds: Array) -> Array:
    """Return the values rounded to a grid, whose step is a power of two near 2⁻²⁵ times their bounds."""
    rounder = _ROUNDER * bounds
    if backend.is_complex(values.dtype):
        rounder = backend.cast(rounder, values.dtype) * (1 + 1j)
    coarse = values + rounder
    coarse -= rounder
    return coarse
