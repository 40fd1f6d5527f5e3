"""A linear operator of SciPy, CuPy or PyLops, which is known only by its products."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, DType, Tall, split
from sketchls._matrices.adjoint import Product, check_adjoint
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import Columns
from sketchls._matrices.costs import Costs, dense_costs
from sketchls._matrices.dense import Dense, Local
from sketchls._matrices.whole import Whole
from sketchls._sketches import SignPattern

# A panel of rows takes n products however short it is, so it is made far larger than a block.
_PANEL_BLOCKS = 16
_PANEL_ROWS_PER_COLUMN = 8

_WORK_PER_ROW = 32  # A guess: an operator is seldom worth having unless it is much quicker than its matrix.
_SKETCH_BLOCKS = 4  # The sketch may be as large as the group of columns that is held anyway.


class Operator(Whole):
    """Everything is built from groups of columns, A times columns of the identity, of which one is held at a time."""

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        dtype: DType,
        columns: Columns,
        forward: Product,
        adjoint: Product,
    ) -> None:
        super().__init__(Local(backend, shape[0], by_columns=True, opaque=True), shape, dtype, columns)
        self._forward = forward
        self._adjoint = adjoint

    @classmethod
    def checked(cls, backend: Backend, A: Any, columns: Columns, name: str) -> "Operator":
        """Return the caller's operator as a `Matrix`, once its adjoint has passed a test."""
        m, n = map(int, A.shape)
        dtype = backend.floating(np.dtype(A.dtype))
        forward = product_of(backend, A, "mat", m, name)
        adjoint = product_of(backend, A, "rmat", n, name)
        if m and n:
            with backend.context():
                check_adjoint(backend, forward, adjoint, (m, n), dtype, name)
        return cls(backend, (m, n), dtype, columns, forward, adjoint)

    @property
    def stored(self) -> int:
        m, n = self.shape
        return m * min(n, _WORK_PER_ROW)

    def costs(self, k: int) -> Costs:
        m, n = self.shape
        backend = self.backend
        dense = dense_costs(self, k)
        itemsize = backend.itemsize(self.working)
        product = self.stored * itemsize / backend.rates.read
        panels = math.ceil(m / self._panel_height)
        return Costs(
            gradient=backend.rates.latency + 2 * k * product,
            sketch=lambda nnz: n * product + dense.sketch(nnz),
            # Products may be rounded to single precision, which is too coarse for a Gram matrix.
            gram=(2 * n + k) * product if self.dtype == self.working else math.inf,
            qr=panels * n * product + dense.qr,
            sketch_bytes=_SKETCH_BLOCKS * backend.block_elements * itemsize,
        )

    def _transpose(self, columns: Columns) -> Matrix:
        conj = self.backend.conj

        def conjugated(product: Product) -> Product:
            return lambda X: conj(product(conj(X)))

        m, n = self.shape
        products = conjugated(self._adjoint), conjugated(self._forward)
        return Operator(self.backend, (n, m), self.dtype, columns, *products)

    def cut(self, rows: slice) -> Matrix:
        """However few the rows, this takes n products."""
        m, n = self.shape
        height = len(range(m)[rows])
        panel = self.backend.zeros((n, height), self.working).T
        unweighted = self.weighted(None)
        for span in self.column_spans():
            panel[:, span] = unweighted.column_block(span)[rows]
        part = Dense(self.backend, panel, self.columns)
        return part if self.row_scale is None else part.weighted(self.row_scale[rows])

    def find_nonfinite(self) -> None:
        """Any such entry would have spoilt the test of the adjoint."""

    def _pieces(self) -> Iterator[tuple[int, Matrix]]:
        for rows in split(self.shape[0], self._panel_height):
            yield rows.start, self.cut(rows)

    @property
    def _panel_height(self) -> int:
        n = self.shape[1]
        return max(_PANEL_ROWS_PER_COLUMN * n, _PANEL_BLOCKS * self.backend.block_elements // n)

    def _takes_at_once(self, B: Tall | None, k: int) -> bool:
        """A product is as large as B."""
        return not isinstance(B, Matrix) and self.can_hold(k)

    def _scaled(self, Y: Array) -> Array:
        return Y if self.row_scale is None else self.row_scale[:, None] * Y

    def _residual(self, X: Array, B: Array | None) -> Array:
        R = self._scaled(self._forward(-X))
        return R if B is None else B + R

    def _gradient(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        G, R = self._gradient_and_residual(X, B)
        return G, self.backend.squares(R)

    def _gradient_and_residual(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        R = self._residual(X, B)
        return self._adjoint(self._scaled(R)), R

    def _normal_equations(self, B: Array) -> tuple[Array, Array]:
        parts = [self._adjoint(self._scaled(self.column_block(span))) for span in self.column_spans()]
        return self.backend.xp.concat(parts, axis=1), self._adjoint(self._scaled(B))

    def _sparse_sign(self, S: SignPattern) -> Array:
        parts = [self.backend.sparse_sign(self.column_block(span), None, S) for span in self.column_spans()]
        return self.backend.xp.concat(parts, axis=1)


def product_of(backend: Backend, A: Any, side: str, height: int, name: str) -> Product:
    """Return A's product on one `side`, "mat" or "rmat", between arrays that A can neither spoil nor reuse."""
    takes_matrices = _has_own_matmat(A, side)
    method = f"{side}mat" if takes_matrices else f"{side}vec"

    def product(X: Array) -> Array:
        k = X.shape[1]
        Y = backend.zeros((k, height), X.dtype).T
        parts = [slice(None)] if takes_matrices else range(k)
        for part in parts:
            with backend.callers_context():
                values = getattr(A, method)(X[:, part].copy())
            if backend.is_complex(values.dtype) and not backend.is_complex(X.dtype):
                raise TypeError(f"{name} has dtype {A.dtype}, but returned complex values. Give it a complex dtype.")
            Y[:, part] = values
        return Y

    return product


def _has_own_matmat(A: Any, side: str) -> bool:
    """Return whether A multiplies a matrix itself. SciPy's default hands `matvec` columns, which many refuse."""
    method = getattr(type(A), f"_{side}mat", None)
    if method is None or method.__qualname__.startswith("LinearOperator."):
        return False
    # An operator that is made from functions has the method, but perhaps no function behind it.
    return getattr(A, f"_CustomLinearOperator__{side}mat_impl", method) is not None
