"""When the x of a small QR factorization without pivoting stands as it is, and how many of its digits to trust.

A is m×n, D holds the norms of its columns, and AD⁻¹ = QR. The norms of matrices are Frobenius's. u is the unit roundoff
of the result. The functions are plain arithmetic and call nothing, so they take numbers or arrays of any library, and
Numba can compile them.
"""

from typing import Any

GOAL = 2.0
"""The backward error at which an x is accepted, in units of u."""
SLACK = 32.0
"""How far above its nominal level rounding may hold an error that a correction no longer lowers."""

DATA_ROUNDINGS = 4.0
"""The entries of A were rounded at least once, and have often been through a few operations."""
SHORTEST_SUM = 64
"""The fewest terms to allow for in a sum. The n×n work rounds too, however few rows there are."""
LONGEST_SUM = 4096
"""A pass adds up no more rows than this in one chain, unless a sketch makes it."""
DOUBT = 2000.0
"""In roundings of the arithmetic: how far a sum can err if they all lean one way, as on constant columns."""
SAFETY = 10.0
"""The factor by which an estimated condition number is allowed to be too low."""

TOLERATED_POWER = 0.4
"""A solution may lose this share of its digits before anyone asks whether heavy rows are to blame."""
WEAK_POWER = 0.25
"""Rounding moves x by κ²u along a direction that only a ridge decides. Half of its digits go at κ = u to minus this."""

FORWARD_MARGIN = 8.0
"""Times the typical move of x. It covers the scatter of the roundings, and rows that are not alike."""
FORWARD_FLOOR = 4.0
"""In units of u: the rounding of x itself, and that of a b which only a few rows carry."""


def noise_level(u: Any, working_u: Any, terms: Any) -> Any:
    """Return the size, relative to ‖R‖₂, that rounding can give to a singular value that should be zero.

    Here u is the roundoff of A's entries, and `working_u` that of the arithmetic, whose sums have so many terms.
    """
    margin = 2.0 if working_u < 2.0**-24 else 0.5  # In single precision, a wide margin would cost real signal.
    return DATA_ROUNDINGS * u + margin * terms**0.5 * working_u


def full_rank_limit(u: Any, working_u: Any) -> Any:
    """Return the condition number of R below which no direction can be mere rounding error."""
    return 1 / (SAFETY * (DATA_ROUNDINGS * u + DOUBT * working_u))


def tolerated_loss(u: Any) -> Any:
    """Return the factor by which x may be less accurate than u, whatever the sizes of the rows.

    A larger condition number, or an entry of Dx that is this far below the `size`, may be the work of heavy rows.
    """
    return u**-TOLERATED_POWER


def size(n: Any, b_norm: Any, scaled_x_norm: Any) -> Any:
    """Return √(‖b‖² + n‖Dx‖²). For r = b − Ax, the backward error is at most ‖R⁻ᴴD⁻¹Aᴴr‖ over this."""
    return (b_norm * b_norm + n * scaled_x_norm * scaled_x_norm) ** 0.5


def typical_move(u: Any, m: Any, b_norm: Any, scaled_x_norm: Any, r_norm: Any, by_rows: Any, by_gradient: Any) -> Any:
    """Return the root mean square of the change in x, if each entry of A and b changes at random by a fraction u.

    To first order that change is A⁺(δb − δA·x) + (AᴴA)⁻¹δAᴴr, and the rows are taken to be alike. `by_rows` is
    ‖D⁻¹R⁻¹‖, and `by_gradient` is ‖D⁻¹R⁻¹R⁻ᴴ‖. For a part of x, they are the norms of those rows alone.
    """
    in_rows = by_rows * (b_norm * b_norm + scaled_x_norm * scaled_x_norm) ** 0.5
    in_gradient = by_gradient * r_norm
    return u * ((in_rows * in_rows + in_gradient * in_gradient) / m) ** 0.5


def forward_error(u: Any, move: Any, correction_norm: Any, x_norm: Any) -> Any:
    """Return an estimate of ‖x − x⋆‖/‖x‖, on the high side, given the `typical_move` of an x that is not zero.

    The correction is (AᴴA)⁻¹Aᴴr, which stands for the solver's own error. It and x are in the caller's units.
    """
    return (FORWARD_MARGIN * move + correction_norm) / x_norm + FORWARD_FLOOR * u
