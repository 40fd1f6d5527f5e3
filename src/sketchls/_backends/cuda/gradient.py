"""The passes of an iteration over a dense matrix: the residual and the gradient.

A few right-hand sides go to gradient.cu, which reads A once. Many go to matrix products, a block of rows at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sketchls._backends.cuda import geometry, model, proof, trials
from sketchls._backends.cuda.algebra import CudaAlgebra
from sketchls._backends.cuda.device import rows_of
from sketchls._backends.cuda.precision import FLOAT32, KERNEL_TYPES, SINGLE_TYPES, in_double
from sketchls._backends.cuda.tiling import PANEL_COLUMNS, Tiling, ceil_div, tiling
from sketchls._backends.sums import compensated_sum
from sketchls._common import Array, DType, Host, split

_SINGLE_RANGE = 2.0**30
"""If the norms of A's columns, the weights and the norms of B's columns are all within this factor of 1, then no
product that matters to a pass can overflow or underflow a float32."""

_relaxed: ContextVar[object] = ContextVar("relaxed", default=None)
"""The back end whose passes may use single precision, if any. Solves on several threads can share a back end."""


class GradientPasses(CudaAlgebra):
    fused_columns = model.FUSED_COLUMNS

    @contextmanager
    def relaxed_passes(self, u: float, column_norms: Host, s: Array | None) -> Iterator[None]:
        """Let float32 data have float32 arithmetic, which on most cards is 32 or 64 times as fast as float64."""
        is_single_result = u >= self.roundoff(FLOAT32)
        use_single = is_single_result and _in_single_range(column_norms) and self._weights_in_single_range(s)
        token = _relaxed.set(self if use_single else None)
        try:
            yield
        finally:
            _relaxed.reset(token)

    def _weights_in_single_range(self, s: Array | None) -> bool:
        """Return whether all are. A weight near zero could hide a row whose products overflow."""
        return s is None or _in_single_range(self.fetch(self.xp.min(s), self.xp.max(s)))

    def _term_type(self, A: Array) -> DType:
        """Return the type in which A's entries are multiplied."""
        if A.dtype in SINGLE_TYPES and _relaxed.get() is self:
            return A.dtype
        return in_double(A.dtype)

    def gradient(self, A: Array, s: Array | None, X: Array, B: Array | None) -> tuple[Array, Array]:
        packed = self.packed_gradient(A, s, X, B)
        return packed[:-1], packed[-1].real

    def gradient_and_residual(self, A: Array, s: Array | None, X: Array, B: Array | None) -> tuple[Array, Array]:
        R = self._empty_residual(A, X)
        return self.packed_gradient(A, s, X, B, R)[:-1], R

    def residual(self, A: Array, s: Array | None, X: Array, B: Array | None) -> Array:
        if self._suits_kernel(A, X):
            # The kernel copies nothing of A, which is worth its idle second product.
            return self.gradient_and_residual(A, s, X, B)[1]
        R = self._empty_residual(A, X)
        for rows in self.spans(len(A), max(X.shape)):
            R[rows] = self._block_residual(self._terms(A[rows]), rows_of(s, rows), X, rows_of(B, rows))
        return R

    def packed_gradient(self, A: Array, s: Array | None, X: Array, B: Array | None, R: Array | None = None) -> Array:
        """Return Aᴴ(B − AX) above a row of the squared norms of B − AX, as one C-contiguous (n + 1)×k array.

        An m×k array R, which shares no memory with another argument, receives B − AX.
        """
        if not self._suits_kernel(A, X):
            return self._by_products(A, s, X, B, R)
        if not self._tiling(A, X).fits:
            return self._by_panels(A, s, X, B, R)
        return self._by_kernel(A, s, X, B, R)

    def _empty_residual(self, A: Array, X: Array) -> Array:
        return self.cupy.empty((A.shape[0], X.shape[1]), X.dtype)

    # Few right-hand sides

    def _suits_kernel(self, A: Array, X: Array) -> bool:
        return A.dtype in KERNEL_TYPES and A.size > 0 and 0 < X.shape[1] <= self.fused_columns

    def _tiling(self, A: Array, X: Array) -> Tiling:
        n, k = X.shape
        return tiling(A.dtype, self._term_type(A), n, k, geometry.is_column_major(A))

    def _by_kernel(self, A: Array, s: Array | None, X: Array, B: Array | None, R: Array | None) -> Array:
        """Return the `packed_gradient`, from one launch that sweeps over A and one that adds up the blocks' shares."""
        n, k = X.shape
        tile = self._tiling(A, X)
        # Only a fresh residual needs it. In single precision it costs no time, and one kernel can then serve for all.
        compensated = B is not None or tile.term in SINGLE_TYPES
        kernel = geometry.gradient(A.shape, k, tile, self.attributes, compensated=compensated)
        if not proof.trusts(self.cupy, kernel, trials.gradient, tile, n, compensated):
            return self._by_products(A, s, X, B, R)
        partial = self.cupy.empty(kernel.shapes["partial"], X.dtype)
        kernel.launch(self.cupy, A, s, X, B, R, partial)
        return self.sum_of_rows(partial).reshape(n + 1, k)

    def _by_panels(self, A: Array, s: Array | None, X: Array, B: Array | None, R: Array | None) -> Array:
        """Return the `packed_gradient` for rows that are too long for a block. All panels but one are read twice."""
        n = A.shape[1]
        width = ceil_div(n, ceil_div(n, PANEL_COLUMNS))  # Panels of one width share a compiled kernel.
        *first_panels, last = split(n, width)
        for panel in first_panels:
            B = self.residual(A[:, panel], s, X[panel], B)
        if R is None:
            R = self._empty_residual(A, X)
        last_part = self._by_kernel(A[:, last], s, X[last], B, R)

        origin = self.zeros(X.shape, X.dtype)
        parts = [self._by_kernel(A[:, panel], s, origin[panel], R, None)[:-1] for panel in first_panels]
        return self.cupy.ascontiguousarray(self.xp.concat([*parts, last_part]))

    # Many right-hand sides, a type that the kernel does not read, or a kernel that has failed its proof

    def _by_products(self, A: Array, s: Array | None, X: Array, B: Array | None, R: Array | None) -> Array:
        """Return the `packed_gradient`. No temporary is larger than a block, however many columns X has."""
        n, k = X.shape
        if not (len(A) and k):
            return self.zeros((n + 1, k), X.dtype)
        X = self.cast(X, self._term_type(A))
        # A fresh residual needs compensated sums. cuBLAS's long chains serve the other products, but only in double.
        needs_short_chains = B is not None or X.dtype in SINGLE_TYPES

        def part(rows: slice) -> Array:
            block = self._terms(A[rows])
            weights = rows_of(s, rows)
            residual = self._block_residual(block, weights, X, rows_of(B, rows))
            if R is not None:
                R[rows] = residual
            weighted = self.cast(_weighted(residual, weights), block.dtype)
            packed = self.cupy.empty((n + 1, k), residual.dtype)
            if needs_short_chains and n:
                packed[:-1] = self.chained_adjoint_product(block, weighted, compensated=B is not None)
            else:
                packed[:-1] = self.adjoint_product(block, weighted)
            packed[-1] = self.squares(residual)
            return packed

        return compensated_sum(map(part, self.spans(len(A), max(n, k))))

    def _terms(self, rows: Array) -> Array:
        """Return some rows of A in the type for their products. They are copied only if they have another."""
        return self.cast(rows, self._term_type(rows))

    def _block_residual(self, block: Array, s: Array | None, X: Array, B: Array | None) -> Array:
        """Return B − diag(s)·block·X in double precision. The product is formed in the block's type."""
        product = self.product(block, self.cast(X, block.dtype))
        product = _weighted(self.cast(product, in_double(block.dtype)), s)
        return -product if B is None else B - product


def _in_single_range(values: Host) -> bool:
    return bool(values.min() > 1 / _SINGLE_RANGE and values.max() < _SINGLE_RANGE)


def _weighted(M: Array, s: Array | None) -> Array:
    return M if s is None else M * s[:, None]
