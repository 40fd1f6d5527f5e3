"""One block of rows, read from the caller's arguments."""

from typing import Any, NamedTuple

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, DType, is_instance
from sketchls._fit.accumulation.schema import Schema
from sketchls._inputs import Operand, cleared, columns_of
from sketchls._inputs.missing import without_absent_rows
from sketchls._inputs.numbers import nonfinite_error, place


class GivenBlock(NamedTuple):
    """The arguments of one `add`, whose shapes and types have been checked but not yet their values."""

    operand: Operand
    b: Array
    weights: Array | None
    features: Schema
    targets: Schema

    @property
    def height(self) -> int:
        return self.operand.matrix.shape[0]

    @property
    def B(self) -> Array:
        """b as a matrix."""
        return self.b[:, None] if self.b.ndim == 1 else self.b

    def root_weights(self) -> Array | None:
        """Return the scale of each row, as a new array. That of a negative weight is NaN."""
        backend = self.operand.backend
        return None if self.weights is None else backend.xp.sqrt(backend.cast(self.weights, backend.real))

    def dense(self) -> Array:
        """Return A as one array, which may be the caller's memory."""
        return self.operand.matrix.rows(slice(None))

    def without_absent_rows(self) -> "GivenBlock | None":
        """Return the block with zeros in its rows of zero weight; or None if that cannot excuse a NaN in it."""
        if self.weights is None or not self.operand.may_skip:
            return None
        operand = without_absent_rows(self.operand, self.weights)
        B = cleared(operand.backend, self.b, self.weights if self.b.ndim == 1 else self.weights[:, None], "b")
        return self._replace(operand=operand.strict(), b=B)

    def check_values(self) -> None:
        """Refuse an entry that is not finite, or a negative weight. That takes a pass, so it waits for a sign."""
        operand = self.operand
        operand.check_finite()
        if self.weights is not None:
            operand.root_weights(self.weights)
        if self.targets.width and (found := operand.matrix.storage.beside(self.B).find_nonfinite()):
            row, column, value = found
            raise nonfinite_error(place("b", *(row, column)[: self.b.ndim]), value)


def read_block(A: Any, b: Any, weights: Any) -> GivenBlock:
    """Return the arguments of `add` as arrays on one device."""
    operand = Operand.of(A)
    matrix = operand.matrix
    if matrix.storage.in_chunks:
        raise TypeError(
            f"{operand.name} is a Dask collection, but a block must be in memory. Solve it as a whole, or make an "
            "accumulator of each part on the workers and add them."
        )
    backend = operand.backend
    if weights is not None:
        weights = operand.weights(weights)
    of_targets = columns_of(b)._replace(noise=None)  # Only that of A bears on the rank.
    may_rename = is_instance(b, "xarray", "DataArray")
    b = operand.per_row(b, "b", ndims=(1, 2), may_move=False)
    features = Schema(matrix.shape[1:], _numpy_type(backend, matrix.dtype), matrix.columns)
    targets = Schema(tuple(b.shape[1:]), _numpy_type(backend, backend.floating(b.dtype)), of_targets, may_rename)
    return GivenBlock(operand, b, weights, features, targets)


def _numpy_type(backend: Backend, dtype: DType) -> np.dtype[Any]:
    """Return NumPy's name for a floating type of any library."""
    if isinstance(dtype, np.dtype):
        return dtype
    return np.dtype(f"{'c' if backend.is_complex(dtype) else 'f'}{backend.itemsize(dtype)}")
