"""The short cut for a small problem in plain NumPy arrays, whose arithmetic takes less time than the ordinary way in.

It has no rules of its own. It accepts an x only where the ordinary way would keep every direction, repair nothing and
warn of nothing. It declines whatever is in doubt, and so never raises or warns. It compiles nothing.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from sketchls._backends import CPU
from sketchls._backends.cpu.algebra import CpuAlgebra
from sketchls._common import DType, Host, acceptance, split
from sketchls._factor.cutoff import is_clear_of_cutoff
from sketchls._factor.spectrum import extremes
from sketchls._fit.small_qr import ManyTargets, OneTarget, SmallQR, TallQR, WideQR, norms
from sketchls._matrices.centres import DWARFS
from sketchls._methods import HOUSEHOLDER
from sketchls._routes.householder import FEW_ENTRIES
from sketchls._solution import Solution

MOST_WORK = 2**24
"""The products in the QR. With more, the ordinary way's threads and quicker routes repay what it takes to start."""
_WORK_OF_READING = 25  # An entry costs as much as this many products.
_TINY = 2**14  # entries
_PANEL_ENTRIES = 2**16  # of b. The targets are solved a panel at a time, which stays in the cache.
_LEAST_PANEL = 32  # targets. Fewer would make poor use of the rows of b, and of a matrix product.
_MOST_PANEL_ENTRIES = 2**17
_MOST_CORRECTIONS = 2
_SAFE_HEIGHT = 2**13  # On constant columns, the rounding of a taller QR may grow in proportion to its rows.
_MOST_COSINE = DWARFS / math.hypot(1, DWARFS)  # Nearer the ones than this, a column's mean dwarfs its spread.

# Rows count as even if a sample shows nothing within a wide margin of what the search for heavy rows looks for.
_SAMPLE = 128
_LIGHT = 1e-3  # of a column's root mean square
_MOST_LIGHT_ROWS = 0.05

_DOUBLE = np.dtype(np.float64)
_SINGLE = np.dtype(np.float32)
_RESULT_TYPES = {_SINGLE: _SINGLE} | {np.dtype(code): _DOUBLE for code in "d?" + np.typecodes["AllInteger"]}
_DOUBLE_ROUNDOFF = 2.0**-53
_SINGLE_ROUNDOFF = 2.0**-24
_NUMBERS = (float, int, np.float64)
_LARGEST_RIDGE = 1e300  # A larger whole number may be no float.


class _Declined(Exception):
    """The problem is one for the ordinary way."""


_Results: TypeAlias = tuple[Host, Any, Any, list[Any]]
"""The unknowns, the residual norm, the forward error, and the backward error of each iterate."""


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
    long, short = (m, n) if m > n else (n, m)
    if m * n * (short + _WORK_OF_READING) > MOST_WORK:
        return None
    if k > 1 and long * min(k, _LEAST_PANEL) > _MOST_PANEL_ENTRIES:
        return None
    try:
        # BLAS starts no threads for so little, and only NumPy's arithmetic could warn.
        if b.ndim == 1 and n <= m and m * n <= _TINY and dtype is _DOUBLE and weights is None:
            return _solution(CPU, A, b, dtype, int(intercept), ridge, weights, rcond)
        backend = CpuAlgebra(None, (long, short + k - 1))
        with backend.context():
            return _solution(backend, A, b, dtype, int(intercept), ridge, weights, rcond)
    except _Declined:
        return None


def _are_plain_options(m: int, n: int, intercept: Any, ridge: Any, weights: Any, rcond: Any) -> bool:
    """Return whether the options are valid, of the usual types, and need no more than rows and a column to be added."""
    if type(intercept) is not bool or type(ridge) not in _NUMBERS or not 0 <= ridge < _LARGEST_RIDGE:
        return False
    if rcond is not None and not (type(rcond) in _NUMBERS and 0 <= rcond < 1):
        return False
    if m < n + intercept:
        return not intercept and not ridge and weights is None
    if weights is None:
        return True
    is_plain = type(weights) is np.ndarray and weights.shape == (m,) and weights.dtype in _RESULT_TYPES
    return is_plain and m * n <= FEW_ENTRIES  # An exact gradient would need the rows apart from their weights.


def _solution(
    backend: CpuAlgebra,
    A: Host,
    b: Host,
    dtype: DType,
    lead: int,
    ridge: float,
    weights: Host | None,
    rcond: float | None,
) -> Solution[Host]:
    """Return the solution, or raise `_Declined`. `lead` is 1 if there is an intercept."""
    m, n = A.shape
    u = _DOUBLE_ROUNDOFF if dtype is _DOUBLE else _SINGLE_ROUNDOFF
    is_vector = b.ndim == 1
    roots = None if weights is None else np.sqrt(weights, dtype=_DOUBLE)
    qr: SmallQR
    if m < n:
        qr = WideQR(np.asfortranarray(A.T, _DOUBLE), u, 0)
    else:
        qr = (OneTarget if is_vector else ManyTargets)(_stacked(A, lead, ridge, roots), u, lead)
    cond = _cond(backend, qr, roots, rcond)
    if ridge and cond > u**-acceptance.WEAK_POWER:
        raise _Declined
    is_weak = cond > acceptance.tolerated_loss(u)
    if is_weak:
        _check_rows_are_even(qr)

    results = _fitted(backend, qr, b, roots) if is_vector else _fitted_by_panels(backend, qr, b, roots)
    unknowns, residual_norm, forward_error, history = results
    if qr.may_hide_x and not is_weak:
        _check_rows_are_even(qr)

    x = unknowns if dtype is _DOUBLE else unknowns.astype(dtype)
    intercept: Any = 0.0 if is_vector else np.zeros(b.shape[1], dtype)
    if lead:
        intercept = x.item(0) if is_vector else x[0]
        x = x[1:]
    solution: Solution[Host] = object.__new__(Solution)  # A frozen class's own constructor is slow enough to be felt.
    vars(solution).update(
        x=x,
        residual_norm=residual_norm,
        backward_error=history[-1],
        cond=cond,
        rank=min(m, n),
        converged=True,
        iterations=len(history) - 1,
        method=HOUSEHOLDER.name,
        sketch_size=max(m, n),
        history=np.array(history),
        intercept=intercept,
        forward_error=forward_error,
    )
    return solution


def _stacked(A: Host, lead: int, ridge: float, roots: Host | None) -> Host:
    """Return [1 A] with its rows weighted, below the square root of the ridge; column-major, in double precision."""
    if not lead and not ridge and roots is None:
        return np.asfortranarray(A, _DOUBLE)
    m, n = A.shape
    top = lead + n if ridge else 0  # On top, even a heavy ridge costs the other rows no digits.
    T = np.zeros((top + m, lead + n), order="F")
    T[top:, :lead] = 1
    T[top:, lead:] = A
    if roots is not None:
        T[top:] *= roots[:, None]
    if ridge:
        np.fill_diagonal(T[lead:top, lead:], math.sqrt(ridge))
    return T


def _cond(backend: CpuAlgebra, qr: SmallQR, roots: Host | None, rcond: float | None) -> float:
    """Return the condition number for unit columns, if every column and every direction is surely to be kept."""
    u = qr.u
    height = len(qr.T)
    lengths = qr.lengths
    # A column whose entries are below √u may be rounding error. The weights are known only to a power of two.
    least_length = 2 * math.sqrt(u * (height if roots is None else roots.dot(roots)))
    if not (u * u < least_length < min(lengths) and sum(lengths) < u**-2):
        raise _Declined

    largest, smallest = extremes(backend, qr.unit_R)
    working_u = _DOUBLE_ROUNDOFF * max(height / _SAFE_HEIGHT, 1)
    if not largest < acceptance.full_rank_limit(u, working_u) * smallest:
        raise _Declined
    if rcond and not is_clear_of_cutoff(rcond, largest, smallest, np.array(lengths)):
        raise _Declined
    if qr.lead and abs(qr.unit_R[0, 1:]).max() > _MOST_COSINE:
        raise _Declined
    return largest / smallest


def _check_rows_are_even(qr: SmallQR) -> None:
    """Decline if some of the rows, or most of the entries in some column, are far lighter than the rest."""
    height = len(qr.T)
    sample = abs(qr.T[:: max(height // _SAMPLE, 1)])
    is_heavy = sample > _LIGHT / math.sqrt(height) * np.array(qr.lengths)
    if is_heavy.size - np.count_nonzero(is_heavy) <= _MOST_LIGHT_ROWS * len(sample):
        return
    is_present = sample > 0
    heavy_rows = np.count_nonzero(is_heavy.any(axis=1))
    if heavy_rows < (1 - _MOST_LIGHT_ROWS) * np.count_nonzero(is_present.any(axis=1)):
        raise _Declined
    if (2 * is_heavy.sum(axis=0) < is_present.sum(axis=0)).any():
        raise _Declined


def _fitted_by_panels(backend: CpuAlgebra, qr: SmallQR, b: Host, roots: Host | None) -> _Results:
    spans = split(b.shape[1], max(_PANEL_ENTRIES // len(qr.T), _LEAST_PANEL))
    panels = list(backend.map(lambda span: _fitted(backend, qr, b[:, span], roots), spans))
    if len(panels) == 1:
        return panels[0]
    unknowns, residual_norms, forward_errors, histories = zip(*panels, strict=True)
    # A panel that was finished sooner keeps its last error.
    steps = range(max(map(len, histories)))
    history = [np.concatenate([own[min(step, len(own) - 1)] for own in histories]) for step in steps]
    return np.hstack(unknowns), np.concatenate(residual_norms), np.concatenate(forward_errors), history


def _fitted(backend: CpuAlgebra, qr: SmallQR, b: Host, roots: Host | None) -> _Results:
    """Return the results for some targets, each of which has a certificate."""
    u = qr.u
    B = np.ascontiguousarray(b, _DOUBLE)
    if roots is not None:
        B = (B.T * roots).T
    if len(qr.T) > len(b) and isinstance(qr, TallQR):  # the rows of a ridge
        B = np.concatenate([np.zeros((len(qr.T) - len(b), *b.shape[1:])), B])
    b_norm = norms(B)
    _check_targets(qr, B, b_norm)

    X = qr.solve(B)
    if qr.T.size > FEW_ENTRIES and u == _DOUBLE_ROUNDOFF and isinstance(qr, TallQR):
        # This takes x nearer the true solution than QR's, as the ordinary way does from this size on.
        high, low, _ = backend.exact_gradient(qr.T, None, X.reshape(len(X), -1), B.reshape(len(B), -1))
        X += qr.step(high + low).reshape(X.shape)
    history = []
    while True:
        if u != _DOUBLE_ROUNDOFF:  # What is certified must be what is returned.
            X = X.astype(_SINGLE).astype(_DOUBLE)
        backward_error, forward_error, residual = qr.examine(X, B, b_norm)
        history.append(backward_error)
        worst = backward_error if b.ndim == 1 else backward_error.max()
        if worst <= acceptance.GOAL * u or len(history) > _MOST_CORRECTIONS:
            break
        X = X + qr.correction(residual)
    if not worst <= acceptance.SLACK * u:
        raise _Declined
    if not u * (forward_error if b.ndim == 1 else forward_error.max()) < 1:  # x has all but vanished.
        raise _Declined
    return X, norms(residual[-len(b) :]), forward_error, history


def _check_targets(qr: SmallQR, B: Host, b_norm: Any) -> None:
    """Decline a b that is not finite, that needs scaling, or that an intercept would have shifted."""
    least = qr.u**2
    in_range = (least < b_norm) & (b_norm < 1 / least)
    if in_range is not True and B.T[np.logical_not(in_range)].any():  # Zeros are in any range.
        raise _Declined
    if qr.lead and np.any(abs(qr.T[:, 0].dot(B)) > _MOST_COSINE * qr.lengths[0] * b_norm):
        raise _Declined
