"""Many fits by their kernel: the members as it reads them, and the tasks for its threads."""

from collections.abc import Iterator

import numpy as np

from sketchls._backends.cpu import workers
from sketchls._backends.cpu.kernels import members as kernels
from sketchls._backends.cpu.kernels.layout import aligned_zeros, round_up
from sketchls._backends.cpu.kernels.members_lanes import LANES, READABLE
from sketchls._backends.cpu.kernels.members_room import Room, Task
from sketchls._backends.cpu.kernels.members_rows import Layout, Strided, scratch_size
from sketchls._backends.cpu.kernels.members_triangles import UNROLLED
from sketchls._backends.members import Fits, Limits, Members, Pile, Rules
from sketchls._common import Host

_U = 2.0**-53
_TASK_WORK = 2**24  # A task takes a few milliseconds, after which a Ctrl-C is noticed.
_READ_WORK = 16  # Reading an entry counts as so many products.
_TILE_ENTRIES = 400  # For each lane, so that a tile is 25 KB,
_TILE_ROWS = 32, 64  # if it can then repay the square root that each of its columns costs.
_BLOCK_ENTRIES = 1500  # The same for a block.
_NO_INDICES = np.zeros(0, np.int64)


def fit(members: Members, rules: Rules, which: Host, fits: Fits, threads: int) -> None:
    """Fit these members, which come tallest first."""
    # The layout has only the addresses of these arrays, so they must outlive the kernel's calls.
    piles = [_readable(pile) for pile in (members.A, members.B, members.W or members.B)]
    A, B, W = map(_strided, piles)
    doubled = int(rules.dtype.kind == "c")
    heights = members.heights
    n = members.n << doubled
    k = members.k
    order, starts = members.grouping or (_NO_INDICES, _NO_INDICES)
    m = int(heights[0]) << doubled
    layout = Layout(A, B, W, order, starts, m, n, k, doubled, members.W is not None)

    root = np.zeros((0, members.n)) if rules.root is None else rules.root
    if doubled:
        root = np.kron(root.real, np.eye(2)) + np.kron(root.imag, [[0, -1], [1, 0]])
    noise = np.repeat(rules.noise, 1 + doubled)
    tile_rows = round_up(int(np.clip(_TILE_ENTRIES // (n + k), *_TILE_ROWS)), UNROLLED)
    block_rows = round_up(_BLOCK_ENTRIES // (n + k) + 1, tile_rows)
    is_single = rules.u > _U
    task = Task(
        Limits.of(rules, _U), np.array(root, order="C"), noise, rules.intercept, is_single, block_rows, tile_rows
    )
    results = kernels.Results(_either(fits.x), _either(fits.intercept), *fits[2:])
    shapes = Room.shapes(n, k, task)

    def run(some: Host) -> None:
        room = Room(*(aligned_zeros((*shape, LANES)) for shape in shapes))
        kernels.fit(layout, task, some, room, np.zeros(scratch_size(block_rows), np.int64), results)

    workers.run_all(run, list(_tasks(which, heights, n, k)), threads)


def _tasks(which: Host, heights: Host, n: int, k: int) -> Iterator[Host]:
    """Yield runs of members that fill the lanes, and take about the same time each."""
    start = 0
    while start < len(which):
        work = (int(heights[which[start]]) + n) * (n + k) * (n + _READ_WORK)
        stop = start + LANES * (_TASK_WORK // (LANES * work) + 1)
        yield which[start:stop]
        start = stop


def _readable(pile: Pile) -> Pile:
    """Return the pile, or a copy of one in half precision or in another byte order."""
    dtype = pile.array.dtype
    if pile.array.real.dtype in READABLE:
        return pile
    return pile._replace(array=pile.array.astype(np.float32 if dtype.char == "e" else dtype.newbyteorder("=")))


def _strided(pile: Pile) -> Strided:
    array = pile.array
    part = array.real.dtype
    step, down, across = array.strides
    return Strided(
        address=array.ctypes.data,
        kind=READABLE.index(part),
        step=step if len(array) > 1 else 0,
        down=down,
        across=across,
        imaginary=array.itemsize - part.itemsize,
        picks=_NO_INDICES if pile.picks is None else np.array(pile.picks, np.int64),
    )


def _either(array: Host) -> kernels.Either:
    flat = array.ravel().view(array.real.dtype)
    if flat.dtype == np.float32:
        return kernels.Either(np.zeros(0), flat)
    return kernels.Either(flat, np.zeros(0, np.float32))
