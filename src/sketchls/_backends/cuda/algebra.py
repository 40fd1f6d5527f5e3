"""Small dense algebra on the device, by cuBLAS and cuSOLVER.

cuBLAS takes column-major matrices. A row-major one is passed as its transpose, so that it need not be copied.
"""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from sketchls._backends.cuda import geometry, proof, trials
from sketchls._backends.cuda.device import CudaDevice
from sketchls._backends.cuda.precision import SINGLE_TYPES, in_double
from sketchls._common import Array, Host, split


class CudaAlgebra(CudaDevice):
    qr_elements = 2**31 - 1
    """The largest matrix for cuSOLVER's 32-bit interface."""
    trsm_columns = 8 * 65_535
    """The most right-hand sides in one call. Before CUDA 12.1, more broke the batched twin of cuBLAS's solver."""

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self.cupyx = import_module("cupyx")

    def gram(self, M: Array) -> Array:
        return self.mirrored(self.half_gram(M))

    def half_gram(self, M: Array) -> Array:
        """Return MᴴM in M's type, which is floating. If M is real, anything may lie below the diagonal, even NaN.

        For a contiguous M this is one call of cuBLAS, and no copy.
        """
        n = M.shape[1]
        if M.size == 0:
            return self.zeros((n, n), M.dtype)
        if not (M.flags.f_contiguous or M.flags.c_contiguous):
            M = self.cupy.ascontiguousarray(M)

        blas = self.cupy.cublas
        is_real = M.dtype.kind == "f"
        if is_real and self.card.is_filled_by_syrk(n):  # CuPy has no binding for herk.
            order = "F" if M.flags.f_contiguous else "C"  # CuPy would copy an M whose order is not the result's.
            with suppress(RuntimeError):  # cuBLAS's errors. If the cause is not syrk's own, gemm reports it.
                return blas.syrk("T", M, out=self.cupy.empty((n, n), M.dtype, order))
        adjoint = "T" if is_real else "H"
        if M.flags.f_contiguous:
            return blas.gemm(adjoint, "N", M, M)
        return blas.gemm("N", adjoint, M.T, M.T).T

    def mirrored(self, G: Array) -> Array:
        """Return G, a `half_gram` or a sum of them, with its lower triangle filled in."""
        if G.dtype.kind != "f":
            return G
        kernel = geometry.mirror(G)
        if proof.trusts(self.cupy, kernel, trials.mirror, G.dtype):
            kernel.launch(self.cupy, G)
        else:
            G[...] = self.xp.triu(G) + self.xp.triu(G, k=1).T
        return G

    def product(self, M: Array, X: Array) -> Array:
        if M.dtype in SINGLE_TYPES and X.dtype == M.dtype and M.size and X.size:
            # If CUPY_TF32 is set, `@` rounds float32 operands to 11 bits, and gemm does not.
            return self.cupy.cublas.gemm("N", "N", X.T, M.T).T
        return M @ X

    def adjoint_product(self, M: Array, B: Array) -> Array:
        """Return MᴴB, by cuBLAS's own sums."""
        # As (BᴴM)ᴴ, since conjugating a complex M would copy it.
        return self.adjoint(self.adjoint(B) @ M)

    def chained_adjoint_product(self, M: Array, B: Array, *, compensated: bool = False) -> Array:
        """Return MᴴB in double precision, from short sums in the type of M and B. Neither is empty."""
        return self._chained_product(M, B, compensated=compensated, upper_only=False)

    def chained_half_gram(self, M: Array) -> Array:
        """Return a `half_gram` in the same way."""
        return self._chained_product(M, M, compensated=False, upper_only=M.dtype.kind == "f")

    def _chained_product(self, M: Array, B: Array, *, compensated: bool, upper_only: bool) -> Array:
        k = B.shape[1]
        wide = in_double(M.dtype)
        kernel = geometry.adjoint_product(M, k, self.attributes, compensated=compensated, upper_only=upper_only)
        if not proof.trusts(self.cupy, kernel, trials.adjoint_product, M.dtype, k, compensated, upper_only):
            return super().gradient(M, None, self.zeros((M.shape[1], k), wide), B)[0]  # The residual of zero is B.
        partial = self.cupy.empty(kernel.shapes["partial"], wide)
        kernel.launch(self.cupy, M, B, partial)
        total = partial[0] if len(partial) == 1 else self.sum_of_rows(partial)
        return total.reshape(M.shape[1], k)

    def triangle(self, M: Array) -> Array:
        m, n = M.shape
        if M.size > self.qr_elements and m > 2 * n:
            upper = self.triangle(M[: m // 2])
            lower = self.triangle(M[m // 2 :])
            M = self.xp.concat([upper, lower])
        R = self.cupy.linalg.qr(M, mode="r")
        return R.copy(order="F")  # CuPy's R is a view, which would keep its whole copy of M alive.

    def cholesky(self, G: Array) -> Array | None:
        # By default CuPy ignores a breakdown. A CUSOLVERError says nothing about G, and is not caught.
        try:
            with self.cupyx.errstate(linalg="raise"):
                R = self.adjoint(self.cupy.linalg.cholesky(G))
        except np.linalg.LinAlgError:
            return None
        return R if self.all_finite(R) else None

    def singular_values(self, M: Array) -> Host:
        try:
            with self.cupyx.errstate(linalg="raise"):  # By default CuPy returns values that did not converge.
                return super().singular_values(M)
        except np.linalg.LinAlgError:
            return np.linalg.svdvals(self.to_host(M))

    def solve_triangular(self, R: Array, B: Array, *, adjoint: bool = False) -> Array:
        if B.size == 0:
            return B
        solve = self.trsm
        if R.flags.f_contiguous:
            return solve(R, B, trans="C" if adjoint else "N")
        # CuPy would copy a row-major R on every call, but its transpose is a column-major lower triangle.
        if adjoint:
            return self.conj(solve(R.T, self.conj(B), lower=True))
        return solve(R.T, B, trans="T", lower=True)

    def trsm(self, T: Array, B: Array, *, overwrite_b: bool = False, **options: Any) -> Array:
        """Return CuPy's `solve_triangular`, for any number of right-hand sides."""
        solve = self.cupyx.scipy.linalg.solve_triangular
        if B.shape[1] <= self.trsm_columns:
            return solve(T, B, overwrite_b=overwrite_b, **options)
        X = self.cupy.array(B, T.dtype, order="F", copy=None if overwrite_b else True)
        for span in split(X.shape[1], self.trsm_columns):
            solve(T, X[:, span], overwrite_b=True, **options)  # These columns are contiguous, so it works in place.
        return X
