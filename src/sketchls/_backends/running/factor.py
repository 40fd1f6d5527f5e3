"""The running factor, which decides for each row whether it is divided or reflected.

A row that resembles the earlier ones is divided by their triangle, at twice the cost of a Gram matrix (`divided.py`).
The first rows, and those that bring a new direction, are reduced by Householder reflections (`triangle.py`). Both
kinds wait, and are settled into the triangle only when they would change it much. That happens about log m times, so
the triangle is rounded seldom and its error does not grow with the number of rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.division import Batch, Quotients
from sketchls._backends.running.divided import Divided
from sketchls._backends.running.triangle import ReducedRows, merged, reflected_height, triangle_of_batch
from sketchls._common import Array, DType

_SEED_ROWS_PER_COLUMN = 4  # The triangle of fewer rows says too little about the next ones to divide them by.
_MOST_GROWTH = 8.0  # The largest ‖YᴴY‖ of a batch that is divided. The rounding in C grows in proportion.
_STALE_GROWTH = 2.5  # From this ‖YᴴY‖ on, the divided rows are settled, and so give a better divisor.


@dataclass(frozen=True)
class RunningFactor:
    """The reduced form of the rows so far. It never changes: each method returns another.

    It holds only arrays and numbers, so that it can travel between processes. Methods are given the back end, and
    raise `OutOfRange` for rows that are not finite.
    """

    has_intercept: bool = False
    """Whether the factor puts a column of ones before each batch, and keeps the other columns centred."""
    rows: int = 0
    triangle: ReducedRows | None = None
    settled_rows: int = 0
    """How many rows `triangle` stands for. Each of the others is in `divided` or `reflected`."""
    divided: Divided | None = None
    reflected: tuple[ReducedRows, ...] = ()

    @classmethod
    def of(cls, triangle: ReducedRows, rows: int) -> "RunningFactor":
        """Return the factor whose `result` is this triangle of so many rows."""
        return cls(triangle.shift is not None, rows, triangle, settled_rows=rows)

    @property
    def example(self) -> Array:
        """One of the arrays, which shows their type and device. There must be some rows."""
        return (self.triangle or self.reflected[0]).rows

    def add(self, backend: Backend, batch: Batch, dtype: DType) -> "RunningFactor":
        """Return the factor with the batch's rows too. `dtype` is the factor's own working type."""
        n = batch.unknowns + self.has_intercept
        width = n + batch.B.shape[1]
        doubles_in_row = 2 * width if backend.is_complex(dtype) else width
        most_rows = batch_height(backend, n, doubles_in_row)
        factor = self
        start = 0
        while start < batch.height:
            # A piece that is no taller than the rows in the divisor, and like them, has a ‖YᴴY‖ near 1.
            height = max(factor.settled_rows, seed_height(backend, n, width))
            stop = min(start + height, start + most_rows, batch.height)
            factor = _with_piece(backend, factor, batch.rows(slice(start, stop)), dtype)
            factor = _settled_if_due(backend, replace(factor, rows=self.rows + stop))
            start = stop
        return factor

    def merge(self, backend: Backend, other: "RunningFactor") -> "RunningFactor":
        """Return the factor of the rows of both."""
        if other.rows > self.rows:
            return other.merge(backend, self)
        if not other.rows:
            return self
        triangle = other.result(backend)
        # A long chain of reflections would round the larger triangle again at each link. Dividing does not.
        factor = _with_divided_triangle(backend, self, triangle) if 2 * other.rows <= self.rows else None
        if factor is None:
            factor = _with_reflected(backend, self, triangle)
        return _settled_if_due(backend, replace(factor, rows=self.rows + other.rows))

    def result(self, backend: Backend) -> ReducedRows:
        """Return the triangle of all the rows, of which there must be some."""
        if self.triangle is None:
            return merged(backend, self.reflected)
        own = self.triangle if self.divided is None else self.divided.folded_into(backend, self.triangle)
        return merged(backend, [own, *self.reflected])

    def cast(self, backend: Backend, dtype: DType) -> "RunningFactor":
        """Return the factor in this working type, so that complex rows can follow real ones."""
        if not self.rows or self.example.dtype == dtype:
            return self
        return RunningFactor.of(self.result(backend).converted(lambda x: backend.cast(x, dtype)), self.rows)


def _with_piece(backend: Backend, factor: RunningFactor, piece: Batch, dtype: DType) -> RunningFactor:
    """Return the factor with as many of the rows divided as can be, and the others reflected."""
    shift = None if factor.triangle is None else factor.triangle.shift
    if division := _division(backend, factor, piece.about(shift)):
        divided, quotients = division
        factor = replace(factor, divided=divided.plus(quotients))
        if not quotients.heavy.size:
            return factor
        piece = piece.take(backend, quotients.heavy)
    return _with_reflected(backend, factor, triangle_of_batch(backend, piece, dtype, factor.has_intercept))


def _with_divided_triangle(backend: Backend, factor: RunningFactor, triangle: ReducedRows) -> RunningFactor | None:
    """Return the factor with the triangle's rows divided; or None if they cannot all be."""
    if factor.triangle is not None and factor.triangle.shift is not None:
        triangle = triangle.about(backend, factor.triangle.shift)
    division = _division(backend, factor, Batch(triangle.R, triangle.z))
    if division is None:
        return None
    divided, quotients = division
    if quotients.heavy.size:
        return None
    quotients = replace(quotients, misfit=np.hypot(quotients.misfit, triangle.residual))
    return replace(factor, divided=divided.plus(quotients))


def _division(backend: Backend, factor: RunningFactor, batch: Batch) -> tuple[Divided, Quotients] | None:
    """Return the factor's sums and the batch's; or None if the factor is too poor a divisor for these rows."""
    if factor.triangle is None or factor.settled_rows < _SEED_ROWS_PER_COLUMN * factor.triangle.unknowns:
        return None
    divided = factor.divided or Divided.by(backend, factor.triangle)
    quotients = backend.divide(batch, divided.divisor)
    if quotients.growth <= _MOST_GROWTH and np.isfinite(quotients.misfit).all():
        return divided, quotients
    return None


def _with_reflected(backend: Backend, factor: RunningFactor, triangle: ReducedRows) -> RunningFactor:
    return replace(factor, reflected=(*factor.reflected, triangle.checked(backend)))


def _settled_if_due(backend: Backend, factor: RunningFactor) -> RunningFactor:
    """Return the factor with all its rows in one triangle, if that would now be a much better divisor."""
    is_stale = factor.divided is not None and factor.divided.growth >= _STALE_GROWTH
    # Settling costs about n³, which is worth paying once for n/2 reflected rows but not for each rare one.
    waiting = sum(part.height for part in factor.reflected)
    is_crowded = waiting > 0 and 2 * waiting >= factor.reflected[0].unknowns
    if not (is_stale or is_crowded):
        return factor
    return RunningFactor.of(factor.result(backend).checked(backend), factor.rows)


def seed_height(backend: Backend, n: int, width: int) -> int:
    """Return how many rows are reflected at the start. For fewer, dividing would not repay its fixed costs."""
    return max(_SEED_ROWS_PER_COLUMN * n, reflected_height(backend, n, width))


def batch_height(backend: Backend, n: int, width: int) -> int:
    """Return the most rows that are worked on at once, for n unknowns and `width` columns with those of B."""
    return max(_SEED_ROWS_PER_COLUMN * n, 2 * backend.block_elements // width)
