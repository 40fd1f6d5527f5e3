"""From the rows of eight members to their triangles, with the rank and the condition of each."""

from typing import Any

import numpy as np

from sketchls._backends.cpu.kernels import members_triangles as triangles
from sketchls._backends.cpu.kernels.jit import helper, subroutine
from sketchls._backends.cpu.kernels.members_blocks import load_block
from sketchls._backends.cpu.kernels.members_lanes import any_lane, each, sqrt, where
from sketchls._backends.cpu.kernels.members_room import Room, Task, read_ridge
from sketchls._backends.cpu.kernels.members_rows import Reader
from sketchls._backends.members import (
    MOST_DEPENDENCES,
    MOST_GROWTH,
    MOST_SPREAD,
)
from sketchls._common import acceptance

_U = 2.0**-53
_IN_RANGE = 1e200  # Within this factor of 1, a column's sum of squares leaves room for every later step.

_full_rank_limit = helper(acceptance.full_rank_limit)
_noise_level = helper(acceptance.noise_level)


@subroutine
def factor(reader: Reader, task: Task, room: Room, m: int) -> None:
    n = reader.n
    width = n + reader.k
    for j in range(width + 2):
        room.totals[j] = room.squares[j] = 0.0
    for i in range(n):
        for j in range(width):
            room.R[i, j] = 0.0
    if len(task.root):  # A large ridge does no harm if it comes first.
        triangles.fold(room.R, room.tile, read_ridge(task.root, room.tile, n, reader.k), n, width)
    for top in range(0, m, task.block_rows):
        rows = load_block(reader, task, room, top, m)
        for first in range(0, rows, task.tile_rows):
            height = min(task.tile_rows, rows - first)
            for j in range(width):
                for i in range(height):
                    room.tile[j, i] = room.block[j, first + i]
                room.squares[j] += triangles.dot(room.tile, j, j, height)
            triangles.fold(room.R, room.tile, height, n, width)


@subroutine
def scale(task: Task, room: Room, n: int, k: int) -> tuple[Any, Any, Any]:
    """Give R unit columns. Return whether all is in range, how many columns are not zero, and whether one is faint."""
    is_in_range = each(True)
    for j in range(n + k):
        squares = room.squares[j]
        is_in_range &= (room.totals[j] == 0) & (squares == 0) | (squares > 1 / _IN_RANGE) & (squares < _IN_RANGE)

    rank = most = each(0.0)
    least = least_own = each(np.inf)
    for j in range(n):
        own = squares = room.squares[j]
        for i in range(len(task.root)):
            squares += task.root[i, j] ** 2
            is_in_range &= each(task.root[i, j] == 0) | (squares > 1 / _IN_RANGE) & (squares < _IN_RANGE)
        is_zero = squares == 0
        room.D[j] = where(is_zero, 1.0, sqrt(squares))
        room.units[j] = where(is_zero, 0.0, 1 / room.D[j])
        for i in range(j + 1):
            room.R[i, j] *= room.units[j]
        room.R[j, j] = where(is_zero, 1.0, room.R[j, j])  # Its row is zero too, and so its entry of x will be.
        rank += where(is_zero, 0.0, 1.0)
        least = where(~is_zero & (room.D[j] < least), room.D[j], least)
        least_own = where((own > 0) & (own < least_own), own, least_own)
        most = where(own > most, own, most)
    for j in range(n):
        room.units[j] *= where(rank > 0, least, 0.0)
    limits = task.limits
    is_faint = (least_own < limits.faint**2 * most) & (least_own < limits.coarsest_u * room.totals[n + k])
    return is_in_range, rank, is_faint


@subroutine
def fold_in_dependences(task: Task, room: Room, n: int, k: int, heights: Any) -> tuple[Any, Any]:
    """Return how many there are, and whether the step to the least norm is sure to cost neither fit nor digits."""
    terms = where(heights < acceptance.SHORTEST_SUM, acceptance.SHORTEST_SUM, heights)
    terms = where(terms > acceptance.LONGEST_SUM, acceptance.LONGEST_SUM, terms)
    noise = _noise_level(task.limits.data_u, _U, terms)
    null = room.v
    count = each(0.0)
    cosines = each(1.0)
    is_harmless = each(True)
    for _ in range(min(n, MOST_DEPENDENCES)):
        is_found = _first_null_vector(room.M, n, noise, null)
        if not any_lane(is_found):
            break
        least = each(np.inf)
        most = each(0.0)
        for j in range(n):
            is_involved = abs(null[j]) > 0
            least = where(is_involved & (room.D[j] < least), room.D[j], least)
            most = where(is_involved & (room.D[j] > most), room.D[j], most)

        # In unit columns, the x that is orthogonal to a null vector v is orthogonal to D⁻²v.
        squares = product = each(0.0)
        for j in range(n):
            ratio = least / room.D[j]
            room.w[j] = where(abs(null[j]) > 0, null[j] * ratio * ratio, 0.0)
            squares += room.w[j] * room.w[j]
            product += room.w[j] * null[j]
        length = where(is_found, sqrt(squares), 1.0)
        for j in range(n + k):
            room.tile[j, 0] = room.w[j] / length if j < n else each(0.0)
        triangles.fold(room.R, room.tile, triangles.pad(room.tile, n + k, 1), n, n + k)
        triangles.invert(room.R, room.M, n)
        count += where(is_found, 1.0, 0.0)
        cosines *= where(is_found, product / length, 1.0)
        is_harmless &= most <= MOST_SPREAD * least
    return count, is_harmless & (cosines * MOST_GROWTH > 1)


@subroutine
def _first_null_vector(M: Any, n: int, noise: Any, null: Any) -> Any:
    """Return whether a column of the inverse is so long that R shrinks it to noise. If so, put it into `null`.

    There it has unit length, and zeros for its entries that are within their own rounding error.
    """
    is_found = each(False)
    for j in range(n):
        null[j] = 0.0
        squares = each(0.0)
        for i in range(j + 1):
            squares += M[i, j] * M[i, j]
        is_first = ~is_found & (squares * noise * noise > 1)
        if any_lane(is_first):
            for i in range(j + 1):
                entry = M[i, j] / sqrt(squares)
                is_real = entry * entry > noise * noise * triangles.row_squares(M, i, j)
                null[i] = where(is_first & is_real, entry, null[i])
            is_found |= is_first
    return is_found


@subroutine
def measure(task: Task, room: Room, n: int, total_weight: Any) -> tuple[Any, Any, Any, Any]:
    """Return the condition number, the two norms that the forward error needs, and whether the rank is beyond doubt."""
    limits = task.limits
    largest = triangles.largest_singular_value(room.R, room.v, n)
    inverse_norm = triangles.largest_singular_value(room.M, room.v, n)
    cond = largest * inverse_norm
    doubt = by_rows = by_gradient = inverse_size = own_size = ridge_size = each(0.0)
    for i in range(n):
        squares = triangles.row_squares(room.M, i, n)
        u = each(task.noise[i] / acceptance.DATA_ROUNDINGS)
        if task.has_intercept:  # Centring leaves the rounding that the mean has caused.
            mean = abs(room.shift[i, 0] + room.rest[i, 0]) + abs(room.shift[i, 1] + room.rest[i, 1])
            ratio = mean * sqrt(total_weight) / room.D[i]
            u *= where((ratio > 1) & (room.squares[i] > 0), ratio, 1.0)
        limit = _full_rank_limit(u, _U)
        doubt += squares / (limit * limit)

        inverse_size += room.units[i] * room.units[i] * squares
        unit = where(room.squares[i] > 0, room.units[i], 0.0)  # Rounding leaves a column of zeros as it is.
        for j in range(n):
            room.v[j] = unit * room.M[i, j] if j >= i else each(0.0)
        by_rows += unit * unit * squares
        by_gradient += triangles.multiply(room.M, room.v, n)
        own_size += room.squares[i]
        for row in range(len(task.root)):
            entry = task.root[row, i] / room.D[i]
            ridge_size += entry * entry
            own_size += task.root[row, i] ** 2

    is_clear = doubt * largest * largest < 1
    ridge_may_decide = acceptance.SAFETY * sqrt(ridge_size) * inverse_norm > 1
    is_clear &= ~(ridge_may_decide & (cond > limits.weak))
    if limits.rcond > 0:  # For the columns as given, ‖D⁻¹M‖·‖A‖ is at least the condition number.
        least = each(0.0)
        for j in range(n):
            least = where(room.units[j] > 0, room.units[j] * room.D[j], least)
        is_clear &= limits.rcond * sqrt(inverse_size * own_size) <= least
    return where(cond < 1, 1.0, cond), sqrt(by_rows), sqrt(by_gradient), is_clear
