"""The short cut for a small problem in plain NumPy arrays, whose arithmetic takes less time than the ordinary way in.

It has no rules of its own. It accepts an x only where the ordinary way would keep every direction, repair nothing and
warn of nothing. It declines whatever is in doubt, and so never raises or warns. It compiles nothing.
"""

import math
from typing import Any

import numpy as np

from sketchls._backends import CPU
from sketchls._backends.cpu.algebra import CpuAlgebra
from sketchls._backends.cpu.householder import copy_to_columns
from sketchls._common import DType, Host, acceptance, split_evenly
from sketchls._fit.small_checks import Declined, check_least_norm_fits, check_rows_are_even, check_targets, checked_cond
from sketchls._fit.small_qr import DOUBLE_ROUNDOFF, ByBlocks, ManyTargets, OneTarget, Results, SmallQR, WideQR, norms
from sketchls._solution import Solution
from sketchls._solver.factor.spectrum import extremes
from sketchls._solver.methods import HOUSEHOLDER
from sketchls._solver.routes.householder import FEW_ENTRIES

MOST_WORK = 2**25
"""The products in the QR. With more, the ordinary way's quicker routes repay what it takes to start."""
_WORK_OF_ENTRY = 22  # Copying and reading an entry costs as much as this many products.
_WORK_OF_WIDE_ENTRY = 5  # It counts for less in a wide matrix, which the ordinary way reads many times.
_WORK_OF_INVERSE = 8  # times n³. The ordinary way forms no inverse, which only many targets repay.
_GRAM_PRODUCTS = 2**22  # With more in a Gram matrix, the ordinary way is the quicker wherever that matrix serves.
_SAMPLE_ROWS_PER_COLUMN = 3
_GRAM_COND = 1e6  # Up to this condition number of a sample, with unit columns, a Gram matrix should serve.
_TINY = 2**14  # For so few entries BLAS starts no threads worth holding.

_PANEL_ENTRIES = 2**18  # of b. The targets are solved a panel at a time, which stays in the cache.
_WIDEST_PANEL = 2**15  # divided by m, for a wide A. Its x is the larger array, and joining panels copies that.
_LEAST_PANEL = 64  # targets. Fewer would make poor use of the rows of b, and of a matrix product.
_MOST_ERROR = 2 * acceptance.GOAL  # Among many targets, rounding holds a few just above the goal.

_DOUBLE = np.dtype(np.float64)
_SINGLE = np.dtype(np.float32)
_RESULT_TYPES = {_SINGLE: _SINGLE} | {np.dtype(code): _DOUBLE for code in "d?" + np.typecodes["AllInteger"]}
_SINGLE_ROUNDOFF = 2.0**-24
_NUMBERS = (float, int, np.float64)
_LARGEST_RIDGE = 1e300  # A larger whole number may be no float.


def solve_small(
    A: Any, b: Any, intercept: Any = False, ridge: Any = 0.0, weights: Any = None, rcond: Any = None
) -> Solution[Host] | None:
    """Return what `solve` does for these arguments, which need not have been checked; or None to decline."""
    if type(A) is not np.ndarray or type(b) is not np.ndarray or A.ndim != 2 or b.ndim not in (1, 2):
        return None
    m, n = A.shape
    dtype = _RESULT_TYPES.get(A.dtype)
    if dtype is None or dtype is not _RESULT_TYPES.get(b.dtype) or len(b) != m or not (n and b.size):
        return None
    if not _are_plain_options(m, n, intercept, ridge, weights, rcond):
        return None

    k = b.size // m
    is_bare = k == 1 and dtype is _DOUBLE and not ridge and weights is None
    try:
        if is_bare and n <= m and m * n <= _TINY <= MOST_WORK:  # This takes no arithmetic that NumPy could warn of.
            return _solution(CPU, A, b, dtype, intercept, ridge, weights, rcond)
        if not _is_small(m, n, k, is_bare):
            return None
        backend = CpuAlgebra(None, (max(m, n), min(m, n) + k - 1))
        with backend.context():
            if k == 1 and _suits_gram(backend, A if m > n else A.T):
                return None
            return _solution(backend, A, b, dtype, intercept, ridge, weights, rcond)
    except Declined:
        return None


def _are_plain_options(m: int, n: int, intercept: Any, ridge: Any, weights: Any, rcond: Any) -> bool:
    """Return whether the options are valid, of the usual types, and need no more than rows and a column to be added."""
    if type(intercept) is not bool or type(ridge) not in _NUMBERS or not 0 <= ridge < _LARGEST_RIDGE:
        return False
    if rcond is not None and not (type(rcond) in _NUMBERS and 0 <= rcond < 1):
        return False
    if m < n + intercept:
        return not intercept and not ridge and weights is None
    return weights is None or (type(weights) is np.ndarray and weights.shape == (m,) and weights.dtype in _RESULT_TYPES)


def _is_small(m: int, n: int, k: int, is_bare: bool) -> bool:
    """Return whether the short cut is the quicker way. A bare problem is one that `ByBlocks` takes."""
    if m < n:
        # With a target for each row, Q is no larger than x, and takes no longer to make.
        work = m if k >= m else m * n * (m + _WORK_OF_WIDE_ENTRY) + _WORK_OF_INVERSE * m**3
        return work <= MOST_WORK
    if m * n * (n + _WORK_OF_ENTRY) + _WORK_OF_INVERSE * n**3 * (k < n) > MOST_WORK:
        return False
    if m * n > FEW_ENTRIES:
        return is_bare
    return m * min(k, _LEAST_PANEL) <= _PANEL_ENTRIES


def _suits_gram(backend: CpuAlgebra, T: Host) -> bool:
    """Return whether T is large and tall, and a sample of its rows is well conditioned. Only speed depends on it."""
    height, n = T.shape
    step = height // (_SAMPLE_ROWS_PER_COLUMN * n)
    if step < 2 or height * n * n <= _GRAM_PRODUCTS:
        return False
    G = backend.gram(np.array(T[::step], _DOUBLE))
    R = backend.cholesky(G)
    if R is None or not backend.all_finite(R):
        return False
    largest, smallest = extremes(backend, R / np.sqrt(G.diagonal()))
    return largest < _GRAM_COND * smallest


def _solution(
    backend: CpuAlgebra,
    A: Host,
    b: Host,
    dtype: DType,
    has_intercept: bool,
    ridge: float,
    weights: Host | None,
    rcond: float | None,
) -> Solution[Host]:
    """Return the solution, or raise `Declined`."""
    m, n = A.shape
    u = DOUBLE_ROUNDOFF if dtype is _DOUBLE else _SINGLE_ROUNDOFF
    lead = 1 if has_intercept else 0
    is_vector = b.ndim == 1
    if not is_vector and b.size == m:
        b = b[:, 0]
    roots = None if weights is None else np.sqrt(weights, dtype=_DOUBLE)

    qr: SmallQR
    if m < n:
        qr = WideQR(np.asfortranarray(A.T, _DOUBLE), u, lead)
    elif m * n > FEW_ENTRIES:
        qr = ByBlocks(_stacked(A, lead, ridge, roots) if lead else A, u, lead, np.asarray(b, _DOUBLE), backend)
    else:
        T = _stacked(A, lead, ridge, roots) if lead or ridge or roots is not None else np.asfortranarray(A, _DOUBLE)
        qr = OneTarget(T, u, lead) if b.ndim == 1 else ManyTargets(T, u, lead)
    cond = checked_cond(qr, len(qr.T) if roots is None else roots.dot(roots), rcond)
    if ridge and cond > u**-acceptance.WEAK_POWER:
        raise Declined
    is_weak = cond > acceptance.tolerated_loss(u)
    if is_weak:
        check_rows_are_even(qr)

    top = lead + n if ridge else 0
    results = _fitted(qr, b, roots, top) if b.ndim == 1 else _by_panels(backend, qr, b, roots, top)
    x, r_norm, forward_error, history = results
    if qr.may_hide_x and not is_weak:
        check_rows_are_even(qr)
    if m < n and not rcond:
        check_least_norm_fits(qr, b, x, r_norm)

    if dtype is _SINGLE:
        x = x.astype(dtype)
    intercept: Any
    if is_vector:
        intercept = x.item(0) if lead else 0.0
    else:
        x = x.reshape(lead + n, -1)
        r_norm, forward_error, *history = np.atleast_1d(r_norm, forward_error, *history)
        intercept = x[0] if lead else np.zeros(len(r_norm), dtype)
    fields = {
        "x": x[1:] if lead else x,
        "residual_norm": r_norm,
        "backward_error": history[-1],
        "cond": cond,
        "rank": m if m < n else n,
        "converged": True,
        "iterations": len(history) - 1,
        "method": HOUSEHOLDER.name,
        "sketch_size": n if m < n else m,
        "history": np.array(history),
        "intercept": intercept,
        "forward_error": forward_error,
    }
    solution: Solution[Host] = object.__new__(Solution)  # A frozen class's own constructor is slow enough to be felt.
    object.__setattr__(solution, "__dict__", fields)
    return solution


def _stacked(A: Host, lead: int, ridge: float, roots: Host | None) -> Host:
    """Return [1 A] with its rows weighted, below the square root of the ridge; column-major, in double precision."""
    m, n = A.shape
    top = lead + n if ridge else 0  # On top, even a heavy ridge costs the other rows no digits.
    T = np.empty((top + m, lead + n), order="F")
    T[top:, :lead] = 1
    copy_to_columns(A, T[top:, lead:])
    if roots is not None:
        T[top:] *= roots[:, None]
    if ridge:
        T[:top] = np.diag([0] * lead + [math.sqrt(ridge)] * n)
    return T


def _fitted(qr: SmallQR, b: Host, roots: Host | None, top: int) -> Results:
    """Return the results for some targets, each of which has a certificate. The `top` rows of T are a ridge's."""
    B = np.ascontiguousarray(b, _DOUBLE)
    if roots is not None:
        B = (B.T * roots).T
    if top:
        B = np.concatenate([np.zeros((top, *b.shape[1:])), B])
    b_norm = norms(B)
    check_targets(qr, B, b_norm)

    X, r_norm, forward_error, history = qr.fit(B, b_norm)
    backward, forward = (history[-1], forward_error) if b.ndim == 1 else (history[-1].max(), forward_error.max())
    if not (backward <= _MOST_ERROR * qr.u and qr.u * forward < 1):  # Beyond the second, x has all but vanished.
        raise Declined
    if top:
        r_norm = norms(B[top:] - qr.T[top:].dot(X))
    return X, r_norm, forward_error, history


def _by_panels(backend: CpuAlgebra, qr: SmallQR, b: Host, roots: Host | None, top: int) -> Results:
    """Return the same for any number of targets."""
    m, k = b.shape
    entries = _WIDEST_PANEL if isinstance(qr, WideQR) else _PANEL_ENTRIES
    spans = split_evenly(k, max(entries // m, 2 * _LEAST_PANEL))
    panels = list(backend.map(lambda span: _fitted(qr, b[:, span], roots, top), spans))
    if len(panels) == 1:
        return panels[0]
    unknowns, residual_norms, forward_errors, histories = zip(*panels, strict=True)
    # A panel that was finished sooner keeps its last error.
    steps = range(max(map(len, histories)))
    history = [np.concatenate([own[min(step, len(own) - 1)] for own in histories]) for step in steps]
    return np.hstack(unknowns), np.concatenate(residual_norms), np.concatenate(forward_errors), history
