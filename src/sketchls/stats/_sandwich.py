"""Robust and clustered covariances, each in one pass.

A coefficient is Σ aᵢyᵢ over the rows, where its influence a is Q times its direction, and so has unit norm. Its
variance is estimated as Σ (aᵢrᵢ)² from the residuals r. With clusters, the scores aᵢrᵢ are first summed within each.
Summing squares keeps a small variance accurate, as a product R⁻¹(QᵀΩQ)R⁻ᵀ would not. The rows of a sparse X do take
that product, which is far quicker, unless they have much leverage or a variance cancels in it.

The fit follows a row or a cluster to the extent that the coefficient rests on it, and so hides that noise from r. If s
is a cluster's Σ aᵢ², then at least the share Σ s² of the variance is hidden. That share is the concentration.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sketchls._backends import Backend, backend_of
from sketchls._common import Array, Host, Tall
from sketchls._matrices import Block, Total
from sketchls.stats._group_sums import group_sums
from sketchls.stats._high_leverage import LEAST_SLACK, HighRows, slack_and_residual, total_with_high_rows
from sketchls.stats._inference import Variation
from sketchls.stats._orthonormal import OfBlock, Orthonormal
from sketchls.stats._row_split import RowSplit

_NEGLIGIBLE_SHARE = 1e-8  # A coefficient that rests less than this on a row does not need that row's variance.
_MOST_CANCELLATION = 1e6  # A variance that is smaller beside its terms has fewer than ten digits.


def by_rows(Q: Orthonormal, directions: Host, B: Tall, power: int) -> Variation:
    """Return the variation with each r² divided by this power of 1 − leverage, which makes up for the hidden noise.

    HC0 has the power 0.
    """
    rows = RowSplit.of(Q, B)
    if power:
        variation = _with_leverage(Q, rows, directions, B, power)
    else:
        of_block = partial(_sums_of_rows, _influence_and_fit(rows.formed, directions))
        variation = _variation(Q, rows.formed.A.fold(Total(of_block, least_rows=Q.width), rows.B))
    if Q.sparse is None:
        return variation

    assert rows.leverage is not None
    residual = Q.sparse.residual(Q.sparse.T @ Q.z, B)[:, 0]
    middle = Q.sparse.gram(rows.on_others(abs(residual) / abs(1 - rows.leverage) ** (power / 2)))
    influence = Q.sparse.T @ directions.T
    covariance = influence.T @ (middle @ influence)
    covariance = variation.covariance + (covariance + covariance.T) / 2
    terms = np.diagonal(middle) @ influence**2
    if np.any(terms > _MOST_CANCELLATION * np.diagonal(covariance)):
        return by_rows(replace(Q, sparse=None), directions, B, power)
    return replace(variation, covariance=covariance)


def _with_leverage(Q: Orthonormal, rows: RowSplit, directions: Host, B: Tall, power: int) -> Variation:
    """Return what the formed rows give."""
    from_host = Q.A.backend.from_host
    of_block = partial(_sums_with_leverage, rows.formed.rows(), from_host(directions.T), from_host(Q.z), power)
    covariance, high = total_with_high_rows(rows, of_block)
    if high is None:
        return Variation(covariance)

    slack, residual = slack_and_residual(Q, high, B)
    influence = high.q @ directions.T
    is_free = slack > 0
    scores = influence[is_free] * residual[is_free] / slack[is_free, None] ** (power / 2)
    is_undefined = np.sum(influence[~is_free] ** 2, axis=0) > _NEGLIGIBLE_SHARE
    return Variation(covariance + scores.T @ scores, is_undefined)


def by_clusters(Q: Orthonormal, directions: Host, B: Tall, codes: Host) -> Variation:
    """Return the variation from the clusters' scores. `codes` has each row's cluster, as a whole number."""
    A = Q.A
    backend = A.backend
    if Q.sparse is not None:
        T = Q.sparse.T
        residual = Q.sparse.residual(T @ Q.z, B)[:, 0]
        return _variation(Q, Q.sparse.total_over_groups(T @ directions.T, residual, codes, partial(_sums, backend)))

    # Each row's cluster and that cluster's size travel beside y, so that they reach whichever worker has the row.
    membership = np.column_stack([codes, np.bincount(codes)[codes]]).astype(float)
    beside = backend.xp.concat([A.storage.gather(B), backend.from_host(membership)], axis=1)
    of_block = partial(_clusters_of_block, _influence_and_fit(Q, directions))
    clusters = A.fold(Total(of_block, _Clusters.merged, least_rows=Q.width), A.storage.align(beside, backend.real))
    return _variation(Q, clusters.closed)


def _influence_and_fit(Q: Orthonormal, directions: Host) -> OfBlock:
    """Return the function that gives a block's influence on each coefficient, and then its fitted values."""
    return Q.times(np.hstack([directions.T, Q.z]))


def _scores_and_shares(influence_and_fit: OfBlock, block: Block) -> tuple[Array, Array]:
    """Return ar and a² for each row and coefficient."""
    assert block.B is not None
    both = influence_and_fit(block)
    influence = both[:, :-1]
    residual = block.B[:, :1] - both[:, -1:]
    return influence * residual, influence * influence


def _sums(backend: Backend, scores: Array, shares: Array) -> Array:
    """Return the covariance that these rows or clusters give, with their concentration as a last row."""
    return backend.xp.concat([backend.gram(scores), backend.squares(shares)[None, :]])


def _variation(Q: Orthonormal, sums: Array) -> Variation:
    on_host = Q.A.backend.to_host(sums)
    return Variation(on_host[:-1], concentration=on_host[-1])


def _sums_of_rows(influence_and_fit: OfBlock, block: Block) -> Array:
    return _sums(block.backend, *_scores_and_shares(influence_and_fit, block))


def _sums_with_leverage(
    rows: OfBlock, directions: Array, z: Array, power: int, block: Block
) -> tuple[Array, list[HighRows]]:
    backend = block.backend
    xp = backend.xp
    q = rows(block)
    slack = 1 - backend.squares(q.T)[:, None]
    is_high = slack < LEAST_SLACK
    residual = (block.B - q @ z) / xp.abs(slack) ** (power / 2)
    scores = q @ directions
    scores *= xp.where(is_high, xp.zeros_like(residual), residual)
    return backend.gram(scores), HighRows.of_block(block, is_high[:, 0], lambda _: q)


@dataclass(frozen=True)
class _Clusters:
    """The sums over some rows. A cluster is closed once all its rows are in, so sorted clusters take no memory."""

    closed: Array
    """The `_sums` of the closed clusters."""
    codes: Host
    """Those of the open clusters, like the fields below."""
    sizes: Host
    seen: Host
    """How many of a cluster's rows are in."""
    terms: Array
    """A row for each: the scores, and then the shares."""

    @classmethod
    def of(cls, backend: Backend, closed: Array, codes: Host, sizes: Host, seen: Host, terms: Array) -> "_Clusters":
        """Return the sums for these parts of clusters, several of which may have one code."""
        distinct, first, groups = np.unique(codes, return_index=True, return_inverse=True)
        sizes = sizes[first]
        seen = np.bincount(groups, seen)
        terms = group_sums(backend, terms, groups)

        is_open = seen < sizes
        if not is_open.all():
            complete = backend.xp.take(terms, backend.from_host(np.flatnonzero(~is_open)), axis=0)
            count = terms.shape[1] // 2
            closed = closed + _sums(backend, complete[:, :count], complete[:, count:])
            terms = backend.xp.take(terms, backend.from_host(np.flatnonzero(is_open)), axis=0)
        return cls(closed, distinct[is_open], sizes[is_open], seen[is_open], terms)

    def merged(self, other: "_Clusters") -> "_Clusters":
        backend = backend_of(self.terms)
        return _Clusters.of(
            backend,
            closed=self.closed + other.closed,
            codes=np.concatenate([self.codes, other.codes]),
            sizes=np.concatenate([self.sizes, other.sizes]),
            seen=np.concatenate([self.seen, other.seen]),
            terms=backend.xp.concat([self.terms, other.terms]),
        )


def _clusters_of_block(influence_and_fit: OfBlock, block: Block) -> _Clusters:
    assert block.B is not None
    backend = block.backend
    codes, sizes = backend.to_host(block.B[:, 1:]).T
    terms = backend.xp.concat(_scores_and_shares(influence_and_fit, block), axis=1)
    count = terms.shape[1] // 2
    nothing = backend.zeros((count + 1, count), backend.real)
    return _Clusters.of(backend, nothing, codes, sizes, np.ones(len(codes)), terms)
