"""From the triangles of eight members to their x, and what the rows then say of it."""

from typing import Any

from sketchls._backends.cpu.kernels import members_triangles as triangles
from sketchls._backends.cpu.kernels.jit import helper, subroutine
from sketchls._backends.cpu.kernels.members_blocks import reload_block
from sketchls._backends.cpu.kernels.members_lanes import any_lane, each, in_single, sqrt, where
from sketchls._backends.cpu.kernels.members_room import Room, Task, read_ridge
from sketchls._backends.cpu.kernels.members_rows import (
    Reader,
)
from sketchls._backends.members import (
    FEW_ORDERS,
    LIGHT_SHARE,
    MANY_ORDERS,
    has_gap,
)
from sketchls._common import acceptance

_has_gap = helper(has_gap)
_size = helper(acceptance.size)


@helper
def _rounded(task: Task, x: Any) -> Any:
    return in_single(x) if task.is_single else x


@subroutine
def solve(task: Task, room: Room, n: int, k: int) -> None:
    y = room.v
    for target in range(k):
        for i in range(n - 1, -1, -1):
            total = room.R[i, n + target]
            for j in range(i + 1, n):
                total -= room.R[i, j] * y[j]
            y[i] = total / room.R[i, i]
            room.X[target, i] = _rounded(task, y[i] / room.D[i])


@subroutine
def _add_gradients(rows: Any, height: int, n: int, k: int, X: Any, G: Any, squares: Any) -> None:
    """Add these rows' terms to the gradients, and their squared residuals to `squares`."""
    residual = n + k
    for target in range(k):
        for i in range(height):
            entry = rows[n + target, i]
            for j in range(n):
                entry -= rows[j, i] * X[target, j]
            rows[residual, i] = entry
        for j in range(n):
            G[target, j] += triangles.dot(rows, j, residual, height)
        squares[target] += triangles.dot(rows, residual, residual, height)


@subroutine
def check(reader: Reader, task: Task, room: Room, m: int, rank: Any) -> None:
    """Find each x's residual, its correction, and the Karlson–Waldén estimate of its backward error."""
    n, k = reader.n, reader.k
    for target in range(k):
        room.misfits[target] = room.penalties[target] = 0.0
        for j in range(n):
            room.G[target, j] = 0.0
    for top in range(0, m, task.block_rows):
        height = reload_block(reader, task, room, top, m)
        _add_gradients(room.block, height, n, k, room.X, room.G, room.misfits)
    if len(task.root):
        _add_gradients(room.tile, read_ridge(task.root, room.tile, n, k), n, k, room.X, room.G, room.penalties)

    for target in range(k):
        squares = each(0.0)
        for j in range(n):
            y = room.X[target, j] * room.D[j]
            squares += y * y
            room.v[j] = room.w[j] = room.G[target, j] / room.D[j]
        room.y_norms[target] = sqrt(squares)
        size = _size(rank, sqrt(room.squares[n + target]), room.y_norms[target])
        size = where(size == 0, 1.0, size)

        # Without its shift, the estimate is an upper bound that needs no factorization.
        error = sqrt(triangles.multiply_transposed(room.M, room.v, n)) / size
        misses_goal = error > task.limits.goal
        if any_lane(misses_goal):
            shift = sqrt(rank * (room.misfits[target] + room.penalties[target])) / size
            error = where(
                misses_goal, triangles.shifted_norm(room.R, shift, room.w, n, room.S, room.tile) / size, error
            )
        room.errors[target] = error
        triangles.multiply(room.M, room.v, n)
        for j in range(n):
            room.G[target, j] = room.v[j]


@subroutine
def correct(task: Task, room: Room, n: int, k: int, is_sound: Any) -> bool:
    """Correct each x that misses the goal, and return whether there was any."""
    is_any = False
    for target in range(k):
        misses_goal = is_sound & (room.errors[target] > task.limits.goal)
        is_any |= any_lane(misses_goal)
        for j in range(n):
            x = room.X[target, j]
            room.X[target, j] = where(misses_goal, _rounded(task, x + room.G[target, j] / room.D[j]), x)
    return is_any


@subroutine
def judge(task: Task, room: Room, n: int, k: int, rank: Any) -> tuple[Any, Any]:
    """Return whether every x is certified, and whether one has an entry that is lost beside the problem's size."""
    is_certified = each(True)
    is_hidden = each(False)
    for target in range(k):
        is_certified &= room.errors[target] <= task.limits.slack
        size = _size(rank, sqrt(room.squares[n + target]), room.y_norms[target])
        for j in range(n):
            is_hidden |= task.limits.tolerated_loss * abs(room.X[target, j]) * room.D[j] < size
    return is_certified, is_hidden


@subroutine
def has_heavy_rows(reader: Reader, task: Task, room: Room, m: int, present_rows: Any) -> Any:
    """Return whether many rows of A are light, or some column has a gap above many light entries."""
    width = reader.n + reader.k
    counts = room.counts
    for j in range(width + 1):  # The last is for whole rows.
        counts[j, 0] = counts[j, 1] = counts[j, 2] = 0.0
        room.v[j] = where(room.squares[j] > 0, sqrt(present_rows / room.squares[j]), 0.0)
    for top in range(0, m, task.block_rows):
        height = reload_block(reader, task, room, top, m)
        for i in range(height):
            largest = each(0.0)
            for j in range(width):
                size = abs(room.block[j, i]) * room.v[j]
                _count(counts, j, size)
                largest = where(each(j < reader.n) & (size > largest), size, largest)
            _count(counts, width, largest)

    is_uneven = each(False)
    for j in range(width + 1):
        light = counts[j, 0] - counts[j, 1]
        is_of_two_kinds = each(j == width) | _has_gap(light, counts[j, 1] - counts[j, 2])
        is_uneven |= is_of_two_kinds & (light > LIGHT_SHARE * counts[j, 0])
    return is_uneven


@helper
def _count(counts: Any, j: int, size: Any) -> None:
    """Count an entry, given over its column's root mean square: as present, as not light, and as large."""
    counts[j, 0] += where(size > 0, 1.0, 0.0)
    counts[j, 1] += where(size > 1 / MANY_ORDERS, 1.0, 0.0)
    counts[j, 2] += where(size > 1 / FEW_ORDERS, 1.0, 0.0)
