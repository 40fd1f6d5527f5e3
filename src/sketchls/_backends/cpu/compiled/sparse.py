"""The passes over a CSR matrix. Each has the contract of its dense twin in `Backend`.

Where the rows are cut decides the order of the sums, and so depends on A alone, and not on the number of threads.
"""

import math
import operator
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from sketchls._backends.cpu.compiled.chunks import chunks_per_call, threads_for, total_of_chunks
from sketchls._backends.cpu.compiled.sketch import WINDOW_CODES, index_of
from sketchls._backends.cpu.kernels import sparse as kernels
from sketchls._backends.cpu.kernels.layout import flat_scale
from sketchls._backends.cpu.workers import parallel_map, run_all, share_chunks
from sketchls._backends.pattern import SignPattern
from sketchls._backends.sums import compensated_sum
from sketchls._common import DType, Host, split

_COST_OF_AN_ENTRY = 4  # A sparse entry takes about as long as so many dense ones.
_MOST_CHUNKS = 256  # Four for each of 64 threads even out their loads.
_LEAST_ENTRIES = 2**14  # in a chunk that a kernel claims
_ENTRIES_FOR_A_TASK = 2**19  # in a chunk for which Python runs
_WORK_OVER_RESULT = 32  # A chunk has a result of its own, and so many times as much work as that has entries.
_CONVERTED_ENTRIES = 2**22  # in a block of B that has to be copied
_MIRRORED_ROWS = 128  # of the Gram matrix, in one task


def residual(A: Any, s: Host | None, X: Host, B: Host | None, threads: int) -> Host:
    """Return B − AX."""
    X = np.ascontiguousarray(X)
    R = np.zeros((A.shape[0], X.shape[1]), X.dtype)

    def fill(rows: slice) -> None:
        if B is not None:
            R[rows] = B[rows]
        kernels.subtract(_rows(A, s, rows), X, R[rows])

    run_all(fill, _slabs(A, A.nnz * X.shape[1] // _ENTRIES_FOR_A_TASK), threads)
    return R


def gradient(A: Any, s: Host | None, X: Host, B: Host | None, threads: int) -> tuple[Host, Host]:
    """Return Aᴴ(B − AX), and the squared norm of each column of B − AX."""
    m, n = A.shape
    X = np.ascontiguousarray(X)
    is_ready = B is None or (B.dtype == X.dtype and B.flags.c_contiguous and B.flags.aligned)
    blocks = split(m, m if is_ready else _CONVERTED_ENTRIES // X.shape[1] + 1)
    totals = compensated_sum(_gradient_of_block(A, s, X, B, rows, threads) for rows in blocks)
    return totals[:n].conj(), totals[n].real


def _gradient_of_block(A: Any, s: Host | None, X: Host, B: Host | None, rows: slice, threads: int) -> Host:
    """Return the conjugate of some rows' gradient, above a row of the squared norms of their residual."""
    n, k = X.shape
    block = _rows(A, s, rows)
    entries = int(block.starts[-1] - block.starts[0])
    edges = _edges(block.starts, entries // max(_LEAST_ENTRIES, _WORK_OVER_RESULT * n))
    chunks = len(edges) - 1
    targets = _read_only(X[:0] if B is None else np.require(B[rows], X.dtype, ["C", "A"]))
    results = np.zeros((chunks, n + 1, k, 1 if B is None else 2), X.dtype)
    work = kernels.SparsePass(block, _read_only(X), targets, edges, results)
    threads = min(chunks, threads_for(_COST_OF_AN_ENTRY * entries * k, threads))
    most = chunks_per_call(_COST_OF_AN_ENTRY * entries * k // chunks)

    def claim_some(counter: Host, thread: int) -> None:
        kernels.gradient(counter, most, work)

    share_chunks(claim_some, chunks, threads)
    sums, lost = total_of_chunks(results)
    total: Host = (sums + lost).sum(axis=2)
    return total


def gram(A: Any, s: Host | None, dtype: DType, threads: int) -> Host:
    """Return AᴴA in the working type `dtype`.

    While it is small, each slab of rows has one of its own. Otherwise threads share it, and each owns some of its rows.
    """
    m, n = A.shape
    pairs = A.nnz * (A.nnz // m + 1) // 2
    slabs = _slabs(A, pairs // max(_ENTRIES_FOR_A_TASK, _WORK_OVER_RESULT * n * n))
    threads = threads_for(_COST_OF_AN_ENTRY * pairs + n * n, threads)
    shared = len(slabs) < threads
    owners = 1 << (threads.bit_length() - 1) if shared else 1

    def half_gram(rows: slice) -> Host:
        half = np.zeros((n, n), dtype)
        block = _rows(A, s, rows)
        run_all(lambda owner: kernels.half_gram(block, owner, owners, half), range(owners), owners)
        return half

    G: Host = reduce(operator.iadd, parallel_map(half_gram, slabs, 1 if shared else threads))
    run_all(lambda rows: kernels.add_adjoint(G, rows.start, rows.stop), split(n, _MIRRORED_ROWS), threads)
    return G


def sparse_sign(A: Any, s: Host | None, S: SignPattern, dtype: DType, threads: int) -> Host:
    """Return SA in the working type `dtype`."""
    SA = np.zeros((S.size, A.shape[1]), dtype)
    for rows in split(A.shape[0], WINDOW_CODES // S.nnz + 1):
        _add_sketch(_rows(A, s, rows), replace(S, offset=S.offset + rows.start), SA, threads)
    return SA


def _add_sketch(A: kernels.Csr, S: SignPattern, SA: Host, threads: int) -> None:
    index = index_of(S, len(A.starts) - 1, threads)
    chunks = math.ceil(S.size / index.height)
    work = _COST_OF_AN_ENTRY * int(A.starts[-1] - A.starts[0]) * S.nnz
    most = chunks_per_call(work // chunks)

    def claim_some(counter: Host, thread: int) -> None:
        kernels.gather_rows(counter, most, A, index, SA)

    share_chunks(claim_some, chunks, threads_for(work, threads))


def _rows(A: Any, s: Host | None, rows: slice) -> kernels.Csr:
    """Return some rows as a kernel takes them."""
    starts = A.indptr[rows.start : rows.stop + 1]
    return kernels.Csr(_read_only(A.data), _read_only(A.indices), _read_only(starts), flat_scale(s, rows))


def _read_only(array: Host) -> Host:
    """Return a view that cannot be written to. Numba would compile a kernel anew for each mix of the two kinds."""
    view = array.view()
    view.flags.writeable = False
    return view


def _edges(starts: Host, count: int) -> Host:
    """Return the edges of about `count` chunks of rows, with about as many entries each."""
    count = min(max(count, 1), _MOST_CHUNKS)
    shares = int(starts[0]) + np.arange(count + 1) * int(starts[-1] - starts[0]) // count
    edges = np.searchsorted(starts, shares.astype(starts.dtype))
    edges[-1] = len(starts) - 1
    return edges


def _slabs(A: Any, count: int) -> list[slice]:
    """Return the rows of about `count` chunks."""
    return [slice(start, stop) for start, stop in pairwise(_edges(A.indptr, count).tolist())]
