"""Small blocks, copied and kept until together they are worth a matrix product."""

from typing import Any, NamedTuple

import numpy as np

from sketchls._backends import CPU, Backend
from sketchls._backends.division import Batch
from sketchls._common import Array, Host
from sketchls._fit.accumulation.blocks import GivenBlock
from sketchls._fit.accumulation.schema import Schema
from sketchls._inputs import as_array

_ENTRIES = 2**20  # A batch of fewer does not repay its share of the threads.
_ROWS_PER_COLUMN = 2  # Nor does one of fewer rows repay the n×n work.
_MOST_BLOCKS = 1024  # Each is an array of its own, and their overhead must not outweigh the rows.

# A block that is buffered has been accepted, so it must not fail later. Below these sizes, for double and for single
# working precision, no weighted sum of its entries can overflow. Larger entries go straight to the factor.
_SAFE_DOUBLE = 1e150
_SAFE_SINGLE = 1e15


class Buffer(NamedTuple):
    capacity: int
    """How many rows fill it."""
    blocks: tuple[Array, ...] = ()
    """Each is [A B weights], in working precision."""
    rows: int = 0

    @classmethod
    def empty(cls, features: Schema, targets: Schema) -> "Buffer":
        """Return the buffer of no rows, for blocks with these columns."""
        return cls(max(_ROWS_PER_COLUMN * features.width, _ENTRIES // (features.width + targets.width + 1)))

    @property
    def is_full(self) -> bool:
        return self.rows >= self.capacity or len(self.blocks) >= _MOST_BLOCKS

    def plus(self, copy: Array) -> "Buffer":
        """Return the buffer with one more block."""
        return Buffer(self.capacity, (*self.blocks, copy), self.rows + copy.shape[0])

    def batch(self, backend: Backend, n: int) -> Batch:
        """Return all the rows as one batch, whose A has n columns."""
        xp = backend.xp
        rows = xp.concat(self.blocks)
        scale = xp.sqrt(xp.abs(rows[:, -1]))
        return Batch(rows[:, :n], rows[:, n:-1], scale, scale)

    def copy_of(self, block: GivenBlock) -> Array | None:
        """Return the block as it would be kept; or None if it is too tall, or has a value that is not safe."""
        if 2 * block.height > self.capacity:
            return None
        backend = block.operand.backend
        xp = backend.xp
        with backend.context():
            A = block.dense()
            weights = block.weights
            if weights is None:
                weights = xp.ones(block.height, dtype=backend.real, device=backend.device)
            weights = backend.cast(weights, backend.real)
            dtype = backend.working(A.dtype, block.b.dtype)
            copy = xp.concat([backend.cast(part, dtype) for part in (A, block.B, weights[:, None])], axis=1)
            largest, lightest = backend.fetch(xp.max(xp.abs(copy)), xp.min(weights))
        safe = _SAFE_DOUBLE if backend.itemsize(backend.real) == 8 else _SAFE_SINGLE
        return copy if largest < safe and lightest >= 0 else None

    def quick_copy(self, A: Any, b: Any, weights: Any, features: Schema, targets: Schema) -> Host | None:
        """Return `copy_of` plain NumPy arrays that are just like the earlier blocks; and None for anything else.

        Reading a block in the general way takes several times as long as all the arithmetic on one row.
        """
        if not _is_like(A := _listed(A, "A"), features) or not _is_like(b := _listed(b, "b"), targets):
            return None
        height, n = A.shape
        if len(b) != height or not 0 < 2 * height <= self.capacity:
            return None
        copy = np.empty((height, n + targets.width + 1), CPU.working(A.dtype, b.dtype))
        copy[:, :n] = A
        copy[:, n:-1] = b.reshape(height, targets.width)
        if weights is None:
            copy[:, -1] = 1
        elif _are_weights(weights := _listed(weights, "weights"), height):
            copy[:, -1] = weights
        else:
            return None
        parts = copy.view(float)
        return copy if np.einsum("ij,ij->", parts, parts) < _SAFE_DOUBLE**2 else None


def _listed(values: Any, name: str) -> Any:
    """Return a list as an array, and anything else as it is."""
    return as_array(values, name)[0] if type(values) is list else values


def _is_like(array: Any, schema: Schema) -> bool:
    """Return whether adding this array would leave the schema as it is."""
    if type(array) is not np.ndarray or array.ndim == 0 or array.shape[1:] != schema.shape:
        return False
    dtype = CPU.real if array.dtype.kind in "biu" else array.dtype
    return bool(dtype == schema.dtype and schema.columns.noise is None)


def _are_weights(array: Any, height: int) -> bool:
    if type(array) is not np.ndarray or array.shape != (height,) or not np.can_cast(array.dtype, CPU.real):
        return False
    return bool(array.min() >= 0)
