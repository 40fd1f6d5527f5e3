"""The directions in which each member's x may lie, for a stack of triangles on the host.

The triangles have unit columns, and so y = Dx, where D holds the norms of the caller's columns. Those may be out of
range, so they come as `Sizes`.
"""

from typing import NamedTuple

import numpy as np

from sketchls._backends import CPU
from sketchls._backends.members import MOST_GROWTH
from sketchls._common import Host
from sketchls._solver.factor.least_norm import STEEP

EXACT = 1e-3
"""A null space is taken as exact if the noise is below this share of the next singular value."""

_SAFE_NORM = 1e140  # Within this factor of 1, a norm has lost nothing to squares that overflow or underflow.
_LARGEST_POWER = 500  # A ratio beyond two to this power multiplies an exact zero, and need only stay finite.
_MOST_PRUNED = 1e-4  # A larger entry of a unit vector is kept, however uncertain it is.
_INDEPENDENT = 1e-8  # Unit columns with a smaller singular value have lost the subspace that they should span.


class Sizes(NamedTuple):
    """Numbers as digits·2^powers, a row for each member."""

    digits: Host
    powers: Host

    def of(self, which: Host) -> "Sizes":
        return Sizes(self.digits[which], self.powers[which])

    def relative(self) -> Host:
        """Return them over about the largest in their row."""
        return np.asarray(np.ldexp(self.digits, self.powers - self.powers.max(axis=1, keepdims=True)))


def column_norms(M: Host) -> Host:
    """Return the norm of each column of each matrix in a stack, for entries of any size."""
    norms: Host = np.sqrt(np.einsum("pij,pij->pj", M.conj(), M).real)
    is_unsafe = ~((norms > 1 / _SAFE_NORM) & (norms < _SAFE_NORM))
    if is_unsafe.any():
        norms[is_unsafe] = np.hypot.reduce(abs(M.mT[is_unsafe]), axis=1)
    return norms


def least_norm_basis(V: Host, uncertainty: Host, coarseness: Host, D: Sizes) -> tuple[Host, Host]:
    """Return an orthonormal basis of the y whose x has the least norm, and whether such a y is sure to keep the fit.

    The triangle's row space is that of V, whose entries are known to within `uncertainty`, with its rows times
    `coarseness`. The least x lies in D times that space, and so y in D² times it. Noise in V's entry for a large column
    would outweigh its true entries for small ones. So V is first put into echelon form, where noise becomes zero.
    """
    E, pivots = _echelon_form(V, np.minimum(uncertainty, _MOST_PRUNED), np.log2(D.digits * coarseness) + D.powers)
    E *= coarseness[:, :, None]
    powers = D.powers[:, :, None] - np.take_along_axis(D.powers, pivots, axis=1)[:, None, :]
    basis, is_sound = orthonormalized(E * np.ldexp(D.digits[:, :, None] ** 2, np.minimum(2 * powers, _LARGEST_POWER)))
    row_space = V if np.all(coarseness == 1) else orthonormalized(E)[0]
    least_cosine = np.linalg.svdvals(row_space.conj().mT @ basis)[:, -1]
    # Where the singular values fall steadily, a direction that is dropped is far from null, and a step along it dear.
    most_growth = np.where(uncertainty < EXACT, MOST_GROWTH, STEEP)
    return basis, is_sound & (least_cosine * most_growth > 1)


def _echelon_form(V: Host, noise: Host, log_weights: Host) -> tuple[Host, Host]:
    """Return columns with V's range, and the row of each one's largest weighted entry. Later ones are zero there."""
    count, _, rank = V.shape
    each = np.arange(count)
    E = V.copy()
    pivots = np.zeros((count, rank), int)
    for step in range(rank):
        rest = E[:, :, step:]
        rest[abs(rest) <= noise[:, None, None]] = 0
        scores = np.log2(abs(rest)) + log_weights[:, :, None]
        row, column = np.divmod(scores.reshape(count, -1).argmax(axis=1), rank - step)
        chosen = rest[each, :, column]
        rest[each, :, column] = rest[:, :, 0]
        multiples = rest[each, row, :] / CPU.nonzero(chosen[each, row, None])
        rest -= chosen[:, :, None] * multiples[:, None, :]
        rest[each, row, :] = 0
        rest[:, :, 0] = chosen
        pivots[:, step] = row
    return E, pivots


def orthonormalized(Z: Host) -> tuple[Host, Host]:
    """Return an orthonormal basis of Z's range, and whether Z has a clear one. Small rows keep their accuracy."""
    Z = Z / CPU.nonzero(column_norms(Z))[:, None, :]
    _, values, Vh = np.linalg.svd(Z, full_matrices=False)
    basis = Z @ Vh.conj().mT / np.maximum(values, _INDEPENDENT)[:, None, :]
    return basis, values[:, -1] > _INDEPENDENT
