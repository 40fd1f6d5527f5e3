"""The pass of the running factor on a GPU: ten launches and one wait, unless some rows are heavy.

Every step writes where the next one reads, since joining or copying arrays would be a launch of its own.
"""

import numpy as np

from sketchls._backends.cuda import geometry, proof, trials
from sketchls._backends.cuda.algebra import CudaAlgebra
from sketchls._backends.cuda.launch import Kernel
from sketchls._backends.cuda.precision import FLOAT64, KERNEL_TYPES
from sketchls._backends.division import Batch, Divisor, Quotients, largest_ratio
from sketchls._common import Array, Host

_SHARES = 64  # The most blocks that share a column of E. The host adds up their results.
_IN_RANGE = 1e280  # A sum of squares within this factor of 1 has neither overflowed nor lost terms to underflow.


class DivisionPass(CudaAlgebra):
    def divide(self, batch: Batch, divisor: Divisor) -> Quotients:
        n, k = divisor.z.shape
        dtype = divisor.R.dtype
        Y = self.cupy.empty((batch.height, n), dtype)
        beside = self.cupy.empty((batch.height, k + 1), dtype, "F")  # E, and a flag for each heavy row
        E = beside[:, :k]
        flags = beside[:, k]

        A, B = (M if M.dtype in KERNEL_TYPES else self.cast(M, self.real) for M in (batch.A, batch.B))
        shift = None if batch.shift is None else self.cast(batch.shift, dtype)
        pack = geometry.pack(A, B, Y)
        reduction = geometry.reduce_columns(beside, "Squares", _SHARES * beside.shape[1])
        can_pack = proof.trusts(self.cupy, pack, trials.division, A.dtype, B.dtype, dtype)
        if not (can_pack and proof.trusts(self.cupy, reduction, trials.reduce_columns, dtype, "Squares")):
            return super().divide(batch, divisor)
        pack.launch(self.cupy, A, B, batch.scale, batch.target_scale, shift, batch.target_shift, Y, E)
        Y = self.trsm(divisor.R.T, Y.T, lower=True, overwrite_b=True).T
        if k:
            self.cupy.cublas.gemm("N", "N", Y, divisor.z, out=E, alpha=-1.0, beta=1.0)
        geometry.sieve(A, B, Y).launch(self.cupy, Y, E, flags)

        products = self._products(Y, E)
        growth, squares = self._report(products[:, :n], divisor.probes, beside, reduction)
        misfit = np.sqrt(squares[:k])
        if not np.all((squares[:k] > 1 / _IN_RANGE) & (squares[:k] < _IN_RANGE)):
            misfit = self.to_host(self.safe_norms(E))
        heavy = np.flatnonzero(self.to_host(flags)) if squares[k] else np.zeros(0, int)
        return Quotients(products, growth, misfit, heavy)

    def _products(self, Y: Array, E: Array) -> Array:
        """Return [YᴴY YᴴE], column-major."""
        n = Y.shape[1]
        products = self.cupy.empty((n, n + E.shape[1]), Y.dtype, "F")
        G = products[:, :n]
        H = products[:, n:]
        blas = self.cupy.cublas
        if Y.dtype.kind == "c":
            adjoint = self.adjoint(Y)  # cuBLAS cannot conjugate a row-major matrix without transposing it.
            blas.gemm("N", "N", adjoint, Y, out=G)
        elif self.card.is_filled_by_syrk(n):
            adjoint = Y.T
            self.mirrored(blas.syrk("T", Y, out=G.T))
        else:
            adjoint = Y.T
            blas.gemm("N", "N", adjoint, Y, out=G)
        if H.size:
            blas.gemm("N", "N", adjoint, E, out=H)
        return products

    def _report(self, G: Array, probes: Array, beside: Array, reduction: Kernel) -> tuple[float, Host]:
        """Return an estimate of ‖G‖₂, and the squared norm of each column of `beside`. One download brings both."""
        shares, width = reduction.shapes["totals"]
        words = probes.nbytes // FLOAT64.itemsize
        report = self.cupy.empty(2 * words + shares * width, FLOAT64)

        once, twice = report[: 2 * words].view(probes.dtype).reshape(2, *probes.shape)
        self.cupy.cublas.gemm("N", "N", G, probes, out=once)
        self.cupy.cublas.gemm("N", "N", G, once, out=twice)
        reduction.launch(self.cupy, beside, report[2 * words :].reshape(shares, width))

        on_host = self.to_host(report)
        growth = largest_ratio(*on_host[: 2 * words].view(probes.dtype).reshape(2, *probes.shape))
        return growth, on_host[2 * words :].reshape(shares, width).sum(axis=0)
