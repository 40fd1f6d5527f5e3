"""The passes over a CSR matrix of any floating type, whose entries may be unsorted or repeated.

Dense arrays are row-major, and have the working type. An empty B stands for zeros.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from sketchls._backends.cpu.kernels.control import claim
from sketchls._backends.cpu.kernels.jit import helper, kernel
from sketchls._backends.cpu.kernels.layout import Flat
from sketchls._backends.cpu.kernels.simd import cancelling_fma, offset, pointer, prefetch
from sketchls._backends.cpu.kernels.sketch import Index, sign
from sketchls._common import Host

_SHORT_ROW = 16  # entries. A longer row overlaps its own cache misses.
_ROWS_AHEAD = 2  # between the row whose pairs are added and the one whose places in the Gram matrix are fetched
_SOURCES_AHEAD = 8  # between the row that is gathered and the one whose entries are fetched
_CACHED_ENTRIES = 2**17  # A Gram matrix with no more stays in the second-level cache.
_BLOCK = 32  # rows and columns that are transposed at a time, within the first-level cache


class Csr(NamedTuple):
    """Some rows of diag(s)·A."""

    values: Host
    columns: Host
    starts: Host
    s: Flat


class SparsePass(NamedTuple):
    """What the threads of one gradient share."""

    A: Csr
    X: Host
    B: Host
    edges: Host
    """The first row of each chunk, and then the number of rows."""
    results: Host
    """For each chunk: the gradient's conjugate, above a row of the residual's squared norms. It starts as zeros.

    With a B, each entry has two parts along the last axis: a sum, and what its roundings have left out.
    """


@helper
def _span(A: Csr, row: int) -> tuple[int, int]:
    """Return where a row's entries start and stop."""
    starts = pointer(A.starts)
    return starts[row], starts[row + 1]


@helper
def _scale(A: Csr, row: int) -> Any:
    return pointer(A.s.origin)[row * A.s.down]


@helper
def _dot(A: Csr, row: int, x: Any, stride: int) -> Any:
    """Return the product of a row with the vector whose entries lie `stride` apart."""
    start, stop = _span(A, row)
    total = 0.0
    for p in range(start, stop):
        total += pointer(A.values)[p] * x[pointer(A.columns)[p] * stride]
    return _scale(A, row) * total


@helper
def _add(A: Csr, start: int, stop: int, factor: Any, y: Any, stride: int) -> None:
    """Add `factor` times some entries of a row to the vector whose entries lie `stride` apart."""
    for p in range(start, stop):
        y[pointer(A.columns)[p] * stride] += factor * pointer(A.values)[p]


def _plus_product(high: Any, low: Any, a: Any, b: Any) -> Any:
    """Return the pair (high, low) with a·b added. The second number gets what the rounding of the first leaves out."""
    raise NotImplementedError("Only kernels can call this.")


@helper
def _plus_real_product(high: float, low: float, a: float, b: float) -> tuple[float, float]:
    """Do as `_plus_product` does. A fused multiply-add gives the product's error, and Knuth's TwoSum the sum's."""
    product = a * b
    product_error = cancelling_fma(a, b, -product)
    after = high + product
    added = after - high
    sum_error = (high - (after - added)) + (product - added)
    return after, low + (product_error + sum_error)


@helper
def _plus_complex_product(high: complex, low: complex, a: complex, b: complex) -> tuple[complex, complex]:
    real = _plus_real_product(high.real, low.real, a.real, b.real)
    real = _plus_real_product(real[0], real[1], -a.imag, b.imag)
    imaginary = _plus_real_product(high.imag, low.imag, a.real, b.imag)
    imaginary = _plus_real_product(imaginary[0], imaginary[1], a.imag, b.real)
    return complex(real[0], imaginary[0]), complex(real[1], imaginary[1])


@overload(_plus_product, jit_options={"forceinline": True})
def _choose_plus_product(high, low, a, b):  # type: ignore[no-untyped-def]
    """Return the version for the type of a. Numba wants the same signature of both, and so neither has annotations."""
    version = _plus_complex_product if isinstance(a, types.Complex) else _plus_real_product
    return lambda high, low, a, b: version(high, low, a, b)


@helper
def _exact_residual(A: Csr, row: int, x: Any, stride: int, b: Any) -> Any:
    """Return b less `_dot`, with next to no rounding error in the product."""
    start, stop = _span(A, row)
    high = low = 0.0
    for p in range(start, stop):
        high, low = _plus_product(high, low, pointer(A.values)[p], x[pointer(A.columns)[p] * stride])
    return (b - _scale(A, row) * high) - _scale(A, row) * low


@helper
def _add_to_pairs(A: Csr, start: int, stop: int, factor: Any, pairs: Any, stride: int) -> None:
    """Do as `_add` does, where each sum is followed by what its roundings have left out."""
    for p in range(start, stop):
        pair = offset(pairs, 2 * pointer(A.columns)[p] * stride)
        pair[0], pair[1] = _plus_product(pair[0], pair[1], pointer(A.values)[p], factor)


@kernel
def subtract(A: Csr, X: Host, R: Host) -> None:
    """Subtract AX from R."""
    m, k = R.shape
    for row in range(m):
        for c in range(k):
            pointer(R)[row * k + c] -= _dot(A, row, offset(pointer(X), c), k)


@helper
def _gradient_of_chunk(work: SparsePass, chunk: int) -> None:
    """Fill in a chunk's results."""
    A = work.A
    n, k = work.X.shape
    parts = work.results.shape[3]
    for c in range(k):
        x = offset(pointer(work.X), c)
        result = offset(pointer(work.results), (chunk * (n + 1) * k + c) * parts)
        squares = 0.0
        for row in range(work.edges[chunk], work.edges[chunk + 1]):
            start, stop = _span(A, row)
            if work.B.size:
                residual = _exact_residual(A, row, x, k, pointer(work.B)[row * k + c])
                _add_to_pairs(A, start, stop, _scale(A, row) * np.conj(residual), result, k)
            else:
                residual = -_dot(A, row, x, k)
                _add(A, start, stop, _scale(A, row) * np.conj(residual), result, k)
            squares += (np.conj(residual) * residual).real
        result[n * k * parts] = squares


@kernel
def gradient(counter: Host, most: int, work: SparsePass) -> None:
    """Claim up to `most` chunks, and fill in their results. With a B, they have next to no rounding error."""
    for _ in range(most):
        chunk = claim(counter)
        if chunk >= len(work.results):
            break
        _gradient_of_chunk(work, chunk)


@helper
def _fetch_pairs(A: Csr, row: int, owner: int, mask: int, G: Host) -> None:
    """Prefetch the entries of G to which `half_gram` adds for this row."""
    columns = pointer(A.columns)
    start, stop = _span(A, row)
    if stop - start > _SHORT_ROW:
        return
    for p in range(start, stop):
        if columns[p] & mask == owner:
            for q in range(p + 1, stop):
                prefetch(pointer(G), columns[p] * len(G) + columns[q])


@kernel
def half_gram(A: Csr, owner: int, owners: int, G: Host) -> None:
    """Add to G a matrix whose sum with its adjoint is AᴴA. Each pair of entries in a row is visited once.

    Only the rows owner::owners of G are added to, so that threads can share it. `owners` is a power of two.
    """
    m = len(A.starts) - 1
    values = pointer(A.values)
    columns = pointer(A.columns)
    mask = owners - 1
    is_large = G.size > _CACHED_ENTRIES
    for row in range(m):
        if is_large:
            _fetch_pairs(A, min(row + _ROWS_AHEAD, m - 1), owner, mask, G)
        start, stop = _span(A, row)
        scale = _scale(A, row)
        for p in range(start, stop):
            if columns[p] & mask == owner:
                target = offset(pointer(G), columns[p] * len(G))
                factor = scale * np.conj(values[p]) * scale
                target[columns[p]] += factor * values[p] / 2
                _add(A, p + 1, stop, factor, target, 1)


@kernel
def add_adjoint(G: Host, first: int, stop: int) -> None:
    """Replace G by G + Gᴴ in some rows from the diagonal on, and in their mirror image."""
    n = len(G)
    g = pointer(G)
    for top in range(first, stop, _BLOCK):
        for left in range(top, n, _BLOCK):
            for i in range(top, min(top + _BLOCK, stop)):
                for j in range(max(left, i), min(left + _BLOCK, n)):
                    total = g[i * n + j] + np.conj(g[j * n + i])
                    g[i * n + j] = total
                    g[j * n + i] = np.conj(total)


@helper
def _fetch_sources(A: Csr, index: Index, at: int) -> None:
    """Prefetch the entries of a later source, and where those of a still later one start."""
    sources = pointer(index.sources)
    last = len(index.sources) - 1
    far = sources[min(at + 2 * _SOURCES_AHEAD, last)] >> 1
    prefetch(pointer(A.starts), far)
    prefetch(pointer(A.s.origin), far * A.s.down)
    start, _ = _span(A, sources[min(at + _SOURCES_AHEAD, last)] >> 1)
    prefetch(pointer(A.values), start)
    prefetch(pointer(A.columns), start)


@kernel
def gather_rows(counter: Host, most: int, A: Csr, index: Index, SA: Host) -> None:
    """Claim up to `most` chunks of SA's rows, and add to each row its terms."""
    size, n = SA.shape
    for _ in range(most):
        top = claim(counter) * index.height
        if top >= size:
            break
        for row in range(top, min(top + index.height, size)):
            for at in range(index.starts[row], index.starts[row + 1]):
                _fetch_sources(A, index, at)
                code = pointer(index.sources)[at]
                source = code >> 1
                start, stop = _span(A, source)
                weight = index.magnitude * sign(code) * _scale(A, source)
                _add(A, start, stop, weight, offset(pointer(SA), row * n), 1)
