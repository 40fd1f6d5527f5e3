"""A NumPy array that is mapped from a file, which may be larger than memory."""

import mmap
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.lib.array_utils import byte_bounds

from sketchls._backends import CPU, CpuBackend
from sketchls._common import Array, Host
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import Columns
from sketchls._matrices.dense import Local, runs, stacked
from sketchls._matrices.streamed import PIECE_ROWS_PER_COLUMN, Streamed, file_watch

_WINDOW = 2**27  # The bytes of A in use at a time, while as many again are on their way.
_REQUEST = 2**17  # Linux may cut a longer request short.
_MOST_GAPS = 8  # Entries that are spread over more than this many times their size are not worth reading ahead.


def mapping_of(array: Array) -> mmap.mmap | None:
    """Return the mapping that holds an array's entries. A view of a memmap has one, and a copy does not."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


class Mapped(Streamed):
    """Passes slide a window down the rows, so they read the file in order: once through, or along each column."""

    def __init__(self, array: Host, columns: Columns, name: str, *, transposed: bool = False) -> None:
        """`transposed` says that the array is the transpose of the one that the caller knows by this name."""
        row_bytes = max(array[:1].nbytes, 1)
        height = max(_WINDOW // row_bytes, PIECE_ROWS_PER_COLUMN * array.shape[1])
        watch = file_watch(name, transposed=transposed)
        storage = Local(CpuBackend(shape=array.shape), len(array), fair_sample=True)
        super().__init__(storage, array.shape, CPU.floating(array.dtype), columns, height, watch)
        self._array = array
        self._name = name
        self._transposed = transposed

    def _transpose(self, columns: Columns) -> Matrix:
        return Mapped(self._array.T, columns, self._name, transposed=not self._transposed)

    def sampled(self, count: int) -> Matrix:
        spans = runs(self.shape[0], count)
        for rows in spans:
            _read_ahead(self._array[rows])
        return stacked([self.cut(rows) for rows in spans])

    def _fetch(self, rows: slice) -> Array:
        return self._array[rows]

    def _pieces(self) -> Iterator[tuple[int, Matrix]]:
        _read_ahead(self._array[: self._height])
        return self._read(self._spans_read_ahead())

    def _spans_read_ahead(self) -> Iterator[slice]:
        """Yield the rows of each window, having asked for the one after it."""
        for rows in self._spans():
            _read_ahead(self._array[rows.stop : rows.stop + self._height])
            yield rows


def _read_ahead(window: Host) -> None:
    """Ask the system for these entries in file order. Left alone it guesses, badly for scattered or many streams."""
    mapping = mapping_of(window)
    if mapping is None or not window.size or not hasattr(mmap, "MADV_WILLNEED"):
        return
    # A stream is a stretch of the file: each column of a column-major window, or all of a row-major one.
    column_major = abs(window.strides[0]) < abs(window.strides[1])
    streams = window.T if column_major else window[None]
    low, high = byte_bounds(streams[0])
    length = high - low
    if length > _MOST_GAPS * streams[0].nbytes:
        return
    first = low - np.frombuffer(mapping, np.uint8).ctypes.data
    with suppress(OSError):
        for stream in range(len(streams)):
            start = first + stream * streams.strides[0]
            stop = start + length
            for page in range(start - start % mmap.PAGESIZE, stop, _REQUEST):
                mapping.madvise(mmap.MADV_WILLNEED, page, min(_REQUEST, stop - page))
