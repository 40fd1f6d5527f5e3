"""Taking some of the members out of their piles."""

from collections.abc import Iterator

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.members import Grouping, Members, Pile
from sketchls._common import Array, Host

_BLOCK_ENTRIES = 2**17  # The careful way holds several arrays of this size, which should stay in the cache.


def alike(members: Members, which: Host) -> Iterator[Host]:
    """Yield these members in blocks. Within one, no member is more than twice as tall as another."""
    heights = members.heights[which]
    by_height = np.argsort(heights, kind="stable")
    which = which[by_height]
    heights = heights[by_height]
    width = members.n + members.k
    start = 0
    while start < len(which):
        height = int(heights[start])
        most = max(_BLOCK_ENTRIES // (max(height, members.n) * width), 1)
        stop = min(start + most, int(np.searchsorted(heights, 2 * height, side="right")))
        yield which[start:stop]
        start = stop


def padded(backend: Backend, members: Members, which: Host) -> tuple[Array, Array, Array | None]:
    """Return the A, B and W of these members as stacks of one height. Rows of weight zero fill up a short group."""
    xp = backend.xp
    if members.grouping is None:

        def take(pile: Pile) -> Array:
            return _taken(backend, pile.array, pile.positions(which))

        return take(members.A), take(members.B), None if members.W is None else take(members.W)

    order, starts = members.grouping
    last = starts[which + 1, None] - 1
    places = starts[which, None] + np.arange(np.max(starts[which + 1] - starts[which]))
    rows = order[np.minimum(places, last)]

    def take_rows(pile: Pile) -> Array:
        return xp.reshape(_taken(backend, pile.array[0, ...], rows.ravel()), (*rows.shape, -1))

    is_own = backend.from_host((places <= last)[:, :, None])
    W = backend.cast(is_own, backend.real)
    if members.W is not None:
        W = xp.where(is_own, backend.cast(take_rows(members.W), backend.real), W)
    return take_rows(members.A), take_rows(members.B), W


def single(backend: Backend, members: Members, p: int) -> tuple[Array, Array, Array | None]:
    """Return one member's A, B and W. Only a group's are copies."""
    rows = members.rows(p)

    def take(pile: Pile) -> Array:
        matrix = pile.array[int(pile.positions(np.array(p))), ...]
        return matrix if rows is None else _taken(backend, matrix, rows)

    return take(members.A), take(members.B), None if members.W is None else take(members.W)


def downloaded(backend: Backend, members: Members, which: Host) -> Members:
    """Return these members in main memory, with one transfer for each input."""
    rows = None
    grouping = None
    if members.grouping is not None:
        heights = members.heights[which]
        starts = np.append(0, np.cumsum(heights))
        grouping = Grouping(np.arange(starts[-1]), starts)
        moves = members.grouping.starts[which] - starts[:-1]
        rows = members.grouping.order[grouping.order + np.repeat(moves, heights)]

    def download(pile: Pile) -> Pile:
        if rows is not None:
            return Pile(backend.to_host(_taken(backend, pile.array[0, ...], rows))[None])
        positions, picks = np.unique_inverse(pile.positions(which))
        return Pile(backend.to_host(_taken(backend, pile.array, positions)), picks)

    W = None if members.W is None else download(members.W)
    return Members(len(which), download(members.A), download(members.B), W, grouping)


def _taken(backend: Backend, array: Array, index: Host) -> Array:
    if backend.xp is np:  # NumPy's `take` would first copy the whole of an array that is not contiguous.
        return array[index]
    return backend.xp.take(array, backend.from_host(index), axis=0)
