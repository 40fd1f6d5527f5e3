"""Reading the rows of eight members into a tile, wherever they lie.

A tile holds a column of [A B] in each of its rows, centred and weighted. Its height is a multiple of `UNROLLED`.
"""

from typing import Any, NamedTuple

from sketchls._backends.cpu.kernels.jit import helper, subroutine
from sketchls._backends.cpu.kernels.members_lanes import (
    LANES,
    each,
    lane,
    prefetch_address,
    read_integers,
    read_lanes,
    sqrt,
    where,
)
from sketchls._backends.cpu.kernels.members_triangles import pad
from sketchls._backends.cpu.kernels.simd import offset, pointer
from sketchls._common import Host

_AHEAD = 8  # rows. Reading so many takes about as long as memory does to answer.


class Strided(NamedTuple):
    """A pile. Entry (i, j) of its matrix p lies p·step + i·down + j·across bytes beyond the `address`."""

    address: int
    kind: int
    """Its type's place in `READABLE`."""
    step: int
    down: int
    across: int
    picks: Host
    """As a pile's, but empty by default."""


class Layout(NamedTuple):
    A: Strided
    B: Strided
    W: Strided
    order: Host
    starts: Host
    """These two are a `Grouping`, or else empty."""
    m: int
    n: int
    k: int
    is_weighted: bool
    looks_ahead: bool


class Reader(NamedTuple):
    """The rows of the members in the lanes. The first five are pointers to a number for each lane."""

    origins: Any
    """The addresses of their A, then those of their B, and then of their W."""
    here: Any
    """The same for the current row."""
    starts: Any
    heights: Any
    order: Any
    is_grouped: bool
    looks_ahead: bool
    is_weighted: bool
    is_centred: bool
    n: int
    k: int
    kinds: tuple[int, int, int]
    downs: tuple[int, int, int]
    acrosses: tuple[int, int, int]


SCRATCH = 8 * LANES
"""The integers that a reader needs."""


@helper
def new_reader(layout: Layout, scratch: Host, is_centred: bool) -> Reader:
    A, B, W = layout.A, layout.B, layout.W
    start = pointer(scratch)
    return Reader(
        start,
        offset(start, 3 * LANES),
        offset(start, 6 * LANES),
        offset(start, 7 * LANES),
        pointer(layout.order),
        len(layout.starts) > 0,
        layout.looks_ahead,
        layout.is_weighted,
        is_centred,
        layout.n,
        layout.k,
        (A.kind, B.kind, W.kind),
        (A.down, B.down, W.down),
        (A.across, B.across, W.across),
    )


@helper
def seat(reader: Reader, layout: Layout, chosen: Host) -> int:
    """Put these members into the lanes, and return the greatest height. The last one fills any spare lanes."""
    tallest = 0
    for index in range(LANES):
        p = chosen[min(index, len(chosen) - 1)]
        reader.origins[index] = _origin(layout.A, p)
        reader.origins[LANES + index] = _origin(layout.B, p)
        reader.origins[2 * LANES + index] = _origin(layout.W, p)
        reader.heights[index] = layout.m
        if reader.is_grouped:
            reader.starts[index] = layout.starts[p]
            reader.heights[index] = layout.starts[p + 1] - layout.starts[p]
        tallest = max(tallest, reader.heights[index])
    return tallest


@helper
def _origin(pile: Strided, p: int) -> Any:
    return pile.address + pile.step * (pile.picks[p] if len(pile.picks) else p)


@helper
def heights_of(reader: Reader) -> Any:
    return read_integers(reader.heights)


@helper
def _row(reader: Reader, index: int, i: int) -> Any:
    """Return where a lane's row i lies in its matrix. Beyond a group's end, that is its last row."""
    return reader.order[reader.starts[index] + min(i, reader.heights[index] - 1)] if reader.is_grouped else i


@helper
def _move(reader: Reader, index: int, row: int) -> None:
    """Point a lane of `here` at a row of its matrices."""
    for side in range(3):
        reader.here[side * LANES + index] = reader.origins[side * LANES + index] + row * reader.downs[side]


@helper
def _go_to(reader: Reader, i: int) -> tuple[Any, int, Any]:
    """Return some addresses, how many rows beyond them row i lies, and its weights. An ended group gives it none."""
    addresses, rows = reader.origins, i
    if reader.is_grouped:
        addresses, rows = reader.here, 0
        for index in range(LANES):
            _move(reader, index, _row(reader, index, i))
    weights = each(1.0)
    if reader.is_weighted:
        weights = read_lanes(offset(addresses, 2 * LANES), rows * reader.downs[2], reader.kinds[2])
    if reader.is_grouped:
        weights = where(heights_of(reader) > i, weights, 0.0)
    return addresses, rows, weights


@helper
def _entry(reader: Reader, addresses: Any, rows: int, j: int) -> Any:
    """Return the entry in column j of [A B], so many rows beyond the addresses."""
    is_target = j >= reader.n
    in_A = rows * reader.downs[0] + j * reader.acrosses[0]
    in_B = rows * reader.downs[1] + (j - reader.n) * reader.acrosses[1]
    kind = reader.kinds[1] if is_target else reader.kinds[0]
    return read_lanes(offset(addresses, LANES * is_target), in_B if is_target else in_A, kind)


@helper
def _look_ahead(reader: Reader, i: int) -> None:
    """Ask for what no processor would foresee: a later row of each group, or this row of the next members."""
    if not reader.is_grouped:
        for side in range(3):
            last = reader.origins[side * LANES + LANES - 1]
            prefetch_address(last + (last - reader.origins[side * LANES]) * 2 + i * reader.downs[side])
        return
    for index in range(LANES):
        row = _row(reader, index, i + _AHEAD)
        for side in range(3):
            prefetch_address(reader.origins[side * LANES + index] + row * reader.downs[side])
        prefetch_address(reader.origins[index] + row * reader.downs[0] + (reader.n - 1) * reader.acrosses[0])


@subroutine
def find_means(reader: Reader, m: int, shift: Any, rest: Any) -> None:
    """Split each column's weighted mean into its entry in the heaviest row, and the rest.

    Subtracting the two in turn removes a large mean exactly, and makes a constant column zero.
    """
    width = reader.n + reader.k
    heaviest = each(0.0)
    largest = each(0.0)
    for i in range(m if reader.is_weighted else 0):
        _, _, weights = _go_to(reader, i)
        heaviest = where(weights > largest, i, heaviest)
        largest = where(weights > largest, weights, largest)
    for index in range(LANES):
        _move(reader, index, _row(reader, index, int(lane(heaviest, index))))
    for j in range(width):
        shift[j] = _entry(reader, reader.here, 0, j)
        rest[j] = 0.0

    total = each(0.0)
    for i in range(m):
        addresses, rows, weights = _go_to(reader, i)
        if reader.looks_ahead:
            _look_ahead(reader, i)
        total += weights
        for j in range(width):
            rest[j] += weights * where(weights == 0, 0.0, _entry(reader, addresses, rows, j) - shift[j])
    for j in range(width):
        shift[j] = where(total == 0, 0.0, shift[j])
        rest[j] = where(total == 0, 0.0, rest[j] / total)


@subroutine
def read_tile(reader: Reader, top: int, stop: int, shift: Any, rest: Any, tile: Any, totals: Any) -> int:
    """Read rows `top` to `stop`, and return the tile's height.

    Add to `totals`: for each column, its magnitudes before weighting; then the weights; then how many are not zero.
    """
    width = reader.n + reader.k
    for i in range(stop - top):
        addresses, rows, weights = _go_to(reader, top + i)
        if reader.looks_ahead:
            _look_ahead(reader, top + i)
        is_absent = weights == 0
        roots = sqrt(weights) if reader.is_weighted else weights  # A negative weight shows as NaN.
        totals[width] += roots * roots
        totals[width + 1] += where(is_absent, 0.0, 1.0)
        for j in range(width):
            entry = _entry(reader, addresses, rows, j)
            if reader.is_centred:
                entry = entry - shift[j] - rest[j]
            entry = where(is_absent, 0.0, entry)
            totals[j] += abs(entry)
            tile[j, i] = entry * roots
    return pad(tile, width, stop - top)
