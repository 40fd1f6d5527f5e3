"""A tall matrix with a column of ones before it, for an intercept.

A column whose mean dwarfs its spread is nearly parallel to the ones, and every product with it loses the spread to
rounding. Such a column is therefore copied out, less a shift near its mean. That subtraction is exact, and only the
intercept's meaning changes. All other columns are read where they lie.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from sketchls._common import Array, Host, Tall, cached
from sketchls._matrices.base import Matrix
from sketchls._matrices.centres import centres, shifted_columns
from sketchls._matrices.columns import Columns
from sketchls._matrices.costs import Costs
from sketchls._matrices.dense import Dense
from sketchls._matrices.fold import Stored
from sketchls._matrices.views import ByParts, View, Viewer
from sketchls._matrices.whole import Whole
from sketchls._sketches import SignPattern

_MOST_COPIED = 1 / 32  # The share of a dense A's memory that its shifted columns may take, if they are kept.


def bordered(A: Matrix) -> tuple[Matrix, Host]:
    """Return [1, A − shift] with A's `row_scale`, and the shift."""
    shift, spreads = centres(A)
    columns = shifted_columns(A, shift, spreads).after_ones()
    return _bordered_view(A, shift, columns), shift


def _bordered_view(A: Matrix, shift: Host, columns: Columns) -> Matrix:
    """Return a view that keeps its border, or one that makes it for each block if it would be too large to keep."""
    backend = A.backend
    n = A.shape[1]
    copied_bytes = int(np.count_nonzero(shift)) * backend.itemsize(A.working)
    copies_much = copied_bytes > _MOST_COPIED * n * backend.itemsize(A.dtype)
    too_large = isinstance(A, Dense) and copies_much and A.stored > backend.block_elements
    if isinstance(A, Whole) and not too_large:
        return Bordered(A, shift, columns)
    return ByParts(A, n + 1, columns, partial(Bordered, shift=shift, columns=columns), copies=copies_much)


class Bordered(View, Whole):
    """[1, A − shift]. Each pass is one over A and one over the `border`, whose columns replace A's shifted ones."""

    def __init__(self, inner: Matrix, shift: Host, columns: Columns) -> None:
        super().__init__(inner, inner.shape[1] + 1, columns)
        self._shift = shift
        self._shifted = np.flatnonzero(shift)

    def viewer(self) -> Viewer:
        return partial(Bordered, shift=self._shift, columns=self.columns)

    def costs(self, k: int) -> Costs:
        costs = self.inner.costs(k)
        return replace(costs, sketch_bytes=costs.sketch_bytes / 2)  # Joining copies the sketch.

    def weighted(self, row_scale: Tall | None) -> Self:
        view = super().weighted(row_scale)
        vars(view).pop("border", None)
        return view

    def part(self, index: int, count: int) -> Matrix:
        part = Bordered(self.inner.part(index, count), self._shift, self.columns)
        part.border = self.border[index::count, :]
        return part

    @cached
    def border(self) -> Array:
        """The ones and the shifted columns, times the `row_scale`."""
        backend = self.backend
        ones = backend.cast(self.inner.ones_column(), self.working)
        if not self._shifted.size:
            return ones
        shifted = self._columns_to_shift() - backend.from_host(self._shift[self._shifted])
        if self.row_scale is not None:
            shifted = ones * shifted
        return backend.xp.concat([ones, shifted], axis=1)

    def rows(self, rows: slice) -> Array:
        backend = self.backend
        part = self.inner.cut(rows)
        ones = backend.cast(part.ones_column(), self.working)
        if not self._shifted.size:
            return backend.xp.concat([ones, part.rows(slice(None))], axis=1)
        block = part.weighted(None).rows(slice(None)) - backend.from_host(self._shift)
        if self.row_scale is not None:
            block *= ones
        return backend.xp.concat([ones, block], axis=1)

    def stored_rows(self) -> Stored:
        entries = self.inner.weighted(None).stored_rows().entries
        return Stored(entries, self.row_scale, self.backend.from_host(self._shift))

    def column_norms(self) -> Host:
        of_border = self.storage.beside(self.border).column_norms()
        norms = np.append(of_border[0], self.inner.column_norms())
        norms[1 + self._shifted] = of_border[1:]
        return norms

    def normal_equations(self, B: Tall) -> tuple[Array, Array]:
        """A large B that needs no preparing is not copied beside the border. The border takes its own quick passes."""
        k = B.shape[1]
        if self.can_hold(k) or not self.storage.beside(B).is_array or B.dtype != self.working:
            return super().normal_equations(B)
        n = self.inner.shape[1]
        A_A, A_B = self.inner.normal_equations(B)
        A_border, _ = self.inner.gradient(self.backend.zeros((n, self.border.shape[1]), B.dtype), self.border)
        border_border, border_B = self.storage.beside(self.border).normal_equations(B)
        return self._joined_gram(border_border, A_border, A_A), self._join(border_B, A_B)

    def _takes_at_once(self, B: Tall | None, k: int) -> bool:
        """The passes hold the residual, or B beside the border."""
        return not isinstance(B, Matrix) and self.can_hold(k)

    def _residual(self, X: Array, B: Array | None) -> Array:
        return self.inner.residual(*self._past_border(X, B))

    def _gradient(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        of_A, R = self.inner.gradient_and_residual(*self._past_border(X, B))
        # The border takes the same pass as A does, so that its sums are as short.
        origin = self.backend.zeros((self.border.shape[1], X.shape[1]), X.dtype)
        of_border, squares = self.storage.beside(self.border).gradient(origin, R)
        return self._join(of_border, of_A), squares

    def _normal_equations(self, B: Array) -> tuple[Array, Array]:
        return self._normal_equations_by(self.inner.normal_equations, B)

    def _single_normal_equations(self, B: Array) -> tuple[Array, Array]:
        return self._normal_equations_by(self.inner.single_normal_equations, B)

    def _sparse_sign(self, S: SignPattern) -> Array:
        return self._join(self.storage.beside(self.border).sketch(S), self.inner.sketch(S), axis=1)

    def _normal_equations_by(self, of_A: Callable[[Array], tuple[Array, Array]], B: Array) -> tuple[Array, Array]:
        """Return the normal equations, given A's pass for them. It takes the border as further right-hand sides."""
        backend = self.backend
        count = self.border.shape[1]
        both = backend.xp.concat([self.border, B], axis=1)
        A_A, A_both = of_A(both)
        border_both = backend.adjoint(self.border) @ both
        G = self._joined_gram(border_both[:, :count], A_both[:, :count], A_A)
        return G, self._join(border_both[:, count:], A_both[:, count:])

    def _joined_gram(self, border_border: Array, A_border: Array, A_A: Array) -> Array:
        """Return the Gram matrix, given those of the border and of A, and the product of the two."""
        border_rows = self._join(border_border, self.backend.adjoint(A_border), axis=1)
        A_rows = self._join(A_border, A_A, axis=1)
        return self._join(border_rows, A_rows)

    def _columns_to_shift(self) -> Array:
        """Return those columns of A that have a shift, without the `row_scale`."""
        backend = self.backend
        A = self.inner.weighted(None)
        if isinstance(A, Dense):
            columns = backend.xp.take(A.array, backend.from_host(self._shifted), axis=1)
            return backend.cast(columns, self.working)
        return backend.xp.concat([A.column_block(slice(j, j + 1)) for j in self._shifted.tolist()], axis=1)

    def _past_border(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        """Return the rows of X for A's unshifted columns, with zeros for the others; and B less the border's part."""
        backend = self.backend
        for_border = X[:1, :]
        for_A = X[1:, :]
        if self._shifted.size:
            for_border = backend.xp.take(X, backend.from_host(np.append(0, 1 + self._shifted)), axis=0)
            unshifted = (self._shift == 0).astype(float)
            for_A = for_A * backend.from_host(unshifted)[:, None]
        R = backend.product(self.border, -for_border)
        if B is not None:
            R += B
        return for_A, R

    def _join(self, of_border: Array, of_A: Array, axis: int = 0) -> Array:
        """Return an array with one entry along this axis for each column, from those for the border and for A."""
        backend = self.backend
        both = backend.xp.concat([of_border, of_A], axis=axis)
        if not self._shifted.size:
            return both
        count = 1 + self._shifted.size
        order = np.append(0, count + np.arange(len(self._shift)))
        order[1 + self._shifted] = np.arange(1, count)
        return backend.xp.take(both, backend.from_host(order), axis=axis)
