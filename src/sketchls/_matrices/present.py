"""A matrix whose absent rows read as zeros, whatever they hold. A weight of zero is not enough, since 0·NaN is NaN."""

from functools import partial
from typing import Self

from sketchls._backends import Backend
from sketchls._common import Array, Host, Tall
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import Columns
from sketchls._matrices.dense import Dense
from sketchls._matrices.passes import Entry, FirstNonfinite
from sketchls._matrices.sparse import Sparse
from sketchls._matrices.views import ByParts


def present_rows(A: Matrix, presence: Tall) -> Matrix:
    """Return A, without a `row_scale`, with zeros in the rows where the tall vector `presence` is zero."""
    if isinstance(A, Sparse):
        return A.emptied(presence == 0)
    if isinstance(A, Dense) and A.stored <= A.backend.block_elements:
        return _cleared(A.weighted(presence), keeps_scale=False)
    return _Present(A, presence, None)


def zeroed(backend: Backend, values: Array, weights: Array) -> Array:
    """Return a copy of the values, with zeros where the weights are zero. The two are broadcast."""
    return backend.xp.where(weights == 0, backend.zeros((), values.dtype), values)


class _Present(ByParts):
    """The inner matrix always has a `row_scale`, from which each block learns which of its rows are absent."""

    def __init__(self, A: Matrix, presence: Tall, row_scale: Tall | None) -> None:
        """A `row_scale` must be zero wherever `presence` is."""
        is_weighted = row_scale is not None
        inner = A.weighted(row_scale if is_weighted else presence)
        super().__init__(inner, A.shape[1], A.columns, partial(_cleared, keeps_scale=is_weighted))
        self.row_scale = row_scale
        self._presence = presence

    def weighted(self, row_scale: Tall | None) -> Self:
        return type(self)(self.inner, self._presence, row_scale)

    def find_nonfinite(self) -> Entry | None:
        return self.weighted(None).fold(FirstNonfinite())

    def _transpose(self, columns: Columns) -> Matrix:
        T = self.inner.weighted(None)._transpose(columns)
        presence = self.backend.to_host(self.storage.gather(self._presence))
        return ByParts(T, T.shape[1], columns, partial(_cleared_columns, presence))


def _cleared(part: Matrix, keeps_scale: bool) -> Matrix:
    """Return some dense rows, with zeros in those whose scale is zero."""
    entries, scale, _ = part.stored_rows()
    assert scale is not None
    cleared = Dense(part.backend, zeroed(part.backend, entries, scale[:, None]), part.columns)
    return cleared.weighted(scale) if keeps_scale else cleared


def _cleared_columns(presence: Host, part: Matrix) -> Matrix:
    backend = part.backend
    entries, scale, _ = part.stored_rows()
    return Dense(backend, zeroed(backend, entries, backend.from_host(presence)), part.columns).weighted(scale)
