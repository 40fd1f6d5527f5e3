"""The error in predicting each row from a ridge fit to all the others, for many ridges in one pass.

Let q be a row of the left singular vectors, z the vectors' products with y, and k = σ²/(σ² + λ) the share of each that
the ridge keeps. An intercept is one more vector, with k = 1. The row has the residual y − Σ qkz and the leverage Σ q²k.
Left out of the fit, it would have the error residual/(1 − leverage).
"""

from dataclasses import dataclass

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, Tall, split
from sketchls._matrices import Block
from sketchls.stats._cautions import warn_of_doubtful_loo
from sketchls.stats._high_leverage import LEAST_SLACK, HighRows, slack_and_residual, total_with_high_rows
from sketchls.stats._orthonormal import OfBlock, Orthonormal
from sketchls.stats._row_split import RowSplit
from sketchls.stats._sparse_rows import SparseRows

_COLUMNS_AT_ONCE = 64  # With few targets, several ridges share a matrix product so that it has about this many columns.
_AMPLE_SLACK = 0.1  # With less, a high row is worth the formula in which nothing cancels.


def squared_errors(Q: Orthonormal, left: Host, sigma: Host, roots: Host, B: Tall, scale: Host) -> Host:
    """Return their sums over the rows, with a row for each √λ and a column for each target.

    Q·left are the singular vectors. Those that come before the first that has a σ are not penalised. `scale` holds
    the roots of the weights.
    """
    backend = Q.A.backend
    z = left.T @ Q.z
    kept = np.ones((Q.width, len(roots)))
    kept[Q.width - len(sigma) :] = (sigma[:, None] / np.hypot(sigma[:, None], roots)) ** 2
    rows = RowSplit.of(Q, B)
    of_block = _OrdinaryRows(rows.formed.times(left), rows.formed.rows(), backend.from_host(z), backend.from_host(kept))
    squares, high = total_with_high_rows(rows, of_block)
    if Q.sparse is not None:
        squares += _of_other_rows(Q.sparse, rows, left, z, kept, B)
    if high is None:
        return squares

    q = high.q @ left
    slack = 1 - (q * q) @ kept
    is_lost = slack < _AMPLE_SLACK  # A ridge lowers the leverage, often enough for the plain formula.
    careful = _HighRowErrors(q, z, sigma, *slack_and_residual(Q, high, B)) if is_lost.any() else None
    # A weight shrinks a row's small entries in q, and their rounding with them.
    rounding = backend.roundoff(backend.real) * scale[scale > 0].min() / scale[high.indices, None]
    doubts = np.zeros_like(squares)
    for i, root in enumerate(roots):
        errors = (high.B - q @ (kept[:, i, None] * z)) / slack[:, i, None]
        if careful is not None:
            lost = is_lost[:, i]
            errors[lost], sensitivity = careful.at(root, lost)
            doubt = rounding[lost] * sensitivity
            doubts[i] = np.sum(doubt * (2 * abs(errors[lost]) + doubt), axis=0)
        squares[i] += np.sum(errors * errors, axis=0)
    warn_of_doubtful_loo(doubts, squares)
    return squares


def _of_other_rows(sparse: SparseRows, rows: RowSplit, left: Host, z: Host, kept: Host, B: Tall) -> Host:
    """Return the sums of squared errors over the rows that were not formed. Two sparse passes for each ridge."""
    vectors = sparse.T @ left
    sums = []
    for shares in kept.T:
        slack = 1 - sparse.squared_norms(vectors * np.sqrt(shares))
        sums.append(sparse.residual_squares(vectors @ (shares[:, None] * z), B, rows.on_others(1 / slack)))
    return np.array(sums)


@dataclass(frozen=True)
class _OrdinaryRows:
    """Gives a block's sums of squared errors without its high rows, and those rows."""

    singular_rows: OfBlock
    rows: OfBlock
    z: Array
    kept: Array

    def __call__(self, block: Block) -> tuple[Array, list[HighRows]]:
        xp = block.backend.xp
        q = self.singular_rows(block)
        q_squared = q * q
        is_high = 1 - xp.sum(q_squared, axis=1) < LEAST_SLACK
        slack = 1 - q_squared @ self.kept
        del q_squared
        factors = xp.where(is_high[:, None], xp.zeros_like(slack), 1 / slack)

        groups = split(self.kept.shape[1], max(_COLUMNS_AT_ONCE // self.z.shape[1], 1))
        sums = [self._sums(block, q, group, factors[:, group]) for group in groups]
        return xp.concat(sums), HighRows.of_block(block, is_high, self.rows)

    def _sums(self, block: Block, q: Array, ridges: slice, factors: Array) -> Array:
        backend = block.backend
        xp = backend.xp
        height, count = factors.shape
        width, k = self.z.shape
        shrunk = xp.reshape(self.kept[:, ridges, None] * self.z[:, None, :], (width, count * k))
        errors = xp.reshape(q @ shrunk, (height, count, k))
        errors -= xp.expand_dims(block.B, axis=1)
        errors *= factors[:, :, None]
        return xp.reshape(backend.squares(xp.reshape(errors, (height, count * k))), (count, k))


@dataclass(frozen=True)
class _HighRowErrors:
    """The errors as (residual + λ·Σ qgz)/(slack + λ·Σ q²g), with g = 1/(σ² + λ), in which nothing cancels."""

    q: Host
    z: Host
    sigma: Host
    slack: Host
    """For λ = 0, like the `residual`."""
    residual: Host

    def at(self, root: float, rows: Host) -> tuple[Host, Host]:
        """Return these rows' errors for this √λ, and what multiplies the rounding of q in each."""
        unpenalised = len(self.z) - len(self.sigma)
        q = self.q[rows, unpenalised:]
        z = self.z[unpenalised:]
        lengths = np.hypot(self.sigma, root)
        # λg is split into a factor and a profile whose largest entry is 1. The factor cancels in a row that has no
        # slack, which so gets its limit at λ = 0.
        least = lengths.min(initial=np.finfo(float).max)
        profile = (least / lengths) ** 2
        factor = np.where(self.slack[rows] > 0, (root / least) ** 2, 1.0)
        residual = self.residual[rows] + factor[:, None] * ((q * profile) @ z)
        slack = CPU.nonzero(self.slack[rows] + factor * ((q * q) @ profile))
        return residual / slack[:, None], np.outer(factor / slack, CPU.norms(profile[:, None] * z))
