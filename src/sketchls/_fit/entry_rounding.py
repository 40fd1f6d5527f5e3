"""How much rounding the entries of A and b carry, as the forward error needs it."""

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Host
from sketchls._common.acceptance import LONGEST_SUM
from sketchls._fit.fit import Centring, Fit
from sketchls._inputs import RightHandSide
from sketchls._matrices import Matrix
from sketchls._solver.factor import Preconditioner

_ROUNDINGS_IN_NOISE = 3  # A column's noise allows for between one rounding and four.
_TRIANGLE_ROUNDINGS = 12  # Rows that are gone cannot correct x, so the rounding of their triangle counts as theirs.
_LEANING_POWER = 0.25  # On dummies, the sums of many blocks all round one way, and so average out only in part.
_LOST_IN_PENALTY = 1e3  # In units of u: a smaller share of a square is only the rounding of the penalty's share.


def of_matrix(matrix: Matrix) -> Host:
    """Return the relative rounding in each column, from the type that it came in."""
    u = np.full(matrix.shape[1], matrix.backend.roundoff(matrix.dtype))
    noise = matrix.columns.noise
    return u if noise is None else np.maximum(u, noise / _ROUNDINGS_IN_NOISE)


def of_columns(M: Preconditioner, centring: Centring | None) -> Host:
    """Return the norm of the rounding in each column of M's matrix, as a share of that column's scale."""
    A = M.A
    lead = A.columns.lead
    rounding = np.maximum(of_matrix(A), _of_triangle(A))
    if M.penalty is not None:
        root = M.backend.to_host(M.penalty.root)
        rounding *= left_by_penalty(M, (root if M.penalty.is_diagonal else CPU.safe_norms(root)) / M.host_scale)
    rounding[:lead] = 0
    if centring is not None:  # A mean that has been taken away leaves its rounding.
        removed = abs(centring.means) * centring.ones_norm / M.host_scale[lead:]
        rounding[lead:] = np.maximum(rounding[lead:], A.backend.roundoff(A.dtype) * removed)
    return rounding


def of_b(rhs: RightHandSide, fit: Fit) -> Host:
    """Return the norm of the rounding in each column of a tall problem's b."""
    norms = np.maximum(rhs.norms, fit.misfit)  # An accumulator's z lacks the residual.
    removed = 0.0 if fit.centring is None else abs(rhs.shift) * fit.centring.ones_norm / rhs.unit
    of_data = of_matrix(rhs.source) * np.hypot(norms, removed)
    return np.asarray(np.maximum(of_data, _of_triangle(rhs.operand.matrix) * norms))


def left_by_penalty(M: Preconditioner, share: Host | float) -> Host:
    """Return the share of a norm that is A's, given the share that is the penalty's."""
    left = 1 - np.square(share)
    return np.sqrt(np.where(left > _LOST_IN_PENALTY * M.backend.roundoff(M.backend.real), left, 0))


def _of_triangle(A: Matrix) -> float:
    rows = A.columns.reduced_from
    if rows is None:
        return 0.0
    growth: float = max(rows / LONGEST_SUM, 1) ** _LEANING_POWER
    return _TRIANGLE_ROUNDINGS * growth * A.backend.roundoff(A.backend.real)
