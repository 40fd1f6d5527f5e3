"""Matrices that are derived from another without copying it."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, TypeAlias, cast

from sketchls._common import Array, Host, Tall
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import Columns
from sketchls._matrices.costs import Costs
from sketchls._matrices.fold import Block, Fold, S, Viewed
from sketchls._matrices.passes import Entry
from sketchls._sketches import Sample

Viewer: TypeAlias = Callable[[Matrix], Matrix]
"""Takes some rows of a matrix, and returns the same rows of a view. It may be sent to another process."""


class View(Matrix):
    """A matrix of `width` columns, each of whose rows is made from the same row of `inner`, and lies where that does.

    A subclass says how, in `viewer`. That is all that a fold needs.
    """

    copies = False
    """Whether the `viewer` copies much of the rows that it is given."""

    def __init__(self, inner: Matrix, width: int, columns: Columns) -> None:
        super().__init__(inner.storage, (inner.shape[0], width), inner.dtype, columns)
        self.inner = inner
        self.row_scale = inner.row_scale

    @abstractmethod
    def viewer(self) -> Viewer:
        """Return the function that takes this view of some rows. It must not refer to `inner`."""

    @property
    def stored(self) -> int:
        return self.inner.stored

    def costs(self, k: int) -> Costs:
        return replace(self.inner.costs(k), single_gram=math.inf, parts=math.inf, column_norms=math.inf)

    def weighted(self, row_scale: Tall | None) -> Self:
        view = super().weighted(row_scale)
        view.inner = self.inner.weighted(row_scale)
        return view

    def cut(self, rows: slice) -> Matrix:
        return self.viewer()(self.inner.cut(rows))

    def sampled(self, count: int) -> Matrix:
        return self.viewer()(self.inner.sampled(count))

    def fold(self, fold: Fold[S], B: Tall | None = None) -> S:
        return self.inner.fold(Viewed(fold, self.viewer(), copies=self.copies), B)

    def map_rows(self, function: Callable[[Block], Array], B: Tall | None = None) -> Tall:
        return self.inner.map_rows(partial(_of_view, function, self.viewer()), B)

    def find_nonfinite(self) -> Entry | None:
        return self.inner.find_nonfinite()


def _of_view(function: Callable[[Block], Array], viewer: Viewer, block: Block) -> Array:
    return function(replace(block, A=viewer(cast(Matrix, block.A))))


class ByParts(View):
    """A view that is taken of one block at a time, so that what it copies is never as tall as A."""

    def __init__(self, inner: Matrix, width: int, columns: Columns, viewer: Viewer, *, copies: bool = True) -> None:
        super().__init__(inner, width, columns)
        self.copies = copies
        self._viewer = viewer

    def viewer(self) -> Viewer:
        return self._viewer


class MixedColumns(View):
    """AK, for a real matrix K that is known by its products. K is applied to the small results of A's own passes."""

    @abstractmethod
    def spread(self, X: Array) -> Array:
        """Return KX."""

    @abstractmethod
    def mix(self, Y: Array) -> Array:
        """Return YK."""

    def viewer(self) -> Viewer:
        detached = copy.copy(self)
        del detached.inner, detached.storage
        detached.row_scale = None
        return detached.over

    def over(self, rows: Matrix) -> Matrix:
        """Return the same view of other rows."""
        view = copy.copy(self)
        View.__init__(view, rows, self.shape[1], self.columns)
        return view

    def rows(self, rows: slice) -> Array:
        return self.mix(self.inner.rows(rows))

    def sketch(self, S: Sample) -> Array:
        return self.mix(self.inner.sketch(S))

    def triangle(self, B: Tall) -> Array:
        n = self.inner.shape[1]
        both = self.inner.triangle(B)
        return self.backend.triangle_of(self.mix(both[:, :n]), both[:, n:])

    def residual(self, X: Array, B: Tall | None) -> Tall:
        return self.inner.residual(self.spread(X), B)

    def gradient(self, X: Array, B: Tall | None) -> tuple[Array, Array]:
        G, squares = self.inner.gradient(self.spread(X), B)
        return self._mix_rows(G), squares

    def normal_equations(self, B: Tall) -> tuple[Array, Array]:
        G, H = self.inner.normal_equations(B)
        return self._mix_rows(self.mix(G)), self._mix_rows(H)

    def _mix_rows(self, Y: Array) -> Array:
        """Return KᵀY."""
        return self.mix(Y.T).T


class ScaledColumns(MixedColumns):
    """A·diag(scale). The weights on a wide matrix's rows take this form on its transpose."""

    def __init__(self, inner: Matrix, scale: Array) -> None:
        super().__init__(inner, inner.shape[1], inner.columns)
        self._scale = scale

    def costs(self, k: int) -> Costs:
        return replace(super().costs(k), column_norms=self.inner.costs(k).column_norms)

    def column_norms(self) -> Host:
        return self.inner.column_norms() * self.backend.to_host(self._scale)

    def spread(self, X: Array) -> Array:
        return self._scale[:, None] * X

    def mix(self, Y: Array) -> Array:
        return Y * self._scale
