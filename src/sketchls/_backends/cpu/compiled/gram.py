"""The Gram matrix of a dense array, with its products with the right-hand sides."""

import math
from typing import NamedTuple

import numpy as np

from sketchls._backends.cpu.compiled import panels
from sketchls._backends.cpu.compiled.subnormals import should_flush
from sketchls._backends.cpu.kernels import products as kernels
from sketchls._backends.cpu.kernels.layout import (
    DOUBLE,
    flat_scale,
    lies_ready,
    real_matrix,
    real_targets,
    round_up,
    targets_lie_ready,
    view_of,
)
from sketchls._backends.cpu.workers import parallel_map, run_all
from sketchls._common import DType, Host, split

_MOST_SIDE = 576  # columns of a square of the Gram matrix. It and the packed rows then fit in a core's share of cache.
_MOST_PRODUCTS = 2**33  # in a task: about half a second, after which a Ctrl-C is noticed
_MOST_SINGLE_ROWS = 2**15  # that are summed in single precision. Then no chain has more than 256 additions.
_SHORT_ROW = 32  # A shorter row takes about as long as this one, since it still has to be read and packed.


class _Square(NamedTuple):
    """Some rows' terms of the square G[left, right]."""

    rows: slice
    left: slice
    right: slice


def normal_equations(A: Host, s: Host | None, B: Host, threads: int) -> tuple[Host, Host]:
    """Return AᴴA and AᴴB, in double precision."""
    n = A.shape[1]
    columns = 2 * n if A.dtype.kind == "c" else n
    G = _TiledGram(A, s, B, np.ones(columns), np.zeros(columns), DOUBLE).first_rows(columns, threads)
    if A.dtype.kind == "c":
        # Real and imaginary parts alternate, and the conjugate of a + ib times c + id is (ac + bd) + i(ad − bc).
        parts = G
        G = np.empty((n, n + B.shape[1]), np.complex128)
        np.add(parts[::2, ::2], parts[1::2, 1::2], out=G.real)
        np.subtract(parts[::2, 1::2], parts[1::2, ::2], out=G.imag)
    return G[:, :n], G[:, n:]


def single_gram(A: Host, s: Host | None, B: Host, factor: Host, shift: Host, threads: int) -> Host:
    """Return what `Backend.single_gram` does, for a real A."""
    return _TiledGram(A, s, B, factor, shift, np.dtype(np.float32)).first_rows(A.shape[1] + 1, threads)


class _TiledGram:
    """The Gram matrix of Z = [s·(A·factor + shift), B], with products in the precision `dtype`.

    It is cut into squares, and Z's rows into slabs. A task is one slab's terms of one square. So a thread needs the
    memory of one square, however large the Gram matrix is. The cuts depend on the shape alone. A complex column
    counts as two real ones.
    """

    def __init__(self, A: Host, s: Host | None, B: Host, factor: Host, shift: Host, dtype: DType) -> None:
        self._A = A
        self._s = s
        self._B = B
        self._factor = panels.padded(factor)
        self._shift = panels.padded(shift)
        self._dtype = dtype
        self._flush = should_flush(A, s)
        self._working = np.dtype(np.complex128) if A.dtype.kind == "c" else DOUBLE
        self._parts = 2 if A.dtype.kind == "c" else 1
        self._width = self._parts * (A.shape[1] + B.shape[1])

    def first_rows(self, count: int, threads: int) -> Host:
        """Return so many rows of the Gram matrix."""
        squares = self._squares(count)
        tasks = [_Square(rows, left, right) for rows in self._slabs(squares) for left, right in squares]
        G = np.empty((count, self._width))

        def run(task: _Square) -> Host | None:
            term = self._term(task)
            if task.rows.start:
                return term
            G[task.left, task.right] = term  # With many columns there is one slab, and nothing is left to add.
            return None

        def mirror(square: tuple[slice, slice]) -> None:
            left, right = square
            if left.start == right.start:
                below_diagonal = np.tri(left.stop - left.start, k=-1, dtype=bool)
                np.copyto(G[left, left], G[left, left].T, where=below_diagonal)
            elif right.start < count:
                inside = slice(right.start, min(right.stop, count))
                G[inside, left] = G[left, inside].T

        for task, term in zip(tasks, parallel_map(run, tasks, threads), strict=True):
            if term is not None:
                G[task.left, task.right] += term
        run_all(mirror, squares, threads)
        return G

    def _squares(self, count: int) -> list[tuple[slice, slice]]:
        """Return the squares on and above the diagonal, within the first `count` rows."""
        pieces = math.ceil(self._width / _MOST_SIDE)
        side = round_up(math.ceil(self._width / pieces), panels.panel_width(self._dtype))
        return [(left, right) for left in split(count, side) for right in split(self._width, side, left.start)]

    def _slabs(self, squares: list[tuple[slice, slice]]) -> list[slice]:
        """Return the rows of each slab."""
        m = len(self._A)
        left, right = squares[0]
        products_in_row = max(left.stop, _SHORT_ROW) * max(right.stop, _SHORT_ROW)
        height = panels.slab_height(m, products_in_row, tasks_in_slab=len(squares))
        most = _MOST_PRODUCTS // products_in_row if self._dtype == DOUBLE else _MOST_SINGLE_ROWS
        return split(m, min(height, most))

    def _term(self, task: _Square) -> Host:
        """Return a task's terms. On the diagonal, only their upper triangle is right."""
        on_diagonal = task.left.start == task.right.start
        height = task.left.stop - task.left.start
        width = task.right.stop - task.right.start
        right_room = panels.room(width, self._dtype)
        left_room = right_room if on_diagonal else panels.room(height, self._dtype)
        G = panels.zero_tiles(height, width, self._dtype)
        blocks = [task.rows]
        if not (lies_ready(self._A) and targets_lie_ready(self._B, self._working)):
            blocks = split(task.rows.stop, panels.block_height(width), task.rows.start)
        for rows in blocks:
            right = self._side(rows, task.right, right_room)
            left = right._replace(width=height) if on_diagonal else self._side(rows, task.left, left_room)
            kernels.add_products(left, right, on_diagonal, self._flush, G)
        return G[:height, :width]

    def _side(self, rows: slice, columns: slice, room: Host) -> kernels.Side:
        """Return this part of Z as a kernel takes it."""
        n = self._A.shape[1]
        start = columns.start // self._parts
        stop = columns.stop // self._parts
        return kernels.Side(
            A=view_of(real_matrix(self._A[rows, start:stop])),
            s=flat_scale(self._s, rows),
            factor=self._factor[columns.start :],
            shift=self._shift[columns.start :],
            B=view_of(real_targets(self._B[rows, max(start - n, 0) : max(stop - n, 0)], self._working)),
            width=columns.stop - columns.start,
            panels=room,
        )
