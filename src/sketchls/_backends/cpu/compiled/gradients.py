"""The gradient of a dense array: by a fused kernel for a few right-hand sides, and by matrix products for many."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from sketchls._backends.cpu.compiled import panels
from sketchls._backends.cpu.compiled.chunks import chunks_per_call, threads_for, total_of_chunks
from sketchls._backends.cpu.compiled.subnormals import call_flushing, should_flush
from sketchls._backends.cpu.kernels import exact, fused, products
from sketchls._backends.cpu.kernels import gradient as ordinary
from sketchls._backends.cpu.kernels.layout import (
    DOUBLE,
    NO_COLUMNS,
    ONES,
    ZEROS,
    aligned_zeros,
    flat_scale,
    lies_ready,
    real_matrix,
    real_targets,
    round_up,
    targets_lie_ready,
    view_of,
)
from sketchls._backends.cpu.workers import one_blas_thread, parallel_map, share_chunks
from sketchls._backends.exact import ExactGradient
from sketchls._backends.sums import compensated_sum, two_sum
from sketchls._common import DType, Host, split

_MANY_VECTORS = 12  # Beyond this many, the time goes on arithmetic, and packing A for matrix products pays.
_MOST_CHUNKS = 256  # Four for each of 64 threads even out their loads.
_LEAST_ROWS = 512  # in a chunk. One thread adds up the chunks' results, which is then about 1% of the work.
_LEAST_ENTRIES = 2**16  # in a chunk, so that claiming it takes no time to speak of
_CONVERTED_ENTRIES = 2**20  # in a block that has to be copied: few enough to stay in the last cache
_SAMPLE = 64  # rows, from which the sizes of an exact pass's terms are guessed
_BIAS = 2.0**24  # times that guess. A sum gains ten bits or more if its terms are within 2²⁰ of the guess, either way.
_NO_RESIDUAL = np.empty((0, 0))


class _Arguments(NamedTuple):
    """The arguments of a pass."""

    A: Host
    s: Host | None
    vectors: Host
    """The real form of X, with one vector to a row."""
    B: Host | None
    R: Host | None
    working: DType
    flush: bool


def gradient(A: Host, s: Host | None, X: Host, B: Host | None, R: Host | None, threads: int) -> tuple[Host, Host]:
    """Return Aᴴ(B − AX) and the squared norms of B − AX. If a row-major R is given, B − AX is left in it."""
    work = _Arguments(A, s, _real_vectors(A, X), B, R, X.dtype, should_flush(A, s))
    if len(work.vectors) > _MANY_VECTORS:
        slabs = split(len(A), panels.slab_height(len(A), work.vectors.size))
        with one_blas_thread():
            totals = compensated_sum(parallel_map(partial(_by_products, work), slabs, threads))
    else:
        totals = compensated_sum(high + low for high, low in _fused_blocks(work, None, threads))
    first, second = _terms_of_gradient(work, totals[:, :-1])
    return first + second, _squares(work, totals[:, -1])


def exact_gradient(A: Host, s: Host | None, X: Host, B: Host, threads: int) -> ExactGradient:
    """Return what `Backend.exact_gradient` does."""
    work = _Arguments(A, s, _real_vectors(A, X), B, None, X.dtype, should_flush(A, s))
    n = work.vectors.shape[1]

    def of_block(totals: tuple[Host, Host]) -> ExactGradient:
        sums, lost = totals
        high, error = two_sum(*_terms_of_gradient(work, sums[:, :n]))
        first, second = _terms_of_gradient(work, lost[:, :n] + sums[:, n + 1 :])
        return ExactGradient(high, error + first + second, _squares(work, sums[:, n]))

    return reduce(ExactGradient.plus, map(of_block, _fused_blocks(work, _biases(work), threads)))


# Kernels know only real numbers. A complex A has its real and imaginary parts as alternate columns. A complex x becomes
# two vectors, which give the real and the imaginary part of Ax.


def _real_vectors(A: Host, X: Host) -> Host:
    """Return the real form of X, with one vector to a row."""
    if X.dtype.kind != "c":
        return X.T
    if A.dtype.kind != "c":
        return np.ascontiguousarray(X).view(DOUBLE).T
    n, k = X.shape
    pairs = np.empty((2 * k, n), X.dtype)
    pairs[::2] = X.T.conj()
    pairs[1::2] = 1j * X.T.conj()
    return pairs.view(DOUBLE)


def _terms_of_gradient(work: _Arguments, rows: Host) -> tuple[Host, Host | float]:
    """Return Aᴴ·Re(R) and i·Aᴴ·Im(R), given the gradient for each real vector."""
    if work.working.kind != "c":
        return rows.T, 0.0
    if work.A.dtype.kind == "c":
        rows = rows.copy().view(work.working).conj()
    return rows[::2].T, 1j * rows[1::2].T


def _squares(work: _Arguments, squares: Host) -> Host:
    """Return the squared norm of each column of the residual, given that for each real vector."""
    return squares[::2] + squares[1::2] if work.working.kind == "c" else squares


def _biases(work: _Arguments) -> exact.Biases:
    """Return where the sums of an exact pass should start, to judge by a sample of the rows."""
    rows = slice(None, None, max(1, len(work.A) // _SAMPLE))
    sample = real_matrix(work.A[rows]).astype(DOUBLE, copy=False)
    coefficients = _residual(work, sample, rows)
    if work.s is not None:
        coefficients *= work.s[rows, None]
    peaks = np.abs(sample).max(axis=0)
    for_rows = _BIAS * (np.abs(work.vectors) @ peaks)
    for_columns = _BIAS * np.abs(coefficients).max(axis=0)[:, None] * peaks
    # No bias at all is better than one that overflows.
    return exact.Biases(
        np.where(for_rows < np.inf, for_rows, 0), _padded(np.where(for_columns < np.inf, for_columns, 0))
    )


def _padded(vectors: Host) -> Host:
    """Return the rows as a fused kernel takes them."""
    k, n = vectors.shape
    padded = aligned_zeros((k, round_up(n, fused.BAND)))
    padded[:, :n] = vectors
    return padded


def _fused_blocks(work: _Arguments, biases: exact.Biases | None, threads: int) -> Iterable[tuple[Host, Host]]:
    """Return `_fused` for all the rows at once if they lie ready, or else for each block that is converted."""
    if lies_ready(work.A) and targets_lie_ready(work.B, work.working):
        return [_fused(work, biases, slice(None), threads)]
    blocks = split(len(work.A), _CONVERTED_ENTRIES // sum(work.vectors.shape) + 1)
    return parallel_map(partial(_fused, work, biases), blocks, threads)


def _fused(work: _Arguments, biases: exact.Biases | None, rows: slice, threads: int = 1) -> tuple[Host, Host]:
    """Return `total_of_chunks` for the results of a fused pass over these rows. Given `biases`, it is an exact one."""
    A = view_of(real_matrix(work.A[rows]))
    B = ZEROS if work.B is None else view_of(real_targets(work.B[rows], work.working))
    R = _NO_RESIDUAL if work.R is None else work.R[rows].view(DOUBLE)
    X = _padded(work.vectors)
    by_rows = A.across == 1
    kernel: Callable[..., None]
    if biases is None:
        kernel = ordinary.by_rows if by_rows else ordinary.by_columns
        length = A.n + 1
    else:
        kernel = partial(exact.by_rows if by_rows else exact.by_columns, biases=biases)
        length = 2 * A.n + 1

    least_height = max(_LEAST_ROWS, _LEAST_ENTRIES // A.n, A.m // _MOST_CHUNKS + 1)
    height = round_up(least_height, fused.CHAIN if by_rows else fused.TILE)
    chunks = round_up(A.m, height) // height
    results = np.empty((chunks, len(X), length))
    shared = fused.Pass(A, flat_scale(work.s, rows), X, B, R, results, height, fused.Ahead.of(A), work.flush)
    threads = threads_for(A.m * A.n, threads)
    scratch = aligned_zeros((threads, fused.scratch_size(X)))
    most = chunks_per_call(height * X.size)

    def claim_some(counter: Host, thread: int) -> None:
        kernel(counter, most, shared, scratch[thread])

    share_chunks(claim_some, chunks, threads)
    return total_of_chunks(results)


def _by_products(work: _Arguments, slab: slice) -> Host:
    """Return these rows' gradient for each vector, as a row that ends with the squared norm of the residual.

    BLAS forms the residual, but its chains would be too long for the second product.
    """
    k, n = work.vectors.shape
    ones = panels.padded(np.ones(max(n, k)))
    zeros = np.zeros_like(ones)
    residual_room = panels.room(k, DOUBLE)
    matrix_room = panels.room(n, DOUBLE)
    tile = panels.zero_tiles(1, 1, DOUBLE)
    sums = panels.zero_tiles(k, n + 1, DOUBLE)
    lost = panels.zero_tiles(k, n + 1, DOUBLE)
    squares = np.zeros(k)
    for rows in split(slab.stop, panels.block_height(max(n, k)), slab.start):
        block = real_matrix(work.A[rows]).astype(DOUBLE, copy=False)
        R = _residual(work, block, rows)
        squares += np.einsum("ij,ij->j", R, R)
        left = products.Side(view_of(R), ONES, ones, zeros, NO_COLUMNS, k, residual_room)
        right = products.Side(view_of(block), flat_scale(work.s, rows), ones, zeros, NO_COLUMNS, n, matrix_room)
        products.add_short_products(left, right, work.flush, tile, sums, lost)
    sums += lost
    sums[:k, n] = squares
    return sums[:k, : n + 1]


def _residual(work: _Arguments, block: Host, rows: slice) -> Host:
    """Return the real form of B − AX for some rows, given their `block` of A in real doubles."""
    out = np.empty((len(block), len(work.vectors))) if work.R is None else work.R[rows].view(np.float64)
    multiply = partial(np.matmul, block, work.vectors.T, out=out)
    R: Host = call_flushing(multiply) if work.flush else multiply()
    if work.s is not None:
        R *= work.s[rows, None]
    if work.B is None:
        np.negative(R, out=R)
    else:
        entries = R.view(work.working)
        np.subtract(work.B[rows], entries, out=entries)
    return R
