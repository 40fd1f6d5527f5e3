"""`Rows`, and the checks on each block that its function returns."""

import numbers
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from sketchls._backends import CPU, Backend, backend_of
from sketchls._backends.dlpack import Restore, unchanged
from sketchls._common import Array, ShapeError
from sketchls._inputs.arrays import as_array
from sketchls._inputs.columns import columns_of
from sketchls._inputs.numbers import NonfiniteMatrix, nonfinite_error, place
from sketchls._inputs.tables import from_table, is_table
from sketchls._matrices import PLAIN, Dense, Matrix
from sketchls._matrices.fingerprints import Watch
from sketchls._matrices.made import Made, made_ahead
from sketchls._matrices.passes import Entry


class Rows:
    """A matrix that is never stored: a function makes each block of rows when it is needed.

    Pass it wherever a matrix A is expected. A solve makes each row twice, as a rule.

    Parameters
    ----------
    function : callable
        Takes a `slice` of consecutive rows, and returns them as a 2-D NumPy or CuPy array. It must give the same
        rows each time, or the solve raises `ValueError`. It is called from one thread at a time, and may reuse one
        buffer for its results.
    shape : (int, int)
        The rows and columns of the whole matrix. One with more columns than rows is held in memory after all.
    dtype : NumPy type
        The type to which the blocks are converted.

    Examples
    --------
    Fit a cubic to 100,000 points, without holding their powers:

    >>> t = np.linspace(-1, 1, 100_000)
    >>> A = sketchls.Rows(lambda rows: np.vander(t[rows], 4), shape=(len(t), 4))
    >>> sketchls.solve(A, 4 * t**3 + 3 * t**2 + 2 * t + 1).x.round(10)
    array([4., 3., 2., 1.])
    """

    def __init__(self, function: Callable[[slice], Array], shape: tuple[int, int], dtype: DTypeLike = np.float64):
        if not callable(function):
            raise TypeError(f"function is of type {type(function).__name__}. Pass a function of a slice of rows.")
        self.function = function
        self.shape = _checked_shape(shape)
        self.dtype = _checked_dtype(dtype)
        _LOCKS[self] = threading.RLock()

    def __repr__(self) -> str:
        return "Rows(<{}×{} {}>)".format(*self.shape, self.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.function, self.shape, self.dtype)  # The copy gets a lock of its own.


_LOCKS: "WeakKeyDictionary[Rows, threading.RLock]" = WeakKeyDictionary()
"""Solves that share a `Rows` take turns to call its function."""


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _checked_shape(shape: Any) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or not all(map(_is_integer, shape)):
        raise TypeError(f"shape is {shape!r}. Pass two integers: the numbers of rows and of columns.")
    if len(shape) != 2 or min(shape) < 0:
        raise ShapeError(f"shape is {shape!r}. Pass the numbers of rows and of columns, both zero or more.")
    return int(shape[0]), int(shape[1])


def _checked_dtype(dtype: Any) -> np.dtype[Any]:
    try:
        checked: np.dtype[Any] = np.dtype(dtype)
    except TypeError as error:
        raise TypeError(f"dtype is {dtype!r}. Pass a NumPy type, such as numpy.float64.") from error
    if checked.kind not in "biufc" or checked.char in "gG":
        raise TypeError(f"dtype is {checked}. Pass a numeric type of at most double precision, such as numpy.float64.")
    return checked


def made_matrix(A: Rows, name: str) -> tuple[Matrix, Restore]:
    """Return the `Matrix` for A, on the device of its blocks, and the way back to their library."""
    m, n = A.shape
    if not (m and n):
        return Dense(CPU, np.zeros(A.shape, A.dtype), PLAIN), unchanged
    maker = _Maker(A, name)
    kept = made_ahead(maker.block, A.shape)
    backend = maker.backend
    assert backend is not None
    watch = Watch(maker.complaint)
    _, first_block = kept[0]
    made = Made(
        backend,
        A.shape,
        first_block.dtype,
        maker.columns,
        make=maker.block,
        kept=kept,
        watch=watch,
        refuse=maker.refuse,
    )
    with backend.context():
        matrix = made if m >= n else made.held()  # A wide problem reads A by columns.
    return matrix, maker.restore


class _Maker:
    """Calls the function, and checks what it returns. The first block sets the library and the device."""

    def __init__(self, A: Rows, name: str) -> None:
        self._A = A
        self._name = name
        self.backend: Backend | None = None
        self.restore: Restore = unchanged
        self.columns = PLAIN
        """Those of the first block, which may have come in a coarser type than was declared."""

    def block(self, rows: slice) -> Array:
        """Return a copy of these rows, in the declared type."""
        with _LOCKS[self._A]:  # It is held until the copy is made, since another solve's call might reuse the memory.
            with nullcontext() if self.backend is None else self.backend.callers_context():
                given = self._A.function(rows)
            block, backend = self._checked(given, rows)
            dtype = getattr(backend.xp, CPU.floating(self._A.dtype).name)
            with backend.context():
                copy = backend.xp.asarray(block, copy=True) if block.dtype == dtype else backend.cast(block, dtype)
                if block is not given:  # Its own library may reuse the memory at once, and knows nothing of our queue.
                    backend.wait()
                return copy

    def complaint(self, rows: slice, column: int) -> str:
        """Return the message for rows that are not what they were."""
        return (
            f"The function returned different values for {self._where(rows)} than before, in column {column}. It must "
            "give the same rows each time, in the same order: draw any random numbers once, outside it, and leave its "
            "data unchanged."
        )

    def refuse(self, rows: slice, entry: Entry) -> None:
        """Raise the error for an entry of these rows that is not finite."""
        i, j, value = entry
        where = f"{place(self._name, rows.start + i, j)}, in the block {self._where(rows)},"
        raise nonfinite_error(where, value, NonfiniteMatrix)

    def _where(self, rows: slice) -> str:
        return f"{self._name}[{rows.start}:{rows.stop}]"

    def _checked(self, given: Any, rows: slice) -> tuple[Array, Backend]:
        """Return what the function gave as an array, and its back end."""
        where = self._where(rows)
        shape = (rows.stop - rows.start, self._A.shape[1])
        block, restore = as_array(given, where)
        if tuple(block.shape) != shape:
            raise ShapeError(
                f"The function returned shape {tuple(block.shape)} for {where}, which has shape {shape}. "
                "Make it return just the rows in the slice that it is given, as a 2-D array."
            )
        own = backend_of(block, self._A.shape)
        if self.backend is None:
            self.backend = own
            self.restore = restore
            types = from_table(given, where).column_types if is_table(given) else None
            self.columns = columns_of(given, types, self._A.dtype)
        if own.xp is not self.backend.xp or own.device != self.backend.device:
            raise TypeError(
                f"The function returned a {type(given).__name__} on {own.device} for {where}, unlike its first block. "
                "Make it return arrays of one library, on one device."
            )
        if own.is_complex(block.dtype) and self._A.dtype.kind != "c":
            raise TypeError(f"The function returned complex values for {where}. Give Rows a complex dtype.")
        return block, self.backend
