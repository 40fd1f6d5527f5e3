"""A dense matrix whose rows are fetched a piece at a time, in order."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sketchls._backends import CPU, CpuBackend
from sketchls._common import Array, DType, split
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import Columns
from sketchls._matrices.costs import Costs, dense_bytes, dense_costs
from sketchls._matrices.dense import Dense, Local, stacked
from sketchls._matrices.fingerprints import Watch

PIECE_ROWS_PER_COLUMN = 4
"""A piece has at least this many rows for each column, so that its work repays an n×n result."""
DISK_RATE = 1e9
"""Nominal bytes per second."""
MOST_SKETCH_BYTES = 2**27
"""A matrix that is not in memory may be far larger than memory, so its sketch cannot be a fixed share of it."""

_SKETCH_SHARE = 1 / 32  # Of a file's size.
_BLOCK = 2**25  # The bytes in a piece of a dataset.
_CHUNK_ROW = 2**28  # The most bytes to hold so that no chunk of a dataset is read twice in a pass.


class Streamed(Matrix):
    """Every pass fetches the same pieces, holds one at a time, and checks that each is what it was before."""

    def __init__(
        self, storage: Local, shape: tuple[int, int], dtype: DType, columns: Columns, height: int, watch: Watch
    ) -> None:
        super().__init__(storage, shape, dtype, columns)
        self._height = height
        self._watch = watch

    @abstractmethod
    def _fetch(self, rows: slice) -> Array:
        """Return these rows, in any type and without the `row_scale`."""

    def costs(self, k: int) -> Costs:
        size = dense_bytes(self)
        costs = dense_costs(self, k).slowed(size / DISK_RATE)
        return replace(costs, sketch_bytes=min(_SKETCH_SHARE * size, MOST_SKETCH_BYTES))

    def cut(self, rows: slice) -> Matrix:
        return self._with_scale(Dense(self.backend, self._fetch(rows), self.columns), rows)

    def _spans(self) -> list[slice]:
        """Return the rows of each piece."""
        return split(self.shape[0], self._height)

    def _pieces(self) -> Iterator[tuple[int, Matrix]]:
        return self._read(self._spans())

    def _read(self, spans: Iterable[slice]) -> Iterator[tuple[int, Matrix]]:
        """Yield these pieces, which are among the `_spans`.

        A piece may be a view of a file that someone is writing to. So its first fingerprint is taken before it is
        used, and each later one after. Any change in between is then seen.
        """
        unchecked = []
        for rows in spans:
            piece = Dense(self.backend, self._fetch(rows), self.columns)
            first = self._watch.record(rows, piece)
            if first is not None:
                self._inspect(rows, piece, first)
            yield rows.start, self._with_scale(piece, rows)
            if first is None:
                unchecked += self._watch.compare(rows, piece)
            del piece
        self._watch.finish(self.backend, unchecked)

    def _inspect(self, rows: slice, piece: Matrix, fingerprint: Array) -> None:
        """Look at a piece that is read for the first time."""

    def _with_scale(self, piece: Matrix, rows: slice) -> Matrix:
        return piece if self.row_scale is None else piece.weighted(self.row_scale[rows])


def file_watch(name: str, *, transposed: bool) -> Watch:
    """Return a watch whose message suits an array on disk."""
    return Watch(partial(_file_has_changed, name, transposed))


def _file_has_changed(name: str, transposed: bool, rows: slice, column: int) -> str:
    span = f"{rows.start}:{rows.stop}"
    where = f"{name}[{column}, {span}]" if transposed else f"{name}[{span}, {column}]"
    return (
        f"{where} has changed since it was first read, in its values or their order. Do not write to the file "
        "during a solve, or while a Factorization of it is in use."
    )


class Dataset(Streamed):
    """An array on disk that is read by slicing, as those of h5py and zarr are. Pieces are made of whole chunks."""

    def __init__(
        self, source: Any, chunks: tuple[int, ...] | None, columns: Columns, name: str, *, transposed: bool = False
    ) -> None:
        m, n = source.shape[::-1] if transposed else source.shape
        row_bytes = max(n, 1) * source.dtype.itemsize
        chunk_rows = chunks[transposed] if chunks else 1
        step = min(chunk_rows, max(_CHUNK_ROW // row_bytes, 1))
        wanted = max(_BLOCK // row_bytes, PIECE_ROWS_PER_COLUMN * n)
        height = max(wanted // step, 1) * step
        watch = file_watch(name, transposed=transposed)
        storage = Local(CpuBackend(shape=(m, n)), m, fair_sample=True)
        super().__init__(storage, (m, n), CPU.floating(source.dtype), columns, height, watch)
        self._source = source
        self._chunks = chunks
        self._name = name
        self._transposed = transposed

    def _transpose(self, columns: Columns) -> Matrix:
        return Dataset(self._source, self._chunks, columns, self._name, transposed=not self._transposed)

    def sampled(self, count: int) -> Matrix:
        """The sample is the first rows and the last, since one row costs as much as its whole chunk."""
        m = self.shape[0]
        if m <= count:
            return self.cut(slice(0, m))
        half = count // 2
        return stacked([self.cut(slice(0, half)), self.cut(slice(m - half, m))])

    def _fetch(self, rows: slice) -> Array:
        if self._transposed:
            return np.asarray(self._source[:, rows]).T
        return np.asarray(self._source[rows])
