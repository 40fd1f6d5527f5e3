"""The whole pass of the running factor, for real rows of a few hundred columns at most.

[Y E] = [Z B]T⁻¹, where T is [R z] above the identity. BLAS solves the small triangles on T's diagonal one number at a
time, which for narrow rows takes as long as all the rest. Here a strip of rows is held transposed, as one panel (see
`tile`), so that every step works on whole vectors. The products follow while the quotients are still in the cache.
"""

from typing import Any, NamedTuple

from sketchls._backends.cpu.kernels.control import begin_flushing, write_mode
from sketchls._backends.cpu.kernels.jit import helper, kernel
from sketchls._backends.cpu.kernels.layout import CACHE_LINE, Flat
from sketchls._backends.cpu.kernels.simd import (
    WIDTH,
    address,
    fma,
    gather,
    load,
    offset,
    pointer,
    splat,
    store,
)
from sketchls._backends.cpu.kernels.tile import PANEL_REGISTERS, TILE_ROWS, add_tile
from sketchls._common import Host

STRIP = PANEL_REGISTERS * WIDTH
"""The rows that are solved together, and the columns in a panel."""


class ShiftedRows(NamedTuple):
    """The rows s·(M − shift)."""

    M: Flat
    s: Flat
    shift: Host


class PackedDivisor(NamedTuple):
    """T, padded with zeros to an order that is a multiple of TILE_ROWS."""

    panels: Host
    """−[R z], indexed by the panel, the row and the column within the panel."""
    reciprocals: Host
    """Those of T's diagonal, and zeros in the padding."""
    n: int
    """The order of R."""
    heavy_leverage: float


class Workspace(NamedTuple):
    """Both start as zeros."""

    strip: Host
    """A row for each of T's columns, of STRIP entries."""
    panels: Host
    """For the quotients of several strips. It is indexed like T's."""


@kernel
def divide(
    A: ShiftedRows, B: ShiftedRows, T: PackedDivisor, flush: bool, room: Workspace, G: Host, E: Host, leverage: Host
) -> None:
    """Add the upper triangle of Yᵀ[Y E] to G, and leave E and the squared norm of each row of Y in the last two.

    Z is A, after a column of A's scales if R has room for one. Heavy rows count as zeros in G and E. G is padded to
    whole tiles, and `leverage` to whole strips. The padding gets junk.
    """
    mode = begin_flushing(flush)
    m = A.M.m
    depth = room.panels.shape[1]
    strip = pointer(room.strip)
    for first in range(0, m, depth):
        count = min(depth, m - first)
        for top in range(first, first + count, STRIP):
            _load_strip(A, B, T, top, strip)
            store(pointer(leverage), top, _solve_strip(T, strip, A.M, top))
            for i in range(STRIP):
                counts = top + i < m and leverage[top + i] <= T.heavy_leverage
                _pack_row(offset(strip, i), counts, room, top - first + i)
                for j in range(E.shape[1] if top + i < m else 0):
                    E[top + i, j] = strip[(T.n + j) * STRIP + i] if counts else 0.0
        packed_rows = (count + STRIP - 1) // STRIP * STRIP
        _add_products(room.panels, packed_rows, T.n, T.n + B.M.n, G, A.M, first + depth)
    write_mode(mode)


@helper
def _load_strip(A: ShiftedRows, B: ShiftedRows, T: PackedDivisor, top: int, strip: Any) -> None:
    """Store the transpose of [Z B]'s rows from `top` on. Beyond the last row, that row is repeated."""
    lead = T.n - A.M.n
    for i in range(0, STRIP if lead else 0, WIDTH):
        store(strip, i, _scales(A, top + i))
    _load_side(A, top, offset(strip, lead * STRIP))
    _load_side(B, top, offset(strip, T.n * STRIP))
    for j in range(T.n + B.M.n, len(T.reciprocals)):  # A row that was not finite may have spoilt the padding.
        store(strip, j * STRIP, splat(0.0, STRIP))


@helper
def _scales(side: ShiftedRows, top: int) -> Any:
    """Return the scales of WIDTH rows."""
    return gather(pointer(side.s.origin), top * side.s.down, side.s.down, side.M.m - top)


@helper
def _load_side(side: ShiftedRows, top: int, columns: Any) -> None:
    M = side.M
    entries = pointer(M.origin)
    zeros = splat(0.0, WIDTH)
    for i in range(top, top + STRIP, WIDTH):
        scales = _scales(side, i)
        for j in range(M.n):
            column = gather(entries, i * M.down + j * M.across, M.down, M.m - i)
            store(columns, j * STRIP + i - top, fma(column - splat(side.shift[j], WIDTH), scales, zeros))


@helper
def _solve_strip(T: PackedDivisor, strip: Any, A: Flat, top: int) -> Any:
    """Turn a strip of [Z B] into one of [Y E], TILE_ROWS columns at a time. Return the squared norms of Y's rows."""
    squares = splat(0.0, STRIP)
    rows_of_R = (T.n + TILE_ROWS - 1) // TILE_ROWS * TILE_ROWS
    for first in range(0, len(T.reciprocals), TILE_ROWS):
        factors = _column(T.panels, first)
        tile = offset(strip, first * STRIP)
        if first:
            fetch = _share_of_next_strip(A, top, first)
            add_tile(factors, strip, min(first, rows_of_R), PANEL_REGISTERS, tile, STRIP, fetch)
        for j in range(TILE_ROWS):
            y = load(tile, j * STRIP, STRIP)
            for i in range(j):
                y = fma(load(tile, i * STRIP, STRIP), factors[(first + i) * STRIP + j], y)
            y = fma(y, T.reciprocals[first + j], splat(0.0, STRIP))
            store(tile, j * STRIP, y)
            if first + j < T.n:
                squares = fma(y, y, squares)
    return squares


@helper
def _share_of_next_strip(A: Flat, top: int, first: int) -> tuple[int, int]:
    """Return the address and the length of what the tile at column `first` prefetches of a row-major A."""
    if A.across != 1:
        return address(A.origin), 0
    size = A.origin.itemsize
    start = (top + STRIP) * A.down + (first - TILE_ROWS) * STRIP
    return address(A.origin) + start * size, TILE_ROWS * STRIP * size


@helper
def _pack_row(entries: Any, counts: bool, room: Workspace, row: int) -> None:
    """Copy one row from the strip, where its entries lie STRIP apart, to the panels. If it does not count, clear it."""
    columns = len(room.strip)
    for panel in range(len(room.panels)):
        packed = offset(pointer(room.panels), (panel * room.panels.shape[1] + row) * STRIP)
        for j in range(0, STRIP, WIDTH):
            if counts and panel * STRIP + j < columns:
                store(packed, j, gather(entries, (panel * STRIP + j) * STRIP, STRIP, WIDTH))
            else:
                store(packed, j, splat(0.0, WIDTH))


@helper
def _add_products(panels: Host, depth: int, n: int, width: int, G: Host, A: Flat, next_row: int) -> None:
    """Add the packed rows' products to the first n rows of G, on and above the diagonal.

    Meanwhile each tile prefetches the next rows of one column, if A is column-major. The processor cannot follow so
    many columns by itself.
    """
    size = A.origin.itemsize
    length = 0 if A.across == 1 else depth * size + CACHE_LINE
    tiles = 0
    for panel in range(0, width, STRIP):
        end = min(panel + STRIP, width)
        for i in range(0, min(n, end), TILE_ROWS):
            j = max(panel, i)
            registers = (end - j + WIDTH - 1) // WIDTH
            out = offset(pointer(G), i * G.shape[1] + j)
            upcoming = address(A.origin) + (next_row * A.down + min(tiles, A.n - 1) * A.across) * size
            add_tile(_column(panels, i), _column(panels, j), depth, registers, out, G.shape[1], (upcoming, length))
            tiles += 1


@helper
def _column(panels: Host, j: int) -> Any:
    """Return the address of column j's first entry."""
    return offset(pointer(panels), j // STRIP * panels.shape[1] * STRIP + j % STRIP)
