"""What the kernel for many fits is given, besides the members, and the memory that it works in."""

from typing import Any, NamedTuple

from sketchls._backends.cpu.kernels import members_triangles as triangles
from sketchls._backends.cpu.kernels.jit import helper, subroutine
from sketchls._backends.cpu.kernels.members_lanes import sheet
from sketchls._backends.members import (
    Limits,
)
from sketchls._common import Host


class Task(NamedTuple):
    """What the members share."""

    limits: Limits
    root: Host
    """The ridge's L, which has no rows if there is no ridge."""
    noise: Host
    has_intercept: bool
    is_single: bool
    """Whether x is wanted in single precision."""
    block_rows: int
    """How many rows are read at a time. They should stay in the second cache."""
    tile_rows: int
    """How many of those are folded at a time. They should stay in the first. Both are multiples of `UNROLLED`."""


class Room(NamedTuple):
    """The arrays that one thread works in, which the kernel sees as sheets. `shapes` gives their sizes."""

    block: Any
    """Rows of [A B], beside one more column: their weights, and later their residuals."""
    tile: Any
    R: Any
    """The triangle, beside QᵀB."""
    M: Any
    """Its inverse."""
    S: Any
    X: Any
    """In the caller's units, with a row for each target."""
    G: Any
    """The gradients, and then the corrections."""
    shift: Any
    rest: Any
    totals: Any
    squares: Any
    """Of each column of [A B]."""
    D: Any
    """The norms of the columns of [A; L], with 1 for zero."""
    units: Any
    """What takes a scaled x to the caller's units, up to a factor. It is zero for a zero column."""
    v: Any
    w: Any
    counts: Any
    misfits: Any
    """‖b − Ax‖², for each target."""
    penalties: Any
    """‖Lx‖²."""
    y_norms: Any
    """‖Dx‖."""
    errors: Any
    """The backward errors."""

    @staticmethod
    def shapes(n: int, k: int, task: Task) -> "Room":
        width = n + k
        tile = (
            width + 1,
            max(task.tile_rows, n) + triangles.UNROLLED + 1,
        )  # An odd length spreads it over the cache's sets.
        sizes = {
            "tile": tile,
            "R": (n, width),
            "M": (n, n),
            "S": (n, n),
            "X": (k, n),
            "G": (k, n),
            "counts": (width + 1, 3),
        }
        sizes |= {"block": (width + 1, task.block_rows + 1), "shift": (width, 2), "rest": (width, 2)}
        return Room(*(sizes.get(name, (width + 2, 1)) for name in Room._fields))  # The others are vectors.


@helper
def sheets(a: Room) -> Room:
    return Room(
        *(
            sheet(a.block),
            sheet(a.tile),
            sheet(a.R),
            sheet(a.M),
            sheet(a.S),
            sheet(a.X),
            sheet(a.G),
            sheet(a.shift),
            sheet(a.rest),
        ),
        *(sheet(a.totals), sheet(a.squares), sheet(a.D), sheet(a.units), sheet(a.v), sheet(a.w)),
        *(sheet(a.counts), sheet(a.misfits), sheet(a.penalties), sheet(a.y_norms), sheet(a.errors)),
    )


@subroutine
def read_ridge(root: Host, tile: Any, n: int, k: int) -> int:
    """Put the ridge's rows into the tile, and return its height."""
    for j in range(n + k):
        for i in range(len(root)):
            tile[j, i] = root[i, j] if j < n else 0.0
    return triangles.pad(tile, n + k, len(root))
