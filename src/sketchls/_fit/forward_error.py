"""How many digits of x to trust: an estimate of ‖x − x⋆‖/‖x‖, where x⋆ solves the problem before it was rounded.

If each entry of A and b changes at random by its rounding, then to first order x moves by

    A⁺(δb − δA·x) + (AᴴA)⁺δAᴴr + (I − A⁺A)δAᴴy,  where x = Aᴴy.

The factor stands in for A, and a few fixed random vectors give the size of each term. That costs O(n²), and no pass.
The next correction stands for the solver's own error. `_common/acceptance.py` has the margins.
"""

import math
from typing import NamedTuple

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, Tall, acceptance
from sketchls._fit.entry_rounding import left_by_penalty, of_b, of_columns, of_matrix
from sketchls._fit.fit import Fit
from sketchls._inputs import RightHandSide
from sketchls._matrices import Matrix
from sketchls._solver.factor import Preconditioner, probes
from sketchls._solver.heavy_rows import Levels
from sketchls._solver.iteration import FreshPoint, Point, WidePoint

_PROBES = 4  # An estimate from so many is seldom less than half of the norm.
_CORRECTION_MARGIN = 2  # With a sketch's M, the next correction can fall short of the error.
_SAMPLE = 64
_QUARTILES_IN_DEVIATION = 3  # For normal numbers, the lower quartile of their sizes is a third of their deviation.
_BIAS = 0.05  # Squared roundings do not average out. They move x by about this share of their bound, with the margin.


class _Moves(NamedTuple):
    """How far x may be off, for each column of b."""

    by_rounding: Host
    """The typical move when the data are rounded."""
    by_correction: Host | float = 0.0


def forward_error(fit: Fit, rhs: RightHandSide) -> Host:
    """Return the estimate for each column of b."""
    point = fit.point
    if point is None or not point.M.width:
        return np.zeros_like(fit.misfit)
    if fit.is_wide and not fit.is_least_norm and fit.rank == point.M.A.shape[1]:
        return np.ones_like(fit.misfit)  # x⋆ has the least norm, and x has given that up.
    unknowns = point.M.backend.to_host(point.x)
    x_norm = CPU.safe_norms(unknowns[point.M.A.columns.lead :])
    if isinstance(point, WidePoint):
        moves = _of_wide(fit, point, rhs, unknowns)
    elif fit.levels is not None:
        moves = _of_levels(fit.levels, point, rhs, unknowns)
    else:
        moves = _of_tall(fit, point, rhs, unknowns)
    if (factors := fit.column_factors) is not None:  # An error is taken to be spread evenly over the unknowns.
        x_norm = CPU.safe_norms(factors[:, None] * unknowns) / math.sqrt(np.mean(factors**2))
    error = acceptance.forward_error(point.u, moves.by_rounding, _CORRECTION_MARGIN * moves.by_correction, x_norm)
    is_exactly_zero = (x_norm == 0) & (moves.by_rounding == 0)
    return np.where(is_exactly_zero, 0, np.where(np.isnan(error), np.inf, error))


def _of_tall(fit: Fit, point: Point, rhs: RightHandSide, unknowns: Host) -> _Moves:
    """The rows are taken to be alike. The last term is left out, so a low rank speaks of the directions kept."""
    M = point.M
    backend = M.backend
    lead = M.A.columns.lead
    unit = M.host_scale[lead:].min()  # The probes are this small, which keeps their images in range.
    by_rows, images = _response(M, unit * _probes(len(M.host_scale), lead))

    in_columns = of_columns(M, fit.centring)[:, None]
    in_terms = CPU.safe_norms(in_columns * M.host_scale[:, None] * unknowns)
    rows = M.A.columns.reduced_from or M.A.shape[0]
    r_norm = np.hypot(fit.misfit, _BIAS * in_terms * math.sqrt(rows / M.width))
    by_gradient = _frobenius(in_columns * images)
    move = acceptance.typical_move(1.0, rows, of_b(rhs, fit), in_terms, r_norm, by_rows, by_gradient) / unit
    if not isinstance(point, FreshPoint):  # Its last correction has left far less than the rounding does.
        return _Moves(move)
    return _Moves(move, CPU.safe_norms(backend.to_host(M.apply(point.c))[lead:]))


def _of_levels(levels: Levels, point: Point, rhs: RightHandSide, unknowns: Host) -> _Moves:
    """Heavy rows cost nothing once the levels are of one size. But x is not refined, so little averages out."""
    A = point.M.A
    units = levels.nesting.grading.units
    u = max(of_matrix(A).max(), of_matrix(rhs.source).max())
    terms = CPU.safe_norms(units[:, None] * unknowns)
    by_residual = _typical_residual(A, rhs.B, unknowns) / abs(levels.R.diagonal()).min()
    in_units = u * levels.cond * np.hypot(terms, by_residual)
    return _Moves(in_units * _frobenius(1 / units[A.columns.lead :]) / len(units))


def _typical_residual(A: Matrix, B: Tall, unknowns: Host) -> Host:
    """Return that of a light row. The norm of r does not tell, since the rounding of the heavy rows may fill it."""
    m = A.shape[0]
    middle = slice(max(m // 2 - _SAMPLE // 2, 0), min(m // 2 + _SAMPLE // 2, m))  # Constraints tend to be at an end.
    rows, targets = (A.backend.to_host(matrix.rows(middle)) for matrix in (A, A.storage.beside(B)))
    return np.asarray(_QUARTILES_IN_DEVIATION * np.quantile(abs(targets - rows @ unknowns), 0.25, axis=0))


def _of_wide(fit: Fit, point: WidePoint, rhs: RightHandSide, x: Host) -> _Moves:
    """M is the factor of T = Aᵀ, so that ‖A⁺v‖ is about ‖Mᴴv‖. The columns of A are taken to be alike."""
    M = point.M
    backend = M.backend
    m = len(M.host_scale)
    P = _probes(m)
    x_norm = CPU.safe_norms(x)
    b, y, r = map(backend.to_host, (point.C, point.y, point.residual))
    in_b = of_matrix(rhs.source) * CPU.safe_norms(b / M.host_scale[:, None]) * point.unit / math.sqrt(m)
    is_unscaled = fit.is_least_norm and fit.column_factors is None
    # x may have been moved from the point's, to shorten the residual.
    moved = CPU.safe_norms(rhs.operand.backend.to_host(fit.x) - x) if is_unscaled else 0.0
    if fit.levels is not None:
        by_b = _frobenius(fit.levels.least_norm_coordinates(M.host_scale[:, None] * P)) * in_b
        return _Moves(np.hypot(by_b, of_matrix(M.A).max() * fit.levels.cond * x_norm / math.sqrt(m)), moved)

    in_rows = (of_columns(M, None) * M.host_scale)[:, None]
    # x is a combination of A's rows, so its entries show how a row's norm is spread over the columns.
    terms = x_norm * CPU.norms(abs(x / CPU.nonzero(x_norm)) ** 2)
    by_terms = _response(M, in_rows * P)[0] * terms
    by_b = _response(M, M.host_scale[:, None] * P)[0] * in_b
    by_null_space = CPU.safe_norms(in_rows * y) * point.unit
    move = np.hypot(np.hypot(by_terms, by_b), by_null_space)
    if M.width < m:  # Only then is there a residual.
        unit = M.host_scale.min()
        kept = M.restrict(_uploaded(M, M.host_scale[:, None] * P))
        squared = _frobenius(backend.to_host(M.apply_adjoint(float(unit) * M.apply(kept))))
        move = np.hypot(move, squared * CPU.safe_norms(in_rows / unit * r) * point.unit / math.sqrt(m))
    correction = backend.to_host(backend.safe_norms(M.apply_adjoint(point.residual)))
    return _Moves(move, correction * point.unit + moved)


def _response(M: Preconditioner, G: Host) -> tuple[float, Host]:
    """Return ‖AMMᴴG‖ without the rows of the penalty, and MMᴴG with scaled columns."""
    to_host = M.backend.to_host
    whitened = M.apply_adjoint(_uploaded(M, G))
    X = M.apply(whitened)
    length = _frobenius(to_host(whitened))
    if M.penalty is not None and length:
        length *= float(left_by_penalty(M, _frobenius(to_host(M.penalty.apply(X))) / length))
    return length, M.host_scale[:, None] * to_host(X)


def _probes(n: int, lead: int = 0) -> Host:
    """Return columns P for which ‖XP‖ is about the norm of X without its first `lead` columns."""
    P = np.eye(n) if n <= 2 * _PROBES else probes(CPU, np.zeros(0), n, _PROBES) / math.sqrt(_PROBES)
    P[:lead] = 0
    return P


def _uploaded(M: Preconditioner, values: Host) -> Array:
    return M.backend.cast(M.backend.from_host(values), M.R.dtype)


def _frobenius(values: Host) -> float:
    return float(CPU.safe_norms(values.reshape(-1, 1))[0])
