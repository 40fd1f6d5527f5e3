"""Reading the rows of eight members into a block, wherever they lie and whatever their type.

A block is a `Sheet` whose entry [j, i] is that in row i and column j, so that each column is contiguous.

A complex member is read as a real one of twice the size. An entry a + ib of A becomes the block [a −b; b a], and one of
B or x the column [a; b]. So everything beyond this file is real, and counts in those rows and columns.
"""

from typing import Any, NamedTuple

from sketchls._backends.cpu.kernels.jit import helper, subroutine
from sketchls._backends.cpu.kernels.members_lanes import (
    LANES,
    each,
    prefetch_address,
    read_integers,
    read_lanes,
    where,
)
from sketchls._backends.cpu.kernels.simd import offset, pointer
from sketchls._common import Host

_SIDES = 3  # A, B and W
_BATCHES_AHEAD = 2  # Where members lie side by side, the next eight share a line of the cache with these.


class Strided(NamedTuple):
    """A pile. Entry (i, j) of its matrix p lies p·step + i·down + j·across bytes beyond the `address`."""

    address: int
    kind: int
    """Its type's place in `READABLE`."""
    step: int
    down: int
    across: int
    imaginary: int
    """The bytes from an entry to its imaginary part, or zero if it has none."""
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
    doubled: int
    """1 if the members are complex, and otherwise 0. The m and n here are the caller's, times two to this power."""
    is_weighted: bool


class Reader(NamedTuple):
    """The rows of the members in the lanes. The first four are pointers to integers."""

    origins: Any
    """The address of each lane's A, then of its B, and then of its W."""
    starts: Any
    heights: Any
    places: Any
    """For each row of a block of groups, the addresses of that row in the same order."""
    order: Any
    is_grouped: bool
    is_weighted: bool
    n: int
    k: int
    doubled: int
    kinds: tuple[int, int, int]
    downs: tuple[int, int, int]
    acrosses: tuple[int, int, int]
    imaginaries: tuple[int, int, int]


def scratch_size(block_rows: int) -> int:
    """Return how many integers a reader needs."""
    return (_SIDES * (block_rows + 1) + 2) * LANES


@helper
def new_reader(layout: Layout, scratch: Host) -> Reader:
    A, B, W = layout.A, layout.B, layout.W
    start = pointer(scratch)
    return Reader(
        start,
        offset(start, _SIDES * LANES),
        offset(start, (_SIDES + 1) * LANES),
        offset(start, (_SIDES + 2) * LANES),
        pointer(layout.order),
        len(layout.starts) > 0,
        layout.is_weighted,
        layout.n,
        layout.k,
        layout.doubled,
        (A.kind, B.kind, W.kind),
        (A.down, B.down, W.down),
        (A.across, B.across, W.across),
        (A.imaginary, B.imaginary, W.imaginary),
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
            reader.heights[index] = (layout.starts[p + 1] - layout.starts[p]) << layout.doubled
        tallest = max(tallest, reader.heights[index])
    return tallest


@helper
def _origin(pile: Strided, p: int) -> Any:
    return pile.address + pile.step * (pile.picks[p] if len(pile.picks) else p)


@helper
def heights_of(reader: Reader) -> Any:
    return read_integers(reader.heights)


@subroutine
def read_block(reader: Reader, top: int, stop: int, block: Any) -> None:
    """Read rows `top` to `stop` of [A B W], as they are. A group that has ended gives its rows no weight."""
    width = reader.n + reader.k
    if reader.is_grouped:
        _find_places(reader, top, stop)
    for j in range(width + reader.is_weighted):
        _read_column(reader, top, stop, j, block)
    if reader.is_grouped or not reader.is_weighted:
        for i in range(stop - top):
            weights = block[width, i] if reader.is_weighted else each(1.0)
            block[width, i] = where(heights_of(reader) > top + i, weights, 0.0)


@helper
def _find_places(reader: Reader, top: int, stop: int) -> None:
    """Look up where the rows of the groups lie, and ask for them. Beyond a group's end its last row stands in."""
    for i in range(top, stop):
        for index in range(LANES):
            row = reader.order[reader.starts[index] + (min(i, reader.heights[index] - 1) >> reader.doubled)]
            for side in range(_SIDES):
                place = reader.origins[side * LANES + index] + row * reader.downs[side]
                reader.places[((i - top) * _SIDES + side) * LANES + index] = place
                prefetch_address(place)


@helper
def _read_column(reader: Reader, top: int, stop: int, j: int, block: Any) -> None:
    doubled = reader.doubled
    side = 0 if j < reader.n else 1 if j < reader.n + reader.k else 2
    column = j >> doubled if side == 0 else j - reader.n if side == 1 else 0
    kind = reader.kinds[side]
    imaginary = reader.imaginaries[side]
    down = 0 if reader.is_grouped else reader.downs[side]
    addresses = offset(reader.places if reader.is_grouped else reader.origins, side * LANES)
    step = _SIDES * LANES if reader.is_grouped else 0
    is_shared = not reader.is_grouped
    for index in range(1, LANES):
        is_shared &= addresses[index] == addresses[0]
    # Reading by columns defeats the processor's foresight. So ask for the next block, or for later members.
    ahead = (stop - top >> doubled) * down
    if stop == reader.heights[0]:
        ahead = _BATCHES_AHEAD * LANES * (addresses[1] - addresses[0]) - (top >> doubled) * down

    for part in range(1 + doubled):  # The first row of each complex entry's block, and then the second
        is_imaginary = side < 2 and part != (j & doubled if side == 0 else 0)
        across = column * reader.acrosses[side] + imaginary * is_imaginary
        for row in range((stop - top) >> doubled):
            place = ((top >> doubled) + row) * down + across
            i = (row << doubled) + part
            if is_shared:
                block[j, i] = read_lanes(addresses, place, kind, 1)
                continue
            block[j, i] = read_lanes(offset(addresses, i * step), place, kind, LANES)
            if not reader.is_grouped:
                prefetch_address(addresses[(row + j) % LANES] + place + ahead)
        if is_imaginary:
            for i in range(part, stop - top, 2):
                block[j, i] = each(0.0) if not imaginary else block[j, i] if part else -block[j, i]
