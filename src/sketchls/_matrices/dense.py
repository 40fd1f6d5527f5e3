"""A dense array in memory."""

from collections.abc import Sequence

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.running import seed_height
from sketchls._common import Array, DType, Host, Tall, split
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import PLAIN, Columns
from sketchls._matrices.costs import Costs, array_costs
from sketchls._matrices.fold import Stored
from sketchls._matrices.storage import Storage
from sketchls._matrices.whole import Whole
from sketchls._sketches import SignPattern

# Within this factor of 1, a norm has lost nothing to squares that overflow or underflow. The key is its size in bytes.
_SAFE_NORM = {8: 1e140, 4: 1e10}
_SEEDS = 2  # The running factor reflects its first rows. Dividing only as many more does not repay its fixed costs.
_RUNS = 16  # A sample in this many runs of consecutive rows still shows a trend along the rows.


class Local(Storage[Matrix]):
    """Rows that this process reads itself. A tall array is a plain array of the back end."""

    def place(self, B: Array) -> Tall:
        return B

    def align(self, B: Array, dtype: DType) -> Tall:
        return self.backend.cast(B, dtype)

    def gather(self, B: Tall) -> Array:
        return B.rows(slice(None)) if isinstance(B, Matrix) else B

    def times(self, B: Tall, factors: Array) -> Tall:
        return self.gather(B) * factors

    def zeros(self, dtype: DType) -> Tall:
        return self.backend.zeros((self.height, 1), dtype)

    def beside(self, B: Tall, name: str = "B") -> Matrix:
        return B if isinstance(B, Matrix) else Dense(self.backend, B, PLAIN)


class Dense(Whole):
    is_array = True

    def __init__(self, backend: Backend, array: Array, columns: Columns, dtype: DType = None) -> None:
        """`dtype` is for an array that has been computed from data of a coarser type than its own."""
        storage = Local(backend, array.shape[0], fair_sample=True)
        super().__init__(storage, array.shape, backend.floating(array.dtype) if dtype is None else dtype, columns)
        self.array = array

    def costs(self, k: int) -> Costs:
        return array_costs(self, k, self.backend.rates_for(self.array))

    def _transpose(self, columns: Columns) -> Matrix:
        return Dense(self.backend, self.array.T, columns, self.dtype)

    def cut(self, rows: slice) -> Matrix:
        part = Dense(self.backend, self.array[rows, :], self.columns)
        if self.row_scale is not None:
            part.row_scale = self.row_scale[rows]
        return part

    def rows(self, rows: slice) -> Array:
        return self.backend.block(self.array, self.row_scale, rows)

    def column_block(self, span: slice) -> Array:
        return self.backend.block(self.array[:, span], self.row_scale, slice(None))

    def stored_rows(self) -> Stored:
        return Stored(self.array, self.row_scale)

    def triangle(self, B: Tall) -> Array:
        m, n = self.shape
        if m <= _SEEDS * seed_height(self.backend, n, n + B.shape[1]):
            return self.backend.triangle_of(self.rows(slice(None)), self.storage.gather(B))
        return super().triangle(B)

    def column_norms(self) -> Host:
        """Plain squares are tried first, if they take one call. The care that extreme entries need takes longer."""
        backend = self.backend
        is_one_block = self.stored <= backend.block_elements
        has_kernel = backend.is_accelerator and self.row_scale is None and self.array.dtype == self.working
        if is_one_block or has_kernel:
            norms: Host = np.sqrt(backend.to_host(backend.squares(self.rows(slice(None)))))
            safe = _SAFE_NORM[norms.itemsize]
            if all(1 / safe < norm < safe for norm in norms.tolist()):
                return norms
        return super().column_norms()

    def _residual(self, X: Array, B: Array | None) -> Array:
        return self.backend.residual(self.array, self.row_scale, X, B)

    def _gradient(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        return self.backend.gradient(self.array, self.row_scale, X, B)

    def _gradient_and_residual(self, X: Array, B: Array | None) -> tuple[Array, Array]:
        return self.backend.gradient_and_residual(self.array, self.row_scale, X, B)

    def _sparse_sign(self, S: SignPattern) -> Array:
        return self.backend.sparse_sign(self.array, self.row_scale, S)

    def _normal_equations(self, B: Array) -> tuple[Array, Array]:
        return self.backend.normal_equations(self.array, self.row_scale, B)

    def _single_normal_equations(self, B: Array) -> tuple[Array, Array]:
        return self.backend.single_normal_equations(self.array, self.row_scale, B)


class DenseSketch(Dense):
    """SA. It is small beside A, so there is room to copy it."""

    def triangle(self, B: Tall) -> Array:
        # On a GPU, one call of cuSOLVER's QR is quicker than the running factor's several.
        if self.backend.is_accelerator and B.shape[1] <= self.shape[1]:
            return self.backend.triangle_of(self.array, B)
        return super().triangle(B)


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """Return one dense matrix of the rows of these, which are in memory, with their `row_scale` kept apart."""
    backend = parts[0].backend
    rows = backend.xp.concat([part.weighted(None).rows(slice(None)) for part in parts])
    whole = Dense(backend, rows, parts[0].columns)
    if parts[0].row_scale is not None:
        whole.row_scale = backend.xp.concat([part.row_scale for part in parts])
    return whole


def runs(m: int, count: int) -> list[slice]:
    """Return about `count` of m rows in a few evenly spread runs, for a kind whose single rows are dear."""
    height = -(-count // _RUNS)
    stretches = split(m, max(-(-m // _RUNS), height))
    return [slice(stretch.start, min(stretch.start + height, stretch.stop)) for stretch in stretches]
