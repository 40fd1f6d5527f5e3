"""Rows that have been reduced by Householder reflections, and how several such results become one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.division import Batch
from sketchls._common import Array, DType, Host, OutOfRange, split, tree_reduce

_LEAST_ROWS_PER_COLUMN = 2  # A shorter block of rows would cost more to merge than to reduce.


@dataclass(frozen=True)
class ReducedRows:
    """At most n equations that stand for many: ‖b − Ax‖² = ‖z − Rx‖² + residual², for every x and each column of B.

    With an intercept, the equations are those of [1, [A B] − shift]. The shift is kept at the weighted mean, so that a
    column is rounded in proportion to its spread and not to its size.
    """

    rows: Array
    """[R z], where R is upper triangular, and has fewer rows than columns if A has."""
    residual: Host
    shift: Array | None

    @property
    def height(self) -> int:
        return int(self.rows.shape[0])

    @property
    def unknowns(self) -> int:
        """n, the number of R's columns."""
        return int(self.rows.shape[1]) - len(self.residual)

    @property
    def R(self) -> Array:
        return self.rows[:, : self.unknowns]

    @property
    def z(self) -> Array:
        return self.rows[:, self.unknowns :]

    def converted(self, convert: Callable[[Array], Array]) -> "ReducedRows":
        """Return the triangle with its arrays moved or cast by `convert`. The residual stays on the host."""
        return ReducedRows(convert(self.rows), self.residual, None if self.shift is None else convert(self.shift))

    def about(self, backend: Backend, shift: Array) -> "ReducedRows":
        """Return the triangle of the same rows for another shift. The ones come first, so only one row changes."""
        xp = backend.xp
        corner = self.rows[:1, :1]
        first_row = xp.concat([corner, self.rows[:1, 1:] + corner * (self.shift - shift)], axis=1)
        return replace(self, rows=xp.concat([first_row, self.rows[1:, :]]), shift=shift)

    def centred(self, backend: Backend) -> "ReducedRows":
        """Return the triangle with its shift, if it has one, moved to the weighted mean of the rows."""
        if self.shift is None:
            return self
        offset = self.rows[0, 1:] / backend.nonzero(self.rows[0, :1])
        return self.about(backend, self.shift + offset)

    def of_spreads(self) -> "ReducedRows":
        """Return the triangle of [A B] less its means, from that of [1, [A B] − shift]."""
        return ReducedRows(self.rows[1:, 1:], self.residual, None)

    def uncentred(self, backend: Backend) -> "ReducedRows":
        """Return the triangle of [A B] itself, from that of [1, [A B] − shift]."""
        rows = self.about(backend, backend.xp.zeros_like(self.shift)).rows[:, 1:]
        plain = _reflected(backend, rows, self.unknowns - 1, None)
        return replace(plain, residual=np.hypot(self.residual, plain.residual))

    def checked(self, backend: Backend) -> "ReducedRows":
        """Return this triangle. Raises `OutOfRange` if a row was not finite, or a norm has overflowed."""
        if not (np.isfinite(self.residual).all() and backend.all_finite(self.rows)):
            raise OutOfRange
        return self


def triangle_of_batch(backend: Backend, batch: Batch, dtype: DType, has_intercept: bool) -> ReducedRows:
    """Return the triangle of a batch of any height. Blocks are reduced apart, and merged in pairs."""
    n = batch.unknowns + has_intercept
    width = n + batch.B.shape[1]

    def reduce_block(rows: slice) -> ReducedRows:
        block = batch.rows(rows)
        shift = None
        if has_intercept:
            shift = _mean(backend, Batch(block.A, block.B).equations(backend, dtype), block.scale)
        return _reflected(backend, block.about(shift).equations(backend, dtype), n, shift)

    spans = split(batch.height, reflected_height(backend, n, width))
    return tree_reduce(lambda *pair: merged(backend, pair), backend.map(reduce_block, spans))


def reflected_height(backend: Backend, n: int, width: int) -> int:
    """Return how many rows are reflected at once. LAPACK reads them many times, so they should stay in the cache."""
    return max(_LEAST_ROWS_PER_COLUMN * n, min(backend.block_elements // (4 * width), backend.block_rows))


def merged(backend: Backend, triangles: Sequence[ReducedRows]) -> ReducedRows:
    """Return one triangle for the rows of several."""
    xp = backend.xp
    first = triangles[0]
    if len(triangles) == 1:
        return first
    shift = None
    if first.shift is not None:
        root_weights = xp.abs(xp.stack([triangle.rows[0, 0] for triangle in triangles]))
        shift = _mean(backend, xp.stack([triangle.shift for triangle in triangles]), root_weights)
        triangles = [triangle.about(backend, shift) for triangle in triangles]
    n = first.unknowns
    if [triangle.height for triangle in triangles] == [n, n] and len(first.residual) <= n:
        upper, lower = (_square(backend, triangle.rows) for triangle in triangles)
        whole = _split(backend, backend.merge_triangles(upper, lower, upper.shape[1]), n, shift)
    else:
        whole = _reflected(backend, xp.concat([triangle.rows for triangle in triangles]), n, shift)
    residual = reduce(np.hypot, (triangle.residual for triangle in triangles), whole.residual)
    return replace(whole, residual=residual)


def _reflected(backend: Backend, rows: Array, n: int, shift: Array | None) -> ReducedRows:
    """Return the triangle of the equations [A B], where A has n columns."""
    xp = backend.xp
    height, width = rows.shape
    if width <= 2 * n:  # Factoring B along with A needs no Q. With more targets, it would cost a k×k triangle.
        return _split(backend, backend.triangle(rows), n, shift)
    B = rows[:, n:]
    Q, R = xp.linalg.qr(rows[:, :n])
    z = backend.adjoint(Q) @ B
    residual = backend.to_host(backend.safe_norms(B - Q @ z)) if height > n else np.zeros(width - n)
    return ReducedRows(xp.concat([R, z], axis=1), residual, shift)


def _split(backend: Backend, both: Array, n: int, shift: Array | None) -> ReducedRows:
    """Return the triangle, given the triangular factor of [A B] as one matrix."""
    height, width = both.shape
    if height <= n:
        return ReducedRows(both, np.zeros(width - n), shift)
    return ReducedRows(both[:n, :], backend.to_host(backend.safe_norms(both[n:, n:])), shift)


def _square(backend: Backend, rows: Array) -> Array:
    """Return [R z] with rows of zeros below it, as a square triangle. Two of those merge with a fifth of the work."""
    height, width = rows.shape
    return backend.xp.concat([rows, backend.zeros((width - height, width), rows.dtype)])


def _mean(backend: Backend, rows: Array, root_weights: Array | None) -> Array:
    """Return the weighted mean of the rows, or zeros if they have no weight. That of a constant column is exact."""
    xp = backend.xp
    if root_weights is None:
        origin = rows[0, :]
        return origin + xp.sum(rows - origin, axis=0) / rows.shape[0]
    weights = (root_weights / backend.nonzero(xp.max(root_weights, keepdims=True))) ** 2
    shares = weights / backend.nonzero(xp.sum(weights, keepdims=True))
    origin = xp.take(rows, xp.argmax(weights, keepdims=True), axis=0)[0, :] * xp.max(weights)
    return origin + xp.sum((rows - origin) * shares[:, None], axis=0)
