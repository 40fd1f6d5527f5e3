"""A sparse matrix of SciPy or CuPy."""

import math
from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, Host, cached, split
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import Columns
from sketchls._matrices.costs import Costs, dense_costs
from sketchls._matrices.dense import Local, runs, stacked
from sketchls._matrices.passes import Entry
from sketchls._matrices.whole import Whole
from sketchls._sketches import SignPattern

_UPDATE_BYTES = 12  # An update at a scattered address takes about as long as streaming this much.
_INDEX_BYTES = 4
_NORM_ROWS = 2**16  # The rows whose entries are copied at a time, to square them.
_MEASURED_ROWS = 4096  # The lengths of this many rows give the cost of a Gram matrix closely enough.


class CsrPasses(Protocol):
    """What a back end adds for sparse matrices. Each pass has the contract of its dense twin."""

    def csr(self, A: Any) -> Any: ...
    def sparse_transpose(self, A: Any) -> Any: ...
    def csr_block(self, A: Any, s: Array | None, rows: slice) -> Array: ...
    def csr_residual(self, A: Any, s: Array | None, X: Array, B: Array | None) -> Array: ...
    def csr_gradient(self, A: Any, s: Array | None, X: Array, B: Array | None) -> tuple[Array, Array]: ...
    def csr_normal_equations(self, A: Any, s: Array | None, B: Array) -> tuple[Array, Array]: ...
    def csr_sparse_sign(self, A: Any, s: Array | None, S: SignPattern) -> Array: ...


class _Formats:
    """The caller's matrix, and its CSR form. That is made on first use, and all weighted views share it."""

    def __init__(self, passes: CsrPasses, given: Any) -> None:
        self._passes = passes
        self.given = given

    @cached
    def csr(self) -> Any:
        return self._passes.csr(self.given)


class Sparse(Whole):
    """Passes run on CSR. Another format is converted on first use, so a wide CSC matrix never is."""

    def __init__(self, backend: Backend, matrix: Any, columns: Columns) -> None:
        m, n = map(int, matrix.shape)
        super().__init__(Local(backend, m), (m, n), backend.floating(matrix.dtype), columns)
        self._passes = cast(CsrPasses, backend)
        self._formats = _Formats(self._passes, matrix)
        self.most_rows = backend.block_elements * m // max(self.stored, 1) + 1  # SciPy copies the rows that are cut.

    @classmethod
    def checked(cls, backend: Backend, matrix: Any, columns: Columns, name: str) -> "Sparse":
        """Return the caller's matrix as a `Matrix`. Kernels trust the index arrays, but a caller can fill those."""
        with backend.context():
            if matrix.format not in ("csr", "csc", "bsr", "coo"):
                matrix = matrix.tocsr()
            if flaw := _flaw(backend, matrix):
                raise ValueError(f"{name} is a malformed {matrix.format.upper()} matrix: {flaw}. Build it again.")
        return cls(backend, matrix, columns)

    @property
    def stored(self) -> int:
        return int(self._formats.given.nnz)

    @property
    def csr(self) -> Any:
        """The entries in CSR form, without the `row_scale`."""
        return self._formats.csr

    def costs(self, k: int) -> Costs:
        backend = self.backend
        rates = backend.rates
        parts_in_entry = 2 if backend.is_complex(self.dtype) else 1
        update = parts_in_entry * _UPDATE_BYTES / rates.read
        sweep = 2 * (self.stored + self.shape[0]) * update  # A vector goes through A and back.
        return replace(
            dense_costs(self, k),  # A QR sees dense blocks.
            gradient=rates.latency + k * sweep,
            sketch=lambda nnz: 2 * nnz * sweep,
            gram=(k + 1) * sweep + self._pairs * update,
            sketch_bytes=self.stored * (backend.itemsize(self.dtype) + _INDEX_BYTES),
            column_norms=2 * sweep if backend.xp is np else math.inf,
        )

    def _transpose(self, columns: Columns) -> Matrix:
        with self.backend.context():
            return Sparse(self.backend, self._passes.sparse_transpose(self._formats.given), columns)

    def emptied(self, is_absent: Array) -> Matrix:
        """Return the matrix with zeros for the entries of these rows. That copies the values, and not their indices."""
        A = self.csr
        xp = self.backend.xp
        rows = xp.searchsorted(A.indptr, xp.arange(A.nnz), side="right") - 1
        values = xp.where(is_absent[rows], self.backend.zeros((), A.dtype), A.data[: A.nnz])
        return Sparse(self.backend, type(A)((values, A.indices[: A.nnz], A.indptr), shape=A.shape), self.columns)

    def cut(self, rows: slice) -> Matrix:
        """The rows must be consecutive."""
        start, stop, _ = rows.indices(self.shape[0])
        if stop - start == self.shape[0]:
            return self
        A = self.csr
        starts = A.indptr[start : stop + 1]
        first, last = self.backend.to_host(starts[:: max(stop - start, 1)])[[0, -1]].tolist()
        arrays = A.data[first:last], A.indices[first:last], starts - first
        part = Sparse(self.backend, type(A)(arrays, shape=(stop - start, self.shape[1])), self.columns)
        return part if self.row_scale is None else part.weighted(self.row_scale[rows])

    def rows(self, rows: slice) -> Array:
        return self._passes.csr_block(self.csr, self.row_scale, rows)

    def sampled(self, count: int) -> Matrix:
        return stacked([self.cut(rows) for rows in runs(self.shape[0], count)])

    def column_norms(self) -> Host:
        """Repeated entries count apart, and squares must be in range. That is enough for scaling."""
        if self.backend.xp is not np:
            return super().column_norms()
        A = self.csr
        m, n = self.shape
        squares = np.zeros(n)
        for rows in split(m, _NORM_ROWS):
            starts = A.indptr[rows.start : rows.stop + 1]
            entries = slice(starts[0], starts[-1])
            sizes = abs(A.data[entries]).astype(float, copy=False)
            if self.row_scale is not None:
                sizes *= np.repeat(self.row_scale[rows], np.diff(starts))
            squares += np.bincount(A.indices[entries], sizes * sizes, n)
        return np.sqrt(squares)

    def find_nonfinite(self) -> Entry | None:
        A = self.csr
        xp = self.backend.xp
        to_host = self.backend.to_host
        finite = xp.isfinite(A.data[: A.nnz])
        if to_host(xp.all(finite)):
            return None
        first = int(to_host(xp.argmin(finite)))
        row = np.searchsorted(to_host(A.indptr), first, side="right") - 1
        return int(row), int(to_host(A.indices[first])), to_host(A.data[first]).item()

    def _residual(self, X: Array, B: Array | None) -> Array:
        return self._passes.csr_residual(self.csr, self.row_scale, X, B)

    def _gradient(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        return self._passes.csr_gradient(self.csr, self.row_scale, X, B)

    def _normal_equations(self, B: Array) -> tuple[Array, Array]:
        return self._passes.csr_normal_equations(self.csr, self.row_scale, B)

    def _sparse_sign(self, S: SignPattern) -> Array:
        return self._passes.csr_sparse_sign(self.csr, self.row_scale, S)

    @cached
    def _pairs(self) -> float:
        """An estimate of the sum of the rows' squared lengths, which is the work in a Gram matrix."""
        m = self.shape[0]
        starts = self.csr.indptr
        step = m // _MEASURED_ROWS | 1  # An odd step does not fall in with rows that alternate.
        lengths = self.backend.to_host(starts[1::step] - starts[:-1:step]).astype(float)
        if_equal = self.stored**2 / m
        return max(m * float(np.mean(lengths**2)), if_equal)


def _flaw(backend: Backend, A: Any) -> str | None:
    """Return what, if anything, would lead a kernel out of bounds."""
    return _coordinate_flaw(backend, A) if A.format == "coo" else _compressed_flaw(backend, A)


def _coordinate_flaw(backend: Backend, A: Any) -> str | None:
    m, n = A.shape
    if not A.row.shape == A.col.shape == A.data.shape:
        return "row, col and data differ in length"
    if not (_within(backend, A.row, m) and _within(backend, A.col, n)):
        return "an index is out of range"
    return None


def _compressed_flaw(backend: Backend, A: Any) -> str | None:
    # `indptr` has an entry for each line, and `indices` count along a line. A BSR matrix counts in blocks.
    lines, length = A.shape[::-1] if A.format == "csc" else A.shape
    if A.format == "bsr":
        lines //= A.data.shape[1]
        length //= A.data.shape[2]
    starts = A.indptr
    if starts.shape != (lines + 1,):
        return f"indptr has shape {starts.shape}, not {(lines + 1,)}"
    if backend.to_host((starts[0] != 0) | (starts[1:] < starts[:-1]).any()):
        return "indptr does not rise from zero"
    stored = int(backend.to_host(starts[-1]))
    if not stored <= len(A.indices) == len(A.data):
        return "indptr, indices and data disagree on the number of entries"
    if not _within(backend, A.indices[:stored], length):
        return "an index is out of range"
    return None


def _within(backend: Backend, indices: Array, count: int) -> bool:
    if not indices.size:
        return True
    return bool(backend.to_host((indices.min() >= 0) & (indices.max() < count)))
