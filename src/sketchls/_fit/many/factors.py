"""The rank and the singular values of each member's triangle, on the host.

The rank follows `decide_rank` wherever the triangle alone settles it. Any other member is left to the ordinary solver.
"""

from typing import NamedTuple

import numpy as np

from sketchls._backends import CPU
from sketchls._backends.members import Rules
from sketchls._common import Host, acceptance
from sketchls._fit.many.subspaces import EXACT, Sizes, column_norms, least_norm_basis, orthonormalized


class Rounding(NamedTuple):
    """What rounding can do to the members' triangles, relative to their norms."""

    noise: Host
    """The size that it gives to a singular value that should be zero."""
    doubt: Host
    """The size that it could give, if all its errors leant one way."""
    columns: Host
    """The error in each column, which can be more than `noise`."""


class Directions(NamedTuple):
    """An orthonormal basis of the directions that each member keeps, in unit columns. Zeros fill it up."""

    basis: Host
    width: Host
    rank: Host
    """More than the `width`, where a ridge decides directions that the basis leaves out."""
    is_settled: Host


class Spectrum(NamedTuple):
    """A triangle with unit columns, times V, has orthogonal columns of lengths `values`. Unused ones are infinite."""

    V: Host
    values: Host
    y: Host
    """The solution in unit columns."""


class _Ranks(NamedTuple):
    """What the singular values of a stack of triangles say."""

    R: Host
    """With unit columns, of which the coarse ones are shrunk until all have the same noise."""
    coarseness: Host
    values: Host
    noise: Host
    rank: Host
    is_settled: Host

    @property
    def least_kept(self) -> Host:
        return np.asarray(self.values[np.arange(len(self.rank)), np.maximum(self.rank - 1, 0)])


def directions(R: Host, D: Sizes, rounding: Rounding, rcond: float | None) -> Directions:
    """Return the directions for triangles with unit columns, and no ridge."""
    ranks = _ranks(R, rounding)
    kept = _least_norm(ranks, D, ranks.rank < R.shape[2])
    return kept if rcond is None else _above_cutoff(R, D, kept, rcond)


def directions_with_ridge(
    R: Host, own: Host, L: Host, D: Sizes, rounding: Rounding, rules: Rules, weak: float
) -> Directions:
    """Return the same for the triangles R of [L; own]. All three are divided by the norms of R's columns."""
    count, n, _ = R.shape
    share = column_norms(own)
    ranks = _ranks(R, rounding._replace(columns=rounding.columns * share))
    largest = ranks.values[:, 0]
    smallest = ranks.values[:, -1]
    is_weak = weak * smallest < largest
    may_hide_null_space = is_weak & (acceptance.SAFETY * np.linalg.norm(L, axis=(1, 2)) >= smallest)
    is_full = ranks.rank == n
    kept = Directions(_identities(R), np.full(count, n), ranks.rank, ranks.is_settled & is_full)

    which = np.flatnonzero(may_hide_null_space | ~is_full)
    if which.size:
        # With one number for a ridge, x lies where it would with none. That holds however small the ridge is.
        lengths = CPU.nonzero(share[which])
        own_ranks = _ranks(own[which] / lengths[:, None, :], Rounding(*(each[which] for each in rounding)))
        own_ranks = own_ranks._replace(coarseness=own_ranks.coarseness * lengths)
        has_null_space = (own_ranks.rank < n) & (own_ranks.noise < EXACT * own_ranks.least_kept)
        confined = _least_norm(own_ranks, D.of(which), has_null_space)
        chosen = which[has_null_space]
        kept.basis[chosen] = 0
        kept.basis[chosen, :, : own.shape[1]] = confined.basis[has_null_space]
        kept.width[chosen] = confined.width[has_null_space]
        kept.is_settled[chosen] = confined.is_settled[has_null_space] & rules.has_uniform_ridge
    if rules.rcond is None:
        return kept
    # A cutoff that reaches the ridge's own directions is rare.
    return kept._replace(is_settled=kept.is_settled & (_rank_by_cutoff(R, D, rules.rcond)[0] == n))


def spectrum(R: Host, Z: Host, kept: Directions) -> Spectrum:
    """Return the singular values and vectors of R on the kept directions, and the y there that minimises ‖Z − Ry‖."""
    U, values, Vh = np.linalg.svd(R @ kept.basis, full_matrices=False)
    is_used = (np.arange(values.shape[1]) < kept.width[:, None]) & (values > 0)
    values = np.where(is_used, values, np.inf)
    V = kept.basis @ Vh.conj().mT * is_used[:, None, :]
    return Spectrum(V, values, V @ (U.conj().mT @ Z / values[:, :, None]))


def _ranks(R: Host, rounding: Rounding) -> _Ranks:
    coarseness = np.maximum(rounding.columns / rounding.noise[:, None], 1)
    R = R / coarseness[:, None, :]
    values = np.linalg.svdvals(R)
    largest = np.maximum(values[:, 0], 1)
    noise = rounding.noise * largest
    rank = np.count_nonzero(values > noise[:, None], axis=1)
    sure = np.count_nonzero(values > (rounding.doubt * largest)[:, None], axis=1)
    return _Ranks(R, coarseness, values, noise, rank, sure >= rank)


def _least_norm(ranks: _Ranks, D: Sizes, is_wanted: Host) -> Directions:
    """Return the directions of least norm for the members that want them, and all directions for the others."""
    basis = _identities(ranks.R)
    basis[is_wanted] = 0
    is_settled = ranks.is_settled.copy()
    uncertainty = ranks.noise / ranks.least_kept
    for rank in np.unique(ranks.rank[is_wanted & (ranks.rank > 0)]).tolist():
        which = np.flatnonzero(is_wanted & (ranks.rank == rank))
        R = ranks.R[which]
        U, values, _ = np.linalg.svd(R, full_matrices=False)
        V = R.conj().mT @ U[:, :, :rank] / values[:, None, :rank]  # So a shrunk column's entries keep their digits.
        basis[which, :, :rank], keeps_fit = least_norm_basis(
            V, uncertainty[which], ranks.coarseness[which], D.of(which)
        )
        is_settled[which] &= keeps_fit
    return Directions(basis, ranks.rank.copy(), ranks.rank.copy(), is_settled)


def _above_cutoff(R: Host, D: Sizes, kept: Directions, rcond: float) -> Directions:
    """Return the directions that NumPy's rule keeps, given those that are not noise."""
    if rcond == 0:
        return kept._replace(is_settled=kept.is_settled & (kept.rank == R.shape[1]))
    ranks, V = _rank_by_cutoff(R, D, rcond)
    is_cut = ranks < kept.rank
    kept.basis[is_cut] = 0
    is_settled = kept.is_settled & (ranks == kept.rank)
    for rank in np.unique(ranks[is_cut & (ranks > 0)]).tolist():
        which = np.flatnonzero(is_cut & (ranks == rank))
        scaled = D.of(which).relative()[:, :, None] * V[which, :, :rank]
        kept.basis[which, :, :rank], is_settled[which] = orthonormalized(scaled)
    return Directions(kept.basis, ranks, ranks, is_settled)


def _rank_by_cutoff(R: Host, D: Sizes, rcond: float) -> tuple[Host, Host]:
    """Return how many singular values are above the cutoff for the columns as given, and the singular vectors."""
    _, values, Vh = np.linalg.svd(R * D.relative()[:, None, :], full_matrices=False)
    return np.count_nonzero(values > rcond * values[:, :1], axis=1), Vh.conj().mT


def _identities(R: Host) -> Host:
    count, height, n = R.shape
    return np.tile(np.eye(n, height, dtype=R.dtype), (count, 1, 1))
