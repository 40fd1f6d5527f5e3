"""The passes over some rows of a CSR matrix of any floating type, whose entries may be unsorted or repeated.

A is the matrix's three arrays, with `indptr` cut to the rows at hand. Dense arrays are row-major. An empty row
scale `s` stands for ones, and an empty B for zeros.
"""

from typing import Any, TypeAlias

import numpy as np

from sketchls._backends.cpu.jit import helper, kernel
from sketchls._backends.cpu.simd import pointer, prefetch
from sketchls._typing import Host

Csr: TypeAlias = tuple[Host, Host, Host]

_AHEAD = 8  # rows between asking for the entries that a row will update and updating them


@helper
def _pointers(A: Csr) -> Any:
    return pointer(A[0]), pointer(A[1]), pointer(A[2])


@helper
def _dot(a: Any, columns: Any, start: int, stop: int, x: Any, k: int, c: int) -> Any:
    """The product of a row with column c of the n×k array x."""
    total = 0.0
    for p in range(start, stop):
        total += a[p] * x[columns[p] * k + c]
    return total


@kernel
def subtract(A: Csr, s: Host, X: Host, R: Host) -> None:
    """R −= AX."""
    (a, columns, starts), (m, k) = _pointers(A), R.shape
    for i in range(m):
        weight = s[i] if s.size else 1.0
        for c in range(k):
            R[i, c] -= weight * _dot(a, columns, starts[i], starts[i + 1], pointer(X), k, c)


@kernel
def gradient(A: Csr, s: Host, X: Host, B: Host, G: Host) -> None:
    """Add Aᴴ(B − AX) to the first n rows of G, and the squared norms of B − AX to its last.

    A full column would make one long sum, so the terms go through a buffer that is emptied every so often.
    """
    (a, columns, starts), (n, k), m = _pointers(A), X.shape, len(A[2]) - 1
    x, b, scale, total = pointer(X), pointer(B), pointer(s), pointer(G)
    buffer = np.zeros_like(G)
    height = max(128, 4 * n * m // (starts[m] - starts[0] + m))
    for top in range(0, m, height):
        g = pointer(buffer)
        for c in range(k):
            squares = 0.0
            for i in range(top, min(top + height, m)):
                start, stop, weight = starts[i], starts[i + 1], scale[i] if s.size else 1.0
                r = (b[i * k + c] if B.size else 0.0) - weight * _dot(a, columns, start, stop, x, k, c)
                squares += (np.conj(r) * r).real
                r *= weight
                for p in range(start, stop):
                    g[columns[p] * k + c] += np.conj(a[p]) * r
            buffer[n, c] = squares
        for j in range(buffer.size):
            total[j], g[j] = total[j] + g[j], 0


@kernel
def half_gram(A: Csr, s: Host, G: Host) -> None:
    """Add to G a matrix whose sum with its adjoint is AᴴA. Each pair of entries in a row is visited once."""
    (a, columns, starts), n, g = _pointers(A), len(G), pointer(G)
    for i in range(len(A[2]) - 1):
        weight, stop = s[i] if s.size else 1.0, starts[i + 1]
        for p in range(starts[i], stop):
            row, left = columns[p] * n, weight * np.conj(a[p])
            g[row + columns[p]] += 0.5 * left * (weight * a[p])
            for q in range(p + 1, stop):
                g[row + columns[q]] += left * (weight * a[q])


@kernel
def scatter(A: Csr, s: Host, codes: Host, magnitude: float, SA: Host) -> None:
    """Add each row of A to the row of SA that its code names, with its sign."""
    (a, columns, starts), m, n, out = _pointers(A), len(codes), SA.shape[1], pointer(SA)
    for i in range(m):
        upcoming = min(i + _AHEAD, m - 1)
        for p in range(starts[upcoming], starts[upcoming + 1]):
            prefetch(out, (codes[upcoming] >> 1) * n + columns[p])
        weight = magnitude * (1 - 2 * (codes[i] & 1)) * (s[i] if s.size else 1.0)
        for p in range(starts[i], starts[i + 1]):
            out[(codes[i] >> 1) * n + columns[p]] += weight * a[p]
