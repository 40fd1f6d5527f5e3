"""Sums of squares over the rows of [A, dense]·T, for a real CSR matrix A, that never store those rows."""

from typing import NamedTuple

from sketchls._backends.cpu.kernels.jit import kernel
from sketchls._backends.cpu.kernels.simd import fma, load, offset, pointer, splat, store
from sketchls._backends.cpu.kernels.sparse import Csr, _scale, _span
from sketchls._common import Host

TILE = 32
"""So many columns of a row's product stay in registers."""


class Packed(NamedTuple):
    """Some rows of [A, dense] in CSR form, side by side, so that they stay in the cache."""

    values: Host
    columns: Host
    starts: Host


@kernel
def pack(A: Csr, dense: Host, n: int, chosen: Host, rows: Packed) -> None:
    """Fill in the values and the columns of the chosen rows. A has n columns."""
    extra = dense.shape[1]
    for i in range(len(chosen)):
        row = chosen[i]
        scale = _scale(A, row)
        start, stop = _span(A, row)
        values = offset(pointer(rows.values), rows.starts[i])
        columns = offset(pointer(rows.columns), rows.starts[i])
        for j in range(extra):
            values[j] = dense[row, j]
            columns[j] = n + j
        for p in range(start, stop):
            values[extra + p - start] = scale * pointer(A.values)[p]
            columns[extra + p - start] = pointer(A.columns)[p]


@kernel
def add_group_sums(rows: Packed, tiles: Host, r: Host, edges: Host, products: Host, squares: Host) -> None:
    """Add Σrq and Σq² to row g of the results, over the rows edges[g] : edges[g + 1] of q = rows·T.

    `tiles` has T's columns by `TILE`.
    """
    count, height, _ = tiles.shape
    values = pointer(rows.values)
    columns = pointer(rows.columns)
    starts = pointer(rows.starts)
    for t in range(count):
        tile = offset(pointer(tiles), t * height * TILE)
        for g in range(len(edges) - 1):
            if edges[g] == edges[g + 1]:
                continue
            at = (g * count + t) * TILE
            product = load(pointer(products), at, TILE)
            square = load(pointer(squares), at, TILE)
            for row in range(edges[g], edges[g + 1]):
                q = splat(0.0, TILE)
                for p in range(starts[row], starts[row + 1]):
                    q = fma(splat(values[p], TILE), load(tile, columns[p] * TILE, TILE), q)
                product = fma(splat(pointer(r)[row], TILE), q, product)
                square = fma(q, q, square)
            store(pointer(products), at, product)
            store(pointer(squares), at, square)


@kernel
def quadratic_forms(A: Csr, dense: Host, C: Host, forms: Host) -> None:
    """Set forms[i] to aᵀCa, for row a of [A, dense] and a symmetric C. Each pair of entries is visited once."""
    values = pointer(A.values)
    columns = pointer(A.columns)
    extra = dense.shape[1]
    n = len(C) - extra
    for row in range(len(forms)):
        scale = _scale(A, row)
        start, stop = _span(A, row)
        beside = offset(pointer(dense), row * extra)
        half = 0.0
        for p in range(start, stop):
            line = offset(pointer(C), columns[p] * len(C))
            later = line[columns[p]] * values[p] / 2
            for k in range(p + 1, stop):
                later += line[columns[k]] * values[k]
            later *= scale
            for j in range(extra):
                later += line[n + j] * beside[j]
            half += scale * values[p] * later
        for i in range(extra):
            for j in range(extra):
                half += beside[i] * C[n + i, n + j] * beside[j] / 2
        forms[row] = 2 * half
