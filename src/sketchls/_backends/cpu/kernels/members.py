"""The kernel for many fits: Householder QR of eight members at once, with each one's rank and certificate.

1. Fold the rows of [A B] into a triangle, a tile at a time, and scale its columns to unit norm.
2. Invert it. Where a column depends on those before it, fold in one more row, which asks that x be orthogonal to the
   null vector. That row costs the fit nothing, and gives the x of least norm.
3. Solve, and check x on the rows again, which are still in the cache. Correct it once if it misses the goal.

A member for which anything is in doubt is declined. cuda/members.cu takes the same steps.
"""

from typing import Any, NamedTuple

import numpy as np

from sketchls._backends.cpu.kernels import members_triangles as triangles
from sketchls._backends.cpu.kernels.jit import helper, kernel
from sketchls._backends.cpu.kernels.members_blocks import find_means
from sketchls._backends.cpu.kernels.members_check import check, correct, has_heavy_rows, judge, solve
from sketchls._backends.cpu.kernels.members_factor import factor, fold_in_dependences, measure, scale
from sketchls._backends.cpu.kernels.members_lanes import LANES, any_lane, each, lane, sqrt, where
from sketchls._backends.cpu.kernels.members_room import Room, Task, sheets
from sketchls._backends.cpu.kernels.members_rows import (
    Layout,
    heights_of,
    new_reader,
    seat,
)
from sketchls._backends.members import (
    DECLINED,
    FAINT,
    FITTED,
)
from sketchls._common import Host, acceptance

_typical_move = helper(acceptance.typical_move)
_forward_error = helper(acceptance.forward_error)


class Either(NamedTuple):
    """An array of results in double or in single precision. The other has no entries."""

    double: Host
    single: Host


class Results(NamedTuple):
    """As `Fits`, with x and the intercept flattened to real numbers."""

    x: Either
    intercept: Either
    residual_norm: Host
    backward_error: Host
    forward_error: Host
    cond: Host
    rank: Host
    status: Host


@kernel
def fit(layout: Layout, task: Task, which: Host, arrays: Room, scratch: Host, results: Results) -> None:
    """Fit these members. Those that are next to each other should be of about one height."""
    room = sheets(arrays)
    reader = new_reader(layout, scratch)
    n, k = layout.n, layout.k
    limits = task.limits
    for first in range(0, len(which), LANES):
        used = min(LANES, len(which) - first)
        chosen = which[first : first + used]
        m = seat(reader, layout, chosen)

        if task.has_intercept:
            find_means(reader, task, room, m)
        factor(reader, task, room, m)
        total_weight = room.totals[n + k]
        present_rows = room.totals[n + k + 1]
        is_sound, rank, is_faint = scale(task, room, n, k)
        triangles.invert(room.R, room.M, n)
        if limits.rcond < 0 and not len(task.root):
            dependences, is_harmless = fold_in_dependences(task, room, n, k, heights_of(reader))
            rank -= dependences
            is_sound &= is_harmless
        cond, by_rows, by_gradient, is_clear = measure(task, room, n, total_weight)
        is_sound &= is_clear

        solve(task, room, n, k)
        check(reader, task, room, m, rank)
        if correct(task, room, n, k, is_sound):
            check(reader, task, room, m, rank)
        is_certified, is_hidden = judge(task, room, n, k, rank)
        is_sound &= is_certified
        is_suspect = is_sound & (is_hidden | (rank < n) | (cond > limits.tolerated_loss))
        if any_lane(is_suspect):
            is_sound &= ~(is_suspect & has_heavy_rows(reader, task, room, m, present_rows))

        _write_errors(task, room, n, k, by_rows, by_gradient, present_rows, chosen, results)
        _write_solutions(task, room, n, k, layout.doubled, chosen, results)
        cond = where(rank > 0, cond, np.inf)
        status = where(is_sound, where(is_faint, FAINT, FITTED), DECLINED)
        for index in range(used):
            results.cond[chosen[index]] = lane(cond, index)
            own_rank = int(lane(rank, index))
            results.rank[chosen[index]] = own_rank >> layout.doubled
            is_half_a_dependence = own_rank & layout.doubled
            results.status[chosen[index]] = DECLINED if is_half_a_dependence else int(lane(status, index))


@helper
def _write_solutions(task: Task, room: Room, n: int, k: int, doubled: int, chosen: Host, results: Results) -> None:
    for target in range(k):
        for j in range(n):
            for index in range(len(chosen)):
                place = ((chosen[index] * n + j) >> doubled) * k + target
                _write(results.x, (place << doubled) + (j & doubled), lane(room.X[target, j], index))
        for part in range((1 + doubled) * task.has_intercept):
            intercept = room.rest[n + target, part]
            for j in range(n):
                intercept -= room.X[target, j] * (room.shift[j, part] + room.rest[j, part])
            intercept += room.shift[n + target, part]
            for index in range(len(chosen)):
                _write(results.intercept, ((chosen[index] * k + target) << doubled) + part, lane(intercept, index))


@helper
def _write_errors(
    task: Task, room: Room, n: int, k: int, by_rows: Any, by_gradient: Any, rows: Any, chosen: Host, results: Results
) -> None:
    u = task.limits.coarsest_u
    for target in range(k):
        x_squares = correction_squares = each(0.0)
        for j in range(n):
            entry = room.X[target, j] * room.D[j] * room.units[j]
            correction = room.G[target, j] * room.units[j]
            x_squares += entry * entry
            correction_squares += correction * correction

        b_norm = sqrt(room.squares[n + target])
        r_norm = sqrt(room.misfits[target] + room.penalties[target])
        move = _typical_move(u, where(rows > 0, rows, 1.0), b_norm, room.y_norms[target], r_norm, by_rows, by_gradient)
        forward_error = _forward_error(u, move, sqrt(correction_squares), where(move > 0, sqrt(x_squares), 1.0))
        residual_norm = sqrt(room.misfits[target])
        for index in range(len(chosen)):
            p = chosen[index]
            results.residual_norm[p, target] = lane(residual_norm, index)
            results.backward_error[p, target] = lane(room.errors[target], index)
            results.forward_error[p, target] = lane(forward_error, index)


@helper
def _write(array: Either, place: int, value: float) -> None:
    if len(array.single):
        array.single[place] = value
    else:
        array.double[place] = value
