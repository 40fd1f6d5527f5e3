"""The back end for NumPy arrays. It gives a large A to the compiled kernels, and a small one to NumPy and SciPy."""

from dataclasses import replace
from typing import Any

import numpy as np

from sketchls._backends.cpu import compiler, division, householder, rates
from sketchls._backends.cpu.algebra import CpuAlgebra
from sketchls._backends.cpu.interrupts import deferred_interrupt
from sketchls._backends.cpu.members import fit_members
from sketchls._backends.device import Rates
from sketchls._backends.division import Batch, Divisor, Quotients
from sketchls._backends.exact import ExactGradient
from sketchls._backends.members import Fits, Members, Rules
from sketchls._backends.pattern import SignPattern
from sketchls._common import Host

SMALL = 2**18
"""Up to this many entries an array is in cache, and BLAS is as quick as a kernel."""
PATIENCE = 1.0
"""A problem that `numpy.linalg.lstsq` would finish in these seconds goes to BLAS too, and waits for no compiler."""
_COST_OF_EXACT_SUMS = 8  # In NumPy they take as long as this many ordinary gradients.
_MANY_VECTORS = 32  # With more, six of BLAS's products make exact sums sooner than the kernel does.
_MANY_TARGETS = 2  # With this many for each column, forming Q costs less than the work on them that it saves.
_FREE_VECTORS = 2  # With so few, a whole gradient takes no longer than reading A, and so serves for a residual.

# The seconds that `numpy.linalg.lstsq` takes for each unit of mn, mn² and n³
_LSTSQ_COPY = 2e-8
_LSTSQ_QR = 8e-11
_LSTSQ_SVD = 2e-10


class CpuBackend(CpuAlgebra):
    gram_rows = 1024  # BLAS is slow on the short columns of a column-major block.

    def __init__(self, threads: int | None = None, shape: tuple[int, int] = (0, 0)) -> None:
        """The arrays at hand are parts of a problem of this `shape`. By default `threads` follows BLAS's limit."""
        super().__init__(threads, shape)
        self._is_large = _worth_compiling(shape)

    def _compiles(self, A: Host, passes: int = 1) -> bool:
        """Return whether work that reads A so many times goes to the kernels."""
        if A.size * passes <= SMALL:
            return False
        return (self._is_large or _worth_compiling(A.shape)) and compiler.is_available()

    def rates_for(self, A: Host) -> Rates:
        adjust = rates.with_kernels if self._compiles(A) else rates.without_kernels
        return adjust(self.rates, A)

    def gram(self, M: Host) -> Any:
        if M.dtype.char not in "dD" or not self._compiles(M):
            return super().gram(M)
        return self.normal_equations(M, None, M[:, :0])[0]

    def reflects(self, n: int, k: int) -> bool:
        return k > _MANY_TARGETS * n or (householder.is_narrow(n, k) and not self._is_large)

    def triangle_of(self, M: Host, B: Host) -> Host:
        if M.size <= householder.LARGE or not self._compiles(M, passes=M.shape[1]):
            return super().triangle_of(M, B)
        from sketchls._backends.cpu import compiled

        if not compiled.should_flush(M, None):
            return super().triangle_of(M, B)
        return householder.factor(M, B, self._threads_for(M, B), compiled.call_flushing)

    def residual(self, A: Host, s: Host | None, X: Host, B: Host | None) -> Any:
        if not self._compiles(A) or X.shape[1] > _FREE_VECTORS:
            return super().residual(A, s, X, B)
        return self.gradient_and_residual(A, s, X, B)[1]

    def gradient(self, A: Host, s: Host | None, X: Host, B: Host | None) -> tuple[Host, Host]:
        if not self._compiles(A, passes=X.shape[1]):
            return super().gradient(A, s, X, B)
        from sketchls._backends.cpu import compiled

        return compiled.gradient(A, s, X, B, None, self.threads)

    def exact_gradient(self, A: Host, s: Host | None, X: Host, B: Host) -> ExactGradient:
        suits_products = X.shape[1] > _MANY_VECTORS and not self.is_complex(X.dtype)
        if suits_products or not self._compiles(A, passes=_COST_OF_EXACT_SUMS * X.shape[1]):
            return super().exact_gradient(A, s, X, B)
        from sketchls._backends.cpu import compiled

        return compiled.exact_gradient(A, s, X, B, self.threads)

    def gradient_and_residual(self, A: Host, s: Host | None, X: Host, B: Host | None) -> tuple[Host, Host]:
        if not self._compiles(A, passes=X.shape[1]):
            return super().gradient_and_residual(A, s, X, B)
        from sketchls._backends.cpu import compiled

        R = np.empty((len(A), X.shape[1]), X.dtype)
        G, _ = compiled.gradient(A, s, X, B, R, self.threads)
        return G, R

    def normal_equations(self, A: Host, s: Host | None, B: Host) -> tuple[Host, Host]:
        if not self._compiles(A):
            return super().normal_equations(A, s, B)
        from sketchls._backends.cpu import compiled

        return compiled.normal_equations(A, s, B, self.threads)

    def divide(self, batch: Batch, divisor: Divisor) -> Quotients:
        return division.divide(self, batch, divisor, may_compile=self._compiles(batch.A, passes=batch.unknowns))

    def single_gram(self, A: Host, s: Host | None, B: Host, factor: Host, shift: Host) -> Any:
        if self.is_complex(A.dtype) or not compiler.is_available():
            return super().single_gram(A, s, B, factor, shift)
        from sketchls._backends.cpu import compiled

        return compiled.single_gram(A, s, B, factor, shift, self.threads)

    def fit_members(self, members: Members, rules: Rules, which: Host | None, fits: Fits) -> None:
        fit_members(members, rules, which, fits, self.threads)

    def sparse_sign(self, A: Host, s: Host | None, S: SignPattern) -> Host:
        if not self._compiles(A, passes=S.nnz):
            return self._sparse_sign_by_scipy(A, s, S)
        from sketchls._backends.cpu import compiled

        return compiled.sparse_sign(A, s, S, self.threads)

    def _sparse_sign_by_scipy(self, A: Host, s: Host | None, S: SignPattern) -> Host:
        m, n = A.shape
        SA = np.zeros((S.size, n), self.working(A.dtype))
        for rows in self.spans(m, n, at_least=S.size):
            columns = explicit(replace(S, offset=S.offset + rows.start), rows.stop - rows.start)
            SA += columns @ self.block(A, s, rows)
        return SA


def _worth_compiling(shape: tuple[int, ...]) -> bool:
    n, m = sorted(shape)
    return m * n * (_LSTSQ_COPY + _LSTSQ_QR * n) + _LSTSQ_SVD * n**3 > PATIENCE


def explicit(S: SignPattern, m: int) -> Any:
    """Return the m columns of S that meet a small array, as a SciPy matrix."""
    with deferred_interrupt():
        from scipy.sparse import csc_array

    rows, values = S.entries(0, m)
    starts = np.arange(m + 1) * S.nnz
    return csc_array((values.ravel(), rows.ravel(), starts), shape=(S.size, m))
