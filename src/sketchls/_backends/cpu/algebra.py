"""The device and the small algebra of the NumPy back end: its threads, and LAPACK.

Many of these methods do what the portable ones do, in fewer calls. That is much of the time of a small solve.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.linalg.lapack import dgesdd, zgesdd

from sketchls._backends.cpu import exact, householder, machine, rates, triangles, workers
from sketchls._backends.device import Rates, T
from sketchls._backends.exact import ExactGradient
from sketchls._backends.portable import Backend
from sketchls._common import DType, Host

_REAL = np.dtype(np.float64)
_COMPLEX = np.dtype(np.complex128)
_TINY_WORK = 2**19  # Below this much work BLAS starts no threads, and holding it would only cost time.
_ROW_WORK = 16  # Reading an entry counts as so many products.
_SERIAL_ORDER = 2048  # Beyond this order the solver's own n×n work needs BLAS's threads, and they are not held.
_SHARED_ENTRIES = 2**20  # The blocks of a smaller matrix are not worth starting threads for,
_SHARED_PRODUCTS = 2**24  # unless its Gram matrix has this many products.
_SHARED_STEP_ENTRIES = 2**18  # The caller starts on those at once, so a second thread is soon of use.
_FEW_ENTRIES = 4096  # With fewer, strided dot products are quicker than `einsum` is to set up.
_LARGE_RESULT = 16  # columns, and targets
_ROWS_FOR_LARGE_RESULT = 256
_FEW_COLUMNS = 64  # Python looks at so many numbers sooner than NumPy does.
_SAFE_NORM = 1e140  # Within this factor of 1, a norm has lost nothing to squares that overflow or underflow.
SYRK_LIMIT = 8192
"""The most columns for OpenBLAS 0.3.30's threaded syrk, which crashes at order 20,000."""


class CpuAlgebra(Backend):
    """All of `CpuBackend` that needs no compiler."""

    def __init__(self, threads: int | None, shape: tuple[int, int]) -> None:
        self.xp = np
        self.device = "cpu"
        self.real = _REAL
        self.complex = _COMPLEX
        self.fixed_threads = threads
        entries = shape[0] * shape[1]
        order = min(shape)
        self._is_tiny = entries * (order + _ROW_WORK) <= _TINY_WORK
        self._holds_blas = not self._is_tiny and order <= _SERIAL_ORDER
        self._shares_blocks = self._holds_blas and (entries > _SHARED_ENTRIES or entries * order > _SHARED_PRODUCTS)

    @property
    def threads(self) -> int:
        """Return how many threads a pass may use."""
        return self.fixed_threads or workers.thread_limit()

    @property
    def rates(self) -> Rates:
        return rates.nominal()

    # Running work

    def context(self) -> AbstractContextManager[Any]:
        if self._is_tiny:
            return np.errstate(all="ignore")
        return self._with_own_threads()

    @contextmanager
    def _with_own_threads(self) -> Iterator[None]:
        with np.errstate(all="ignore"), workers.kept_team():
            if self._holds_blas:
                with workers.one_blas_thread():
                    yield
            else:
                yield

    def callers_context(self) -> AbstractContextManager[Any]:
        return workers.callers_threads()

    def map(self, function: Callable[[slice], T], spans: list[slice]) -> Iterator[T]:
        if self._shares_blocks:
            return workers.parallel_map(function, spans, self.threads)
        return map(function, spans)

    def _threads_for(self, A: Host, B: Host) -> int:
        """Return how many threads may share the few long steps of a QR or an exact gradient."""
        return self.threads if self._holds_blas and A.size + B.size > _SHARED_STEP_ENTRIES else 1

    def free_memory(self) -> int | None:
        return machine.free_memory()

    # Types and moves

    def roundoff(self, dtype: DType) -> float:
        return 2.0**-53 if dtype == _REAL else super().roundoff(dtype)

    def itemsize(self, dtype: DType) -> int:
        return int(np.dtype(dtype).itemsize)

    def is_complex(self, dtype: DType) -> bool:
        return bool(dtype.kind == "c")

    def working(self, *dtypes: DType) -> DType:
        for dtype in dtypes:
            if dtype.kind == "c":
                return _COMPLEX
        return _REAL

    def floating(self, dtype: DType) -> DType:
        return np.promote_types(dtype, np.float32) if dtype.kind in "fc" else _REAL

    def from_host(self, x: Host) -> Host:
        return x.astype(self.working(x.dtype), copy=False) if x.dtype.kind in "fc" else x

    def to_host(self, x: Host) -> Host:
        return np.asarray(x)

    def fetch(self, *rows: Host) -> Host:
        return np.array(rows)

    def all_finite(self, x: Host) -> bool:
        return bool(np.isfinite(x).all())

    # Passes

    def _sum_spans(self, A: Host, k: int, at_least: int = 1) -> list[slice]:
        """With many columns and many targets, a short block would not repay adding its n×k result to the others."""
        is_result_large = min(A.shape[1], k) > _LARGE_RESULT
        return super()._sum_spans(A, k, max(at_least, _ROWS_FOR_LARGE_RESULT if is_result_large else 1))

    def exact_gradient(self, A: Host, s: Host | None, X: Host, B: Host) -> ExactGradient:
        if self.is_complex(X.dtype):
            return super().exact_gradient(A, s, X, B)
        return exact.gradient(self, A, s, X, B, self._threads_for(A, B))

    # Small dense algebra

    def conj(self, x: Host) -> Host:
        return x.conj()  # For a real array this is x itself.

    def adjoint(self, M: Host) -> Host:
        return M.conj().T

    def nonzero(self, x: Host) -> Any:
        return x + (x == 0)

    def squares(self, M: Host) -> Any:
        if M.size < _FEW_ENTRIES or M.shape[1] == 1:
            return np.vecdot(M.T, M.T).real
        return np.einsum("ij,ij->j", M.conj(), M).real

    def safe_norms(self, M: Host) -> Any:
        norms = self.norms(M)
        ends = norms if len(norms) < _FEW_COLUMNS else np.array([norms.min(), norms.max()])
        if all(1 / _SAFE_NORM < norm < _SAFE_NORM for norm in ends.tolist()):
            return norms
        return super().safe_norms(M)

    def product(self, M: Host, X: Host) -> Any:
        return M.dot(X) if M.shape[1] == 1 else M @ X  # matmul does not give an outer product to BLAS.

    def gram(self, M: Host) -> Any:
        if M.shape[1] <= SYRK_LIMIT:
            return M.conj().T @ M
        return M.conj().T.copy() @ M  # NumPy would recognise a view, and call syrk.

    def triangle(self, M: Host) -> Host:
        return self.triangle_of(M, M[:, :0])

    def triangle_of(self, M: Host, B: Host) -> Host:
        return householder.factor(M, B, self._threads_for(M, B))

    def merge_triangles(self, upper: Host, lower: Host, n: int) -> Any:
        if len(upper) < n or len(lower) < n:
            return super().merge_triangles(upper, lower, n)
        return householder.merge(upper, lower, n)

    def cholesky(self, G: Host) -> Host | None:
        if len(G) > triangles.UNTILED:
            return triangles.cholesky(G, self.threads)
        R, info = get_lapack_funcs("potrf", (G,))(G)
        return None if info else np.asarray(R)

    def solve_triangular(self, R: Host, B: Host, *, adjoint: bool = False) -> Host:
        if not B.size:
            return B
        if triangles.is_worth_sharing(R, B):
            return triangles.solve_by_tiles(R, B, adjoint, self.threads)
        return triangles.solve(R, B, adjoint)

    def divide_rows(self, M: Host, R: Host) -> Host:
        return triangles.divide_rows(M, R)

    def singular_values(self, M: Host) -> Any:
        _, values, _, info = (zgesdd if M.dtype.kind == "c" else dgesdd)(M, False)
        return super().singular_values(M) if info else values
