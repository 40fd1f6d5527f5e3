"""A dense matrix whose rows are made again on every pass."""

import math
from collections.abc import Callable
from dataclasses import replace

from sketchls._backends import Backend, CpuBackend, backend_of
from sketchls._common import Array, DType, split
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import Columns
from sketchls._matrices.costs import Costs, dense_bytes, dense_costs
from sketchls._matrices.dense import Dense, Local, runs, stacked
from sketchls._matrices.fingerprints import Watch
from sketchls._matrices.passes import Entry
from sketchls._matrices.streamed import MOST_SKETCH_BYTES, PIECE_ROWS_PER_COLUMN, Streamed

_MAKING = 1e-8  # Nominal seconds for an entry, which is that of a cheap kernel.
_FEWEST_BLOCKS = 64  # Several blocks are held at once, and together they should be small beside A.
_FEWEST_SAMPLED = 256
_MOST_SAMPLED_SHARE = 32  # The sample is kept, so it is at most one row in this many.


def made_ahead(make: Callable[[slice], Array], shape: tuple[int, int]) -> list[tuple[slice, Array]]:
    """Return evenly spread runs of rows with their blocks: enough to judge A by, unless that would be much of A."""
    m, n = shape
    wanted = max(2 * n + 100, _FEWEST_SAMPLED)
    most = max(m // _MOST_SAMPLED_SHARE, Backend.least_elements // n, 1)
    first, *others = runs(m, min(wanted, most))
    first_block = make(first)
    backend = backend_of(first_block, shape)
    if backend.is_accelerator and others and m * n <= backend.least_elements:  # Each run would cost several launches.
        others = [slice(first.stop, m)]
    return [(first, first_block)] + [(run, make(run)) for run in others]


class Made(Streamed):
    """Making rows is the cost, so none is made for a sample alone.

    The runs that were `made_ahead` are pieces in their own right. They are `kept`, and the first pass uses them.
    `make` is only ever asked for whole pieces, and returns an array that nothing else changes. `refuse` raises the
    error for an entry of a piece that is not finite.
    """

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        dtype: DType,
        columns: Columns,
        *,
        make: Callable[[slice], Array],
        kept: list[tuple[slice, Array]],
        watch: Watch,
        refuse: Callable[[slice, Entry], None],
    ) -> None:
        storage = Local(backend, shape[0], dear_to_read=True)
        super().__init__(storage, shape, dtype, columns, _piece_height(backend, *shape), watch)
        self._make = make
        self._refuse = refuse
        self._kept = kept
        self._unused = {run.start: block for run, block in self._kept}  # All views share this.

    def costs(self, k: int) -> Costs:
        return read_twice(dense_costs(self, k), _MAKING * self.stored)

    def _transpose(self, columns: Columns) -> Matrix:
        return Dense(self.backend, self.held().array.T, columns)

    def held(self) -> Dense:
        """Return the whole matrix in memory, without the `row_scale`."""
        m, n = self.shape
        self.backend.require_memory(
            dense_bytes(self),
            f"Holding all {m:,}×{n:,} entries",
            "Rows saves memory only if there are more rows than columns. Store A on disk, and pass a numpy.memmap.",
        )
        whole = self.backend.zeros(self.shape, self.dtype)
        for _reading in range(2):  # Only a second reading shows that the rows repeat.
            for start, piece in self._pieces():
                whole[start : start + piece.shape[0], :] = piece.stored_rows().entries
        return Dense(self.backend, whole, self.columns)

    def cut(self, rows: slice) -> Matrix:
        start, stop, step = rows.indices(self.shape[0])
        spans = [span for span in self._spans() if span.start < stop and start < span.stop]
        pieces = stacked([piece for _, piece in self._read(spans)])
        top = spans[0].start
        return pieces.cut(slice(start - top, stop - top, step))

    def sampled(self, count: int) -> Matrix:
        """The sample has at most the rows that were kept."""
        kept_rows = sum(block.shape[0] for _, block in self._kept)
        every = slice(None, None, max(kept_rows // count, 1))
        pieces = [self._with_scale(Dense(self.backend, block, self.columns), run) for run, block in self._kept]
        return stacked([piece.cut(every) for piece in pieces])

    def _spans(self) -> list[slice]:
        sampled = [run for run, _ in self._kept]
        ends = [run.start for run in sampled[1:]] + [self.shape[0]]
        spans = []
        for run, end in zip(sampled, ends, strict=True):
            spans.append(run)
            spans.extend(_evenly(run.stop, end, self._height))
        return spans

    def _fetch(self, rows: slice) -> Array:
        unused = self._unused.pop(rows.start, None)
        return self._make(rows) if unused is None else unused

    def _inspect(self, rows: slice, piece: Matrix, fingerprint: Array) -> None:
        """A NaN is reported at once, to save making the other rows. Where it is not, the solver finds it later."""
        m, n = self.shape
        may_be_absent = self.row_scale is not None or m < n  # A wide matrix is read before its weights are known.
        must_wait = not isinstance(self.backend, CpuBackend)
        if may_be_absent or must_wait or self.backend.all_finite(fingerprint):
            return
        if entry := piece.find_nonfinite():
            self._refuse(rows, entry)


def read_twice(dense: Costs, reading: float) -> Costs:
    """Return the costs of a source that is dear to read. They lead to one pass for A's own factor, and one to check x.

    A Gram matrix may prove too coarse, and would then have cost a reading. `reading` is a guess at the seconds of
    one, which is raised if need be, so that the many passes of a sketch never seem the quicker.
    """
    costs = dense.slowed(max(reading, dense.qr / 4))
    return replace(costs, gram=math.inf, sketch_bytes=min(dense.sketch_bytes / 2, MOST_SKETCH_BYTES))


def _piece_height(backend: Backend, m: int, n: int) -> int:
    """Return the most rows in a piece. It is a few of the back end's blocks, so that threads can share it."""
    roomy = min(2 * backend.block_elements // n, 8 * backend.block_rows)
    roomy = max(roomy, PIECE_ROWS_PER_COLUMN * n)
    return max(min(roomy, m // _FEWEST_BLOCKS), backend.least_elements // n, 1)


def _evenly(start: int, stop: int, height: int) -> list[slice]:
    """Return these rows in blocks of about one size, which is at most `height`."""
    count = max(math.ceil((stop - start) / height), 1)
    return split(stop, math.ceil((stop - start) / count), start)
