"""The CUDA back end, and its passes that reduce a dense matrix to a sketch or a Gram matrix."""

from dataclasses import replace

from sketchls._backends.cuda import geometry, model, proof, trials
from sketchls._backends.cuda.device import rows_of
from sketchls._backends.cuda.division import DivisionPass
from sketchls._backends.cuda.gradient import GradientPasses
from sketchls._backends.cuda.members import MemberFits
from sketchls._backends.cuda.precision import KERNEL_TYPES, in_single
from sketchls._backends.cuda.sparse import SparsePasses
from sketchls._backends.pattern import SignPattern
from sketchls._common import Array

_BLAS_ELEMENTS = 2**31 - 1  # the largest matrix for cuBLAS's 32-bit interface


class CudaBackend(GradientPasses, SparsePasses, DivisionPass, MemberFits):
    """Queues its work on the device's current stream. Only `to_host`, `cholesky` and `singular_values` wait for it,
    and the conversion of a sparse matrix, and a kernel's first use, when it proves itself.

    Every method must be called within `context()`, which makes the device current.
    """

    sums_exactly = False
    sketch_by_cholesky = False
    hosted_columns = model.HOSTED_COLUMNS

    def sparse_sign(self, A: Array, s: Array | None, S: SignPattern) -> Array:
        SA = self.zeros((S.size, A.shape[1]), self.working(A.dtype))
        if A.dtype in KERNEL_TYPES:
            self._add_sketch(SA, A, s, S)
            return SA
        for rows in self.spans(*A.shape):
            self._add_sketch(SA, self.block(A, s, rows), None, replace(S, offset=S.offset + rows.start))
        return SA

    def _add_sketch(self, SA: Array, A: Array, s: Array | None, S: SignPattern) -> None:
        kernel = geometry.sparse_sign(A, S.size)
        if proof.trusts(self.cupy, kernel, trials.sparse_sign, A.dtype):
            kernel.launch(self.cupy, A, s, S, SA)
        else:
            SA += super().sparse_sign(A, s, S)

    def normal_equations(self, A: Array, s: Array | None, B: Array) -> tuple[Array, Array]:
        n = A.shape[1]
        k = B.shape[1]
        G = H = None
        for rows in self._gram_spans(A, s, B):
            block = self.block(A, s, rows)
            G = _added(G, self.half_gram(block))
            if k > self.fused_columns:
                H = _added(H, self.adjoint_product(block, B[rows]))
        if H is None:  # For so few columns, cuBLAS is far slower than a read of A.
            H = self.gradient(A, s, self.zeros((n, k), B.dtype), B)[0]
        return self.mirrored(G), H

    def _gram_spans(self, A: Array, s: Array | None, B: Array) -> list[slice]:
        """Return the blocks of a Gram matrix's sum: just one, if cuBLAS can read A as it lies."""
        m, n = A.shape
        k = B.shape[1]
        is_contiguous = A.flags.c_contiguous or A.flags.f_contiguous
        is_ready = is_contiguous and s is None and A.dtype == B.dtype
        if is_ready and m <= self.block_rows and A.size <= _BLAS_ELEMENTS and k <= self.fused_columns:
            return [slice(0, m)]
        return self.spans(m, max(n, k), at_least=n) or [slice(0, 0)]

    def single_normal_equations(self, A: Array, s: Array | None, B: Array) -> tuple[Array, Array]:
        """Return AᴴA and AᴴB from products in single precision. Short chains leave errors of about 2u/√m.

        That is so small that the columns are not centred. Nor are they scaled, so a square may leave float32's range.
        """
        m, n = A.shape
        single = in_single(A.dtype)
        is_ready = s is None and A.dtype == single
        copied_columns = B.shape[1] if is_ready else max(n, B.shape[1])
        G = H = None
        for rows in self.spans(m, copied_columns, at_least=n):
            block = A[rows] if is_ready else self._single_block(A, s, rows)
            G = _added(G, self.chained_half_gram(block))
            H = _added(H, self.chained_adjoint_product(block, self.cast(B[rows], single)))
        return self.mirrored(G), H

    def _single_block(self, A: Array, s: Array | None, rows: slice) -> Array:
        """Return some rows of diag(s)·A in single precision."""
        block = A[rows] if A.dtype in KERNEL_TYPES else self.block(A, None, rows)
        return self.converted(block, in_single(A.dtype), rows_of(s, rows))


def _added(total: Array | None, term: Array) -> Array:
    """Return total + term, in the memory of the first term."""
    if total is None:
        return term
    total += term
    return total
