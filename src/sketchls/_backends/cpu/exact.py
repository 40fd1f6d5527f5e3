"""The gradient with next to no rounding error, for a real A and with no kernel. `_backends/exact.py` has the method.

This version works in one piece of memory, since fresh pages for each temporary would cost more than the arithmetic.
And it lays a narrow block out by columns, since NumPy is slow along a short axis.
"""

from functools import reduce

import numpy as np

from sketchls._backends.algebra import Algebra
from sketchls._backends.cpu.householder import copy_to_columns
from sketchls._backends.cpu.workers import map_in_turns
from sketchls._backends.exact import ExactGradient, coarse_unknowns
from sketchls._common import Host, split_evenly

_ROUNDER = 2.0**28  # Adding this many times a bound, and taking it away again, leaves 26 of a double's 53 bits.
_NARROW = 32  # columns
_WORK_ENTRIES = 2**19  # With less, threads would spend their time waiting for each other's Python.
_FEWEST_ROWS = 64
_SAFE_SQUARES = 1e280  # Within this factor of 1, a sum of squares has lost nothing to overflow or underflow.


def gradient(backend: Algebra, A: Host, s: Host | None, X: Host, B: Host, threads: int) -> ExactGradient:
    """Return what `Backend.exact_gradient` does."""
    n, k = X.shape
    # A shorter block would not repay the work on X and on its n×k results.
    height = max(_WORK_ENTRIES // (2 * (n + k)), _FEWEST_ROWS, 2 * min(n, k))

    def part(rows: slice) -> ExactGradient:
        return _of_block(backend, A[rows], None if s is None else s[rows], X, B[rows])

    return reduce(ExactGradient.plus, map_in_turns(part, split_evenly(len(A), height), threads))


def _of_block(backend: Algebra, A: Host, s: Host | None, X: Host, B: Host) -> ExactGradient:
    """Return the gradient for diag(s)·A. Within this function, each row of an array is a column of A or a target."""
    m, n = A.shape
    k = X.shape[1]
    work = np.empty((2 * (n + k), m))
    parts_of_A = work[: 2 * n].reshape(m, 2 * n).T if _stays_by_rows(A) else work[: 2 * n]
    coarse_A, rest_of_A = parts_of_A[:n], parts_of_A[n:]
    R, small = work[2 * n :].reshape(2, m, k).mT if _stays_by_rows(B) else work[2 * n :].reshape(2, k, m)
    columns = A.T
    if A.dtype != work.dtype or (_is_by_rows(A) and not _stays_by_rows(A)):
        copy_to_columns(A, rest_of_A.T)
        columns = rest_of_A
    column_norms, _ = _norms(columns)
    _split(columns, column_norms, coarse_A, rest_of_A)

    coarse_X = coarse_unknowns(backend, X, column_norms[:, 0]).T
    rest_of_X = X.T - coarse_X
    large = _product(coarse_X, coarse_A, R)
    _product(np.hstack([rest_of_X, X.T]), parts_of_A, small)
    if s is None:
        np.subtract(B.T, large, out=R)
        R -= small
    else:
        large += small
        large *= s
        np.subtract(B.T, large, out=R)  # This rounding is no worse than that of the weighted B itself.
    residual_norms, squares = _norms(R)
    if s is not None:
        R *= s
        residual_norms, _ = _norms(R)

    # No partial sum of aⱼᴴr is larger than ‖aⱼ‖‖r‖.
    low = rest_of_A @ R.T
    coarse_R = small
    _split(R, residual_norms, coarse_R, R)
    low += coarse_A @ R.T
    return ExactGradient(coarse_A @ coarse_R.T, low, squares)


def _is_by_rows(M: Host) -> bool:
    return abs(M.strides[0]) > abs(M.strides[1])


def _stays_by_rows(M: Host) -> bool:
    return M.shape[1] >= _NARROW and _is_by_rows(M)


def _product(left: Host, right: Host, out: Host) -> Host:
    """Return left·right, written to `out`. Only `dot` gives BLAS an outer product, and only `matmul` a strided one."""
    multiply = np.dot if len(right) == 1 and out.flags.c_contiguous else np.matmul
    return np.asarray(multiply(left, right, out=out))


def _split(values: Host, bounds: Host, coarse: Host, rest: Host) -> None:
    """Write the values as a part on a grid, whose step is a power of two near 2⁻²⁵ times their bounds, and a rest."""
    rounder = _ROUNDER * bounds
    np.add(values, rounder, out=coarse)
    coarse -= rounder
    np.subtract(values, coarse, out=rest)


def _norms(M: Host) -> tuple[Host, Host]:
    """Return the norms of the rows as a column, for entries of any size; and their plain sums of squares."""
    squares = np.vecdot(M, M) if M.strides[1] == M.itemsize else np.einsum("ij,ij->i", M, M)
    norms = np.sqrt(squares)
    is_unsafe = ~((squares > 1 / _SAFE_SQUARES) & (squares < _SAFE_SQUARES))
    if is_unsafe.any():
        norms[is_unsafe] = abs(M[is_unsafe]).sum(axis=1)  # This bound on the norm serves as well.
    return norms[:, None], squares
