"""The passes over a CSR matrix, by csr.cu. None calls a method of A, since several sum its duplicates in place."""

from typing import Any

from sketchls._backends.cuda import formats, geometry, proof, trials
from sketchls._backends.cuda.device import CudaDevice, rows_of
from sketchls._backends.pattern import SignPattern
from sketchls._common import Array, split

_TERMS_FOR_A_COPY = 64
"""Atomic additions to one address take turns, so AᴴR is summed in copies: one for so many terms of its mean entry."""
_WITHOUT_KERNELS = (
    "A sparse matrix cannot be solved without it. Pass cupyx.scipy.sparse.linalg.aslinearoperator(A), which uses "
    "cuSPARSE, or solve on the CPU."
)


class SparsePasses(CudaDevice):
    def csr(self, A: Any) -> Any:
        """Return any CuPy sparse matrix as a CSR matrix of a floating type: A itself, if it is one."""
        return formats.floating_csr(self, A)

    def sparse_transpose(self, A: Any) -> Any:
        """Return the transpose of any CuPy sparse matrix, on the same memory where that is possible."""
        return formats.transposed(self, A)

    def csr_block(self, A: Any, s: Array | None, rows: slice) -> Array:
        """Return some rows of diag(s)·A, dense."""
        start, stop, _ = rows.indices(A.shape[0])
        M = self.zeros((stop - start, A.shape[1]), self.working(A.dtype))
        self._launch("csr_block", A, s, slice(start, stop), (M,), M=M.shape)
        return M

    def csr_sparse_sign(self, A: Any, s: Array | None, S: SignPattern) -> Array:
        """Return SA."""
        SA = self.zeros((S.size, A.shape[1]), self.working(A.dtype))
        self._launch("csr_sparse_sign", A, s, _all_rows(A), (S, SA), SA=SA.shape)
        return SA

    def csr_residual(self, A: Any, s: Array | None, X: Array, B: Array | None) -> Array:
        """Return B − AX."""
        return self._residual_rows(A, s, X, B, _all_rows(A))

    def csr_gradient(self, A: Any, s: Array | None, X: Array, B: Array | None) -> tuple[Array, Array]:
        """Return Aᴴ(B − AX), and the squared norm of each column of B − AX. The residual is held a block at a time."""
        n, k = X.shape
        sums = self._zero_sums(A, k, X.dtype, compensated=B is not None)
        squares = None
        for rows in split(A.shape[0], self.block_elements // max(k, 1) + 1) or [_all_rows(A)]:
            R = self._residual_rows(A, s, X, B, rows)
            self._add_adjoint_product(sums, A, s, R, rows)
            squares = self.squares(R) if squares is None else squares + self.squares(R)
        return self._total(sums, n, k), squares

    def csr_normal_equations(self, A: Any, s: Array | None, B: Array) -> tuple[Array, Array]:
        """Return AᴴA and AᴴB."""
        n = A.shape[1]
        k = B.shape[1]
        G = self.zeros((n, n), self.working(A.dtype))
        self._launch("csr_gram", A, s, _all_rows(A), (G,), G=G.shape)
        sums = self._zero_sums(A, k, B.dtype, compensated=False)
        self._add_adjoint_product(sums, A, s, B, _all_rows(A))
        return G, self._total(sums, n, k)

    def _residual_rows(self, A: Any, s: Array | None, X: Array, B: Array | None, rows: slice) -> Array:
        """Return some rows of B − AX."""
        k = X.shape[1]
        R = self.cupy.empty((rows.stop - rows.start, k), X.dtype)
        self._launch("csr_residual", A, s, rows, (X, rows_of(B, rows), R), X=(A.shape[1], k), B=R.shape, R=R.shape)
        return R

    def _zero_sums(self, A: Any, k: int, dtype: Any, *, compensated: bool) -> Array:
        """Return room for AᴴR: a layer of copies, each a row, and if `compensated` a layer for their rounding."""
        n = A.shape[1]
        layers = 2 if compensated else 1
        wanted = A.data.size // (_TERMS_FOR_A_COPY * max(n, 1))
        affordable = self.block_elements // max(layers * n * k, 1)
        copies = max(min(wanted, affordable), 1)
        return self.zeros((layers, copies, n * k), dtype)

    def _add_adjoint_product(self, sums: Array, A: Any, s: Array | None, R: Array, rows: slice) -> None:
        """Add these rows' part of AᴴR to the sums. R holds only those rows."""
        G = sums[0]
        lost = sums[1] if len(sums) == 2 else None
        shape_of_R = (rows.stop - rows.start, R.shape[1])
        self._launch("csr_adjoint", A, s, rows, (R, G, lost), R=shape_of_R, G=G.shape, lost=G.shape)

    def _total(self, sums: Array, n: int, k: int) -> Array:
        """Return the n×k matrix that the sums add up to."""
        layers, copies, _ = sums.shape
        return self.reduce_columns(sums.reshape(layers * copies, n * k), "Sum").reshape(n, k)

    def _launch(
        self, name: str, A: Any, s: Array | None, rows: slice, args: tuple[Any, ...], **shapes: tuple[int, ...]
    ) -> None:
        """Run a kernel of csr.cu on some rows of diag(s)·A. `shapes` are those that its other arrays must have."""
        part = (A.data, A.indices, A.indptr[rows.start : rows.stop + 1], rows_of(s, rows))
        kernel = geometry.csr(name, A, rows.stop - rows.start, shapes)
        proof.require(self.cupy, kernel, trials.csr, A.dtype, A.indices.dtype, remedy=_WITHOUT_KERNELS)
        kernel.launch(self.cupy, part, *args)


def _all_rows(A: Any) -> slice:
    return slice(0, A.shape[0])
