"""A table whose columns lie apart in memory, each in a type of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sketchls._backends import CpuBackend
from sketchls._common import Array, DType, Host
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import PLAIN, Columns
from sketchls._matrices.costs import Costs, dense_bytes, dense_costs
from sketchls._matrices.dense import Dense, Local, runs, stacked

_BLOCK_ENTRIES = 2**20  # A block is used right after it is copied, so it should stay in the last cache.
_LINE = 8  # The doubles in a line of the cache.
_FEWEST_ROWS = 1024  # Copying fewer entries of a column takes less time than the call does.
_COPY_READS = 2  # A copy takes as long as this many reads.


Reader: TypeAlias = Callable[[slice], Host]
"""Returns some consecutive entries of a column, in any numeric type, with NaN where one is missing."""


class Frame(Matrix):
    """A pass copies each block of rows into a small array, on the thread that then works on it."""

    def __init__(self, readers: Sequence[Reader], height: int, dtype: DType, columns: Columns) -> None:
        shape = (height, len(readers))
        super().__init__(Local(CpuBackend(shape=shape), shape[0], fair_sample=True), shape, dtype, columns)
        lines = max(_BLOCK_ENTRIES // len(readers), _FEWEST_ROWS) // _LINE
        self.most_rows = _LINE * (lines | 1)  # Columns an odd number of lines apart spread over the cache's sets.
        self._readers = readers

    def costs(self, k: int) -> Costs:
        return _copying_costs(self, k)

    def _transpose(self, columns: Columns) -> Matrix:
        if self.shape[0] < _FEWEST_ROWS:  # Columns so short are too slow to copy on every pass.
            return Dense(self.backend, self.entries(slice(None)).T, columns)
        return _Transposed(self._readers, self.shape[0], self.dtype, columns)

    def cut(self, rows: slice) -> Matrix:
        start, stop, step = rows.indices(self.shape[0])
        part = Dense(self.backend, self.entries(slice(start, stop))[::step], self.columns)
        if self.row_scale is not None:
            part.row_scale = self.row_scale[rows]
        return part

    def sampled(self, count: int) -> Matrix:
        return stacked([self.cut(rows) for rows in runs(self.shape[0], count)])

    def column_block(self, span: slice) -> Array:
        chosen = Frame(self._readers[span], self.shape[0], self.dtype, PLAIN)
        return chosen.weighted(self.row_scale).rows(slice(None))

    def entries(self, rows: slice) -> Host:
        """Return consecutive rows as a new column-major array, without the `row_scale`."""
        start, stop, _ = rows.indices(self.shape[0])
        by_columns = np.empty((self.shape[1], stop - start), self.dtype)
        for read, out in zip(self._readers, by_columns, strict=True):
            out[:] = read(slice(start, stop))
        return by_columns.T


class _Transposed(Matrix):
    """The transpose of a wide table, whose rows are the table's columns."""

    def __init__(self, readers: Sequence[Reader], height: int, dtype: DType, columns: Columns) -> None:
        shape = (len(readers), height)
        super().__init__(Local(CpuBackend(shape=shape), shape[0], fair_sample=True), shape, dtype, columns)
        self.most_rows = max(_BLOCK_ENTRIES // height, 1)
        self._readers = readers

    def costs(self, k: int) -> Costs:
        return _copying_costs(self, k)

    def cut(self, rows: slice) -> Matrix:
        chosen = Frame(self._readers[rows], self.shape[1], self.dtype, PLAIN)
        part = Dense(self.backend, chosen.entries(slice(None)).T, self.columns)
        return part if self.row_scale is None else part.weighted(self.row_scale[rows])


def _copying_costs(A: Matrix, k: int) -> Costs:
    costs = dense_costs(A, k).slowed(_COPY_READS * dense_bytes(A) / A.backend.rates.read)
    return replace(costs, sketch_bytes=costs.sketch_bytes / 2)  # Each block makes a sketch, beside the total.
