"""Noticing, from a sample of the rows, that heavy ones have spoilt an ordinary solution.

That happens in two ways. Light rows may see the factor's weakest directions far better than A as a whole does. Or
heavy rows may fill b, and hide the entries of x that they do not involve. Either way, some rows must outweigh the rest
by many orders. Heavy tails and narrow kernels have entries of all sizes too, but an ordinary solver is right for them.
"""

import math
from collections.abc import Iterator

import numpy as np

from sketchls._backends import CPU, Backend
from sketchls._common import Array, Host, Tall, acceptance
from sketchls._matrices import Matrix, unhosted
from sketchls._solver.factor import Preconditioner, can_gain_rank, probes, weakest_direction
from sketchls._solver.heavy_rows.grading import Grading
from sketchls._solver.heavy_rows.levels import noise_with_coarse_columns
from sketchls._solver.iteration import Point

_MANY_ORDERS = 3e4  # Rows are heavy if they outweigh the rest by this. Short of it, refinement wins the digits back.
_LOST_DIGITS_POWER = 0.25  # With no refinement, or with directions dropped, this share of the digits is enough.
_LIGHT_QUANTILE = 0.1  # Fewer rows than this, far below the rest, are more likely rounding error than signal.
_LIGHT_ENTRY = 0.01  # An entry is light if it is below this share of the root mean square of its column.
_LEAST_LIGHT_SHARE = 0.05  # A smooth column is that small in about 1% of its entries.
_PLATEAU = 100  # Entries of one kind have a median within this factor of their lower quartile.
_LEAST_GAIN = 10  # How much better the light rows must see a direction.
_SAMPLE_ENTRIES = 2**18  # A sample of this size costs little beside any solve with many columns.
_HEAVY_SCALE = 1e3  # A row that its weight makes this many times the median one can lose six digits of a leverage.


def suspect(
    M: Preconditioner,
    u: float,
    rcond: float | None,
    solved: tuple[Point, Tall, Host] | None,
    *,
    is_refined: bool = True,
) -> Grading | None:
    """Return how to measure the rows, if heavy ones have cost accuracy.

    `solved` holds a tall problem's solution, its B and the norms of B. It is None for a wide problem's dual.
    """
    A = M.A
    n = A.shape[1]
    if not M.width or not can_gain_rank(M.rank, n, rcond):
        return None
    if A.columns.reduced_from is not None:  # A triangle's light rows carry the rounding of its heavy ones.
        return None
    tolerated_loss = acceptance.tolerated_loss(u)
    is_weak = M.width < n or M.cond > tolerated_loss
    is_hidden = solved is not None and _b_may_hide_x(*solved, tolerated_loss)
    if not (is_weak or is_hidden):
        return None

    on_device = unhosted(A)  # Most samples need go no further than the first test, and so need not leave a GPU.
    rows = on_device.sample(_sample_size(A))
    root_mean_squares = M.host_scale / math.sqrt(A.shape[0])
    if not _has_light_entries(on_device.backend, rows, root_mean_squares):
        return None
    can_win_back = is_refined and M.width == n
    many_orders = _MANY_ORDERS if can_win_back else min(_MANY_ORDERS, u**-_LOST_DIGITS_POWER)
    sample = _Sample(A, on_device.backend.to_host(rows), root_mean_squares, many_orders)
    for units in sample.plausible_units():
        sizes = Grading(units, 0.0).sizes(sample.rows)
        light_size = float(_quantile(sizes[:, None], _LIGHT_QUANTILE)[0])
        if not sample.is_outweighed(units, light_size):
            continue
        # The rows of a dual are the caller's columns, and a small column is as real as a large one.
        grading = Grading(units, floor=0.0 if solved is None else light_size)
        if is_hidden or _light_rows_see_more(M, sample.rows, grading):
            return grading
    return None


def grading_by_weight(A: Matrix) -> Grading | None:
    """Return how to measure the rows, if some have heavy weights. An intercept can hide those from κ."""
    if A.row_scale is None:
        return None
    backend = A.backend
    scale = backend.to_host(A.storage.gather(A.row_scale))
    is_present = scale > 0
    if scale.max() < _HEAVY_SCALE * np.median(scale[is_present]):
        return None
    return Grading(_norms_without_weights(A), floor=0.0)


def _norms_without_weights(A: Matrix) -> Host:
    """Return the norms of the columns over the rows that have any weight, with ones for zeros. One pass."""
    A = unhosted(A)
    backend = A.backend
    is_present = backend.to_host(A.storage.gather(A.row_scale)) > 0
    unweighted = A.weighted(A.storage.align(backend.from_host(is_present.astype(float)), backend.real))
    return np.asarray(CPU.nonzero(unweighted.column_norms()))


def _sample_size(A: Matrix) -> int:
    n = A.shape[1]
    return min(max(4 * n, 256), max(_SAMPLE_ENTRIES // n, 64))


def _b_may_hide_x(point: Point, B: Tall, b_norm: Host, tolerated_loss: float) -> bool:
    """Return whether b has heavy entries, and x has one that is lost beside them although the light rows need it."""
    M = point.M
    A = M.A
    to_host = M.backend.to_host
    least_kept = point.size / tolerated_loss / M.host_scale[:, None]
    is_lost = abs(to_host(point.x)) < least_kept
    if not is_lost.any():
        return False
    count = _sample_size(A)
    light_b = _quantile(abs(to_host(A.storage.beside(B).sample(count))), 0.25)
    is_heavy = (light_b > 0) & (math.sqrt(tolerated_loss * A.shape[0]) * light_b < b_norm)
    if not is_heavy.any():
        return False
    # A coefficient that is simply zero looks lost too. But all that it could have lost shows in no light row.
    light_A = _quantile(abs(to_host(A.sample(count))), 0.25)[:, None]
    would_show = (least_kept * light_A > light_b) | (light_A == 0)
    return bool(np.any(is_lost & is_heavy & would_show))


def _has_light_entries(backend: Backend, rows: Array, root_mean_squares: Host) -> bool:
    """Return whether some column has many entries far below its root mean square."""
    xp = backend.xp
    is_small = xp.abs(rows) < backend.from_host(_LIGHT_ENTRY * root_mean_squares)
    small, present = backend.fetch(xp.count_nonzero(is_small, axis=0), xp.count_nonzero(rows, axis=0))
    zeros = rows.shape[0] - present
    return bool(np.any(small - zeros > _LEAST_LIGHT_SHARE * present))


class _Sample:
    """Some rows of A, beside the norms of all of its columns."""

    def __init__(self, A: Matrix, rows: Host, root_mean_squares: Host, many_orders: float) -> None:
        to_host = A.backend.to_host
        count = _sample_size(A)
        self._many_orders = many_orders
        self._root_mean_squares = root_mean_squares
        self.rows = rows
        """Without their weights, if those are what makes rows heavy."""
        self._has_heavy_weights = A.row_scale is not None and _is_uneven(
            A.storage.beside(A.ones_column()), count, many_orders
        )
        self._unseen_units = root_mean_squares
        """For the columns in which the sample has only zeros."""
        if self._has_heavy_weights:
            self.rows = to_host(A.weighted(None).sample(count))[rows.any(axis=1)]
            if not self.rows.any(axis=0).all():
                self._unseen_units = _norms_without_weights(A)

    def plausible_units(self) -> Iterator[Host]:
        """Yield sizes that an entry of each column may have in an ordinary row."""
        magnitudes = abs(self.rows)
        medians = _quantile(magnitudes, 0.5)
        is_dwarfed = medians < _LIGHT_ENTRY * self._root_mean_squares
        # Beside a few heavy rows, the other entries are of one size. A kernel's just keep falling.
        is_plateau = medians <= _PLATEAU * _quantile(magnitudes, 0.25)
        if 2 * np.count_nonzero(is_plateau & is_dwarfed) >= np.count_nonzero(is_dwarfed):
            yield np.where(medians > 0, medians, self._unseen_units)
        if self._has_heavy_weights:
            largest = magnitudes.max(axis=0)
            yield np.where(largest > 0, largest, self._unseen_units)
        else:
            yield self._root_mean_squares

    def is_outweighed(self, units: Host, light_size: float) -> bool:
        """Return whether the light rows are many orders below the root mean square of all the rows."""
        overall_size = CPU.safe_norms((self._root_mean_squares / units)[:, None]).item()
        return self._has_heavy_weights or bool(overall_size > self._many_orders * light_size)


def _is_uneven(column: Matrix, count: int, many_orders: float) -> bool:
    """Return whether a column's light entries are many orders below its root mean square."""
    light = _quantile(abs(column.backend.to_host(column.sample(count))), _LIGHT_QUANTILE)
    return bool(column.column_norms() > many_orders * math.sqrt(column.shape[0]) * light)


def _light_rows_see_more(M: Preconditioner, rows: Host, grading: Grading) -> bool:
    """Return whether the rows, once all have one size, see a weak direction far better than A as a whole does."""
    sizes = CPU.nonzero(grading.sizes(rows))
    for v, as_a_whole in _weakest_directions(M):
        length = CPU.safe_norms(v * grading.units[:, None]).item()
        cosines = abs(rows @ v) / sizes[:, None] / length
        if CPU.safe_norms(cosines).item() > _LEAST_GAIN * math.sqrt(len(rows)) * as_a_whole:
            return True
    return False


def _weakest_directions(M: Preconditioner) -> Iterator[tuple[Host, float]]:
    """Yield the weakest direction that M keeps, and one that it drops, each with the relative size of its image."""
    noise = noise_with_coarse_columns(M)
    kept = M.apply(M.R @ weakest_direction(M.backend, M.R))
    yield M.backend.to_host(kept), max(1 / M.cond, noise)

    null = M.rank.null_space
    if null is not None:
        is_involved = abs(null.vectors).max(axis=1) > null.uncertainty  # The other entries could be noise.
        N = null.vectors * is_involved[:, None]
        yield N @ probes(CPU, N, N.shape[1], 1) / null.scale[:, None], noise


def _quantile(magnitudes: Host, fraction: float) -> Host:
    """Return this quantile of the nonzero entries in each column, or zero if there are none."""
    ordered = np.sort(magnitudes, axis=0)
    counts = np.count_nonzero(magnitudes, axis=0)
    from_the_top = ((1 - fraction) * np.maximum(counts - 1, 0)).astype(int)
    return np.asarray(ordered[-1 - from_the_top, np.arange(len(counts))])
