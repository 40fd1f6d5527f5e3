"""Problems whose x is known exactly, made on the CPU or on a GPU, and the judge of an answer to one."""

import math
from types import ModuleType

import numpy as np

from sketchls._common import Array, DType, Host, split

_DIGITS = 16.0  # Double precision holds no more.
_BLOCK_ROWS = 4096  # A is made so many rows at a time, so that it is never held twice.


def exact_problem(
    m: int, n: int, cond: float, noise: float, dtype: DType = np.float64, xp: ModuleType = np
) -> tuple[Array, Array, Host]:
    """Return A and b as arrays of `xp`, which is NumPy or CuPy, and the x that solves them with no rounding error.

    The entries of x are ±1, and those of A and of the residual lie on a grid that is coarse enough for b to be summed
    exactly. Rows come in equal pairs with opposite residuals, so the residual is exactly orthogonal to A's columns.
    `noise` is about ‖r‖/‖b‖.
    """
    rng = np.random.default_rng(0)
    uniform = rng.uniform if xp is np else xp.random.RandomState(0).uniform
    rotation, _ = np.linalg.qr(rng.standard_normal((n, n)))
    mixing = xp.asarray(np.geomspace(1, 1 / cond, n)[:, None] * rotation)
    pairs = min(m // 2, m - n)  # At least n rows must differ.
    distinct = m - pairs

    # A row's norm is below √n, so no partial sum of b exceeds n + 1.
    spacing = 2 * float(np.spacing(np.dtype(dtype).type(n + 1)))
    A = xp.empty((m, n), dtype)
    for rows in split(distinct, _BLOCK_ROWS):
        block = uniform(-1, 1, (rows.stop - rows.start, n)) @ mixing
        A[rows] = xp.rint(block / spacing) * spacing
    A[distinct:] = A[:pairs]

    x = rng.choice([-1.0, 1.0], n)
    residual = xp.rint(uniform(-noise, noise, pairs) / spacing) * spacing
    b = A @ xp.asarray(x.astype(dtype))
    b[:pairs] += residual
    b[distinct:] -= residual
    return A, b, x


def relative_error(x: Host, true_x: Host) -> float:
    """Return ‖x − true_x‖/‖true_x‖, or infinity if x is not finite."""
    return float(np.linalg.norm(x - true_x) / np.linalg.norm(true_x)) if np.isfinite(x).all() else math.inf


def digits(error: float) -> float:
    """Return the number of digits that a relative error leaves right."""
    if not error < 1:
        return 0.0
    return min(-math.log10(error), _DIGITS) if error else _DIGITS
