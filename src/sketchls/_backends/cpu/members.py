"""Many fits on the CPU: whether the kernel is worth compiling, and the tasks for its threads."""

import numpy as np

from sketchls._backends.cpu import compiler, workers
from sketchls._backends.members import Fits, Limits, Members, Pile, Rules, is_too_wide, tallest_first
from sketchls._common import Host

PATIENCE = 0.25
"""Members that the careful way would finish in these seconds wait for no compiler."""
# Its seconds for each member, each column, each entry, and each product of a QR factorization
_FOR_A_MEMBER = 3e-6
_FOR_A_COLUMN = 2e-6
_FOR_AN_ENTRY = 3e-8
_FOR_A_PRODUCT = 1e-9

_TASK_WORK = 2**24  # A task takes a few milliseconds, after which a Ctrl-C is noticed.
_READ_WORK = 16  # Reading an entry counts as so many products.
_TILE_ENTRIES = 2**10  # For each lane. A tile should stay near the first cache,
_TILE_ROWS = 32, 128  # but must repay the square root that each of its columns costs.
_CACHE_LINE = 64


def fit_members(members: Members, rules: Rules, which: Host | None, fits: Fits, threads: int) -> None:
    """Do `Backend.fit_members`, for real members that are many enough."""
    heights = members.heights
    n, k = members.n, members.k
    which = tallest_first(members, which)
    which = np.arange(members.count) if which is None else which
    rows = max(int(heights[which].sum()), n * len(which))
    seconds = (_FOR_A_MEMBER + _FOR_A_COLUMN * n) * len(which) + rows * (n + k) * (_FOR_AN_ENTRY + _FOR_A_PRODUCT * n)
    if seconds <= PATIENCE or rules.dtype.kind == "c" or is_too_wide(members, rules) or not compiler.is_available():
        return
    from sketchls._backends.cpu.kernels import members as kernels
    from sketchls._backends.cpu.kernels.layout import aligned_zeros
    from sketchls._backends.cpu.kernels.members_lanes import LANES, READABLE
    from sketchls._backends.cpu.kernels.members_room import Room, Task
    from sketchls._backends.cpu.kernels.members_rows import SCRATCH, Layout, Strided

    nothing = np.zeros(0, np.int64)
    piles = [members.A, members.B, members.B if members.W is None else members.W]
    piles = [pile if pile.array.dtype in READABLE else _converted(pile) for pile in piles]

    def strided(pile: Pile) -> Strided:
        step, down, across = pile.array.strides
        picks = nothing if pile.picks is None else np.array(pile.picks, np.int64)
        step = step if len(pile.array) > 1 else 0
        return Strided(pile.array.ctypes.data, READABLE.index(pile.array.dtype), step, down, across, picks)

    A, B, W = map(strided, piles)
    order, starts = members.grouping or (nothing, nothing)
    looks_ahead = members.grouping is not None or abs(B.down) > _CACHE_LINE * k
    layout = Layout(A, B, W, order, starts, int(heights[0]), n, k, members.W is not None, looks_ahead)
    tile_rows = int(np.clip(_TILE_ENTRIES // (n + k), *_TILE_ROWS))
    root = np.zeros((0, n)) if rules.root is None else np.array(rules.root, float, order="C")
    task = Task(Limits.of(rules, 2.0**-53), root, rules.noise, rules.intercept, rules.dtype == "f4", tile_rows)

    def either(array: Host) -> kernels.Either:
        flat = array.ravel()
        return kernels.Either(np.zeros(0), flat) if task.is_single else kernels.Either(flat, np.zeros(0, np.float32))

    results = kernels.Results(either(fits.x), either(fits.intercept), *fits[2:])
    shapes = Room.shapes(n, k, tile_rows)

    def run(some: Host) -> None:
        room = Room(*(aligned_zeros((*shape, LANES)) for shape in shapes))
        kernels.fit(layout, task, some, room, np.zeros(SCRATCH, np.int64), results)

    tasks = []
    start = 0
    while start < len(which):
        work = (int(heights[which[start]]) + n) * (n + k) * (n + _READ_WORK)
        stop = start + LANES * (_TASK_WORK // (LANES * work) + 1)
        tasks.append(which[start:stop])
        start = stop
    workers.run_all(run, tasks, threads)


def _converted(pile: Pile) -> Pile:
    """Return a pile of half precision, or of another byte order, in a type that the kernel reads."""
    dtype = pile.array.dtype
    return pile._replace(array=pile.array.astype(np.float32 if dtype.char == "e" else dtype.newbyteorder("=")))
