"""The singular value decomposition of a tall matrix, from its factor.

The columns may differ in size by many orders, and so may the rows. The small singular values then still have all
their digits, and every step here keeps them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sketchls._backends import CPU
from sketchls._common import Host
from sketchls._solver.factor import orthonormalize
from sketchls.stats._orthonormal import Orthonormal

_GRADED = 1e3  # Columns that differ by more cost the usual SVD so many digits that Jacobi's is worth its time.
_SCALED_ON_BOTH_SIDES = 2  # JOBA = 'F' in dgejsv, which pivots the rows as well as the columns.


@dataclass(frozen=True)
class Singular:
    """X = (QU)·diag(sigma)·Vᵀ, where X is A without its intercept's column and centred, if it has such a column."""

    U: Host
    sigma: Host
    """All are positive: those that are only noise have gone with the rank."""
    V: Host
    constant: Host
    """The unit vector that Q takes to the intercept's column, as a column; or no column."""

    @classmethod
    def of(cls, Q: Orthonormal, has_intercept: bool) -> "Singular":
        F = Q.factor()
        rotation = np.eye(Q.width)
        first = int(has_intercept)
        if has_intercept:
            rotation = _onto_first_axis(F[:, 0])
        F = rotation[first:] @ F[:, first:]
        if len(F) == F.shape[1]:
            U, sigma, V = _svd(F, has_heavy_rows=Q.nested is not None)
        else:
            span = _row_space(Q, has_intercept)
            U, sigma, V = _svd(F @ span, has_heavy_rows=Q.nested is not None)
            V = span @ V
        U = rotation[first:].T @ U
        if Q.nested is not None:
            U = _with_accurate_small_entries(U, sigma, V, Q.inverse[first:])
        return cls(U, sigma, V, rotation[:first].T)

    @property
    def left(self) -> Host:
        """The square matrix [constant U]."""
        return np.hstack([self.constant, self.U])

    def gains(self, roots: Host) -> Host:
        """Return σ/(σ² + λ), with a row for each σ and a column for each √λ. No square is formed, or can overflow."""
        lengths = np.hypot(self.sigma[:, None], roots)
        return np.asarray(self.sigma[:, None] / lengths / lengths)


def _onto_first_axis(column: Host) -> Host:
    """Return an orthogonal matrix that takes the column to the first axis.

    Heavy rows come first in a factor. One reflection would add them to all the light ones, and drown those. Rotations
    from the last row upwards add only lighter rows to each.
    """
    rotation = np.eye(len(column))
    below = column[-1]
    for i in reversed(range(len(column) - 1)):
        if below == 0:
            below = column[i]
            continue
        length = np.hypot(column[i], below)
        givens = np.array([[column[i], below], [-below, column[i]]]) / length
        rotation[i : i + 2] = givens @ rotation[i : i + 2]
        below = length
    return rotation


def _with_accurate_small_entries(U: Host, sigma: Host, V: Host, inverse: Host) -> Host:
    """Return U with its entries for heavy rows and small σ taken from U = inverseᵀ·V·σ.

    Those entries are tiny, and get multiplied by the heavy rows. The SVD leaves an error of u in each. The formula's
    error is u·σ times the norm of a column of the inverse, and it is used wherever that is less.
    """
    if not U.size:
        return U
    is_better = CPU.safe_norms(inverse)[:, None] * sigma < 1 / _GRADED
    return np.where(is_better, inverse.T @ V * sigma, U)


def _row_space(Q: Orthonormal, has_intercept: bool) -> Host:
    """Return an orthonormal basis of the x of least norm, where the rank is low."""
    assert Q.basis is not None
    basis = Q.basis
    if has_intercept:  # The intercept's axis lies in the range of the basis, and is rotated out of it.
        basis = (basis @ _onto_first_axis(basis[0]).T)[1:, 1:]
    span = basis / Q.units[int(has_intercept) :, None]
    return np.asarray(orthonormalize(CPU, span)) if span.size else span


def _svd(F: Host, has_heavy_rows: bool) -> tuple[Host, Host, Host]:
    """Return U, σ and V for a square matrix. The accuracy of Jacobi's method does not depend on how it is scaled."""
    if F.size and (has_heavy_rows or _has_graded_columns(F)):
        sigma, U, V, scales, _, info = lapack.dgejsv(F, joba=_SCALED_ON_BOTH_SIDES)
        if not info:
            return U, sigma * (scales[0] / scales[1]), V
    U, sigma, Vt = np.linalg.svd(F, full_matrices=False)
    return U, sigma, Vt.T


def _has_graded_columns(F: Host) -> bool:
    norms = CPU.safe_norms(F)
    return bool(norms.max() > _GRADED * norms.min())
