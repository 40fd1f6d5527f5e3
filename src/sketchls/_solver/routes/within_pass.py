"""A quick, rough sketch, with x corrected many times in each pass. It suits a very tall A whose rows are alike."""

import math
from dataclasses import dataclass, replace

from sketchls._common import Array, Inadequate, UnluckySketch
from sketchls._sketches import SignPattern
from sketchls._solver.factor import Reduction
from sketchls._solver.iteration import Iterate, Monitor, Outcome, Problem, WithinPassSolver, refine_forward
from sketchls._solver.routes.householder import Householder
from sketchls._solver.routes.plan import Plan
from sketchls._solver.routes.route import Offer, Route, quickest
from sketchls._solver.routes.sketch_size import factor_seconds, may_use_cholesky
from sketchls._solver.routes.sketched import Sketched

_PARTS = 11  # A prime that divides no usual period of data: not a week, a day of hours, a year of months or of weeks.
_ROWS_PER_COLUMN = 20  # The step lengths are tuned to a sketch of this size.
_LEAST_ROWS = 1000  # With one nonzero in a column of S, fewer rows have too many collisions.
_RATE_CONSTANT = 1.3  # Measured: a pass leaves this times √(n/m) of the error, if the rows are even,
_BEST_RATE = 0.03  # but never less than this.
_WORST_RATE = 0.1  # Beyond this, conjugate gradients with a larger sketch are as quick.
_FRESH_RESIDUALS = 2


@dataclass(frozen=True)
class WithinPass(Sketched):
    serves_any_method = False

    @classmethod
    def offer(cls, plan: Plan, to_beat: float) -> Offer | None:
        m, n = plan.A.shape
        size = max(_ROWS_PER_COLUMN * n, _LEAST_ROWS)
        if plan.thrifty or plan.costs.parts >= to_beat or _seconds(plan, size, _BEST_RATE) >= to_beat:
            return None
        preview = plan.preview
        if preview is None:
            return None
        rate = _RATE_CONSTANT * math.sqrt(n * preview.unevenness / m)
        if rate >= _WORST_RATE:
            return None
        seconds = _seconds(plan, size, max(rate, _BEST_RATE))
        if seconds >= to_beat or preview.missed_heavy_rows:
            return None
        by_cholesky = may_use_cholesky(plan) and preview.suits_gram
        return Offer(seconds, cls(SignPattern(plan.seed, size, nnz=1), by_cholesky))

    def iteration(self, reduction: Reduction, reduced_B: Array | None) -> Iterate:
        return _corrections_within_passes

    def fall_back(self, failure: Inadequate, plan: Plan) -> Route:
        if not isinstance(failure, UnluckySketch):
            return super().fall_back(failure, plan)
        route = quickest(plan, [Householder, Sketched])
        if isinstance(route, Sketched):
            return replace(route, by_cholesky=self.by_cholesky)
        return route

    def expected_passes(self, plan: Plan) -> float:
        return plan.passes_at(_BEST_RATE)


def _corrections_within_passes(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    problem = problem.seeking_truth(monitor)
    return refine_forward(problem, monitor.note(problem.at(x)), monitor, WithinPassSolver(_PARTS))


def _seconds(plan: Plan, size: int, rate: float) -> float:
    """Return the time of a solve in which each pass multiplies the error by `rate`."""
    update = 2 * plan.backend.rates.latency + plan.triangular_seconds
    one_pass = plan.costs.parts + _PARTS * update
    passes = plan.share_of_passes * plan.passes_at(rate) - 0.5  # The last one ends part of the way through.
    factor = plan.costs.sketch(1) + factor_seconds(plan, size)
    return factor + _FRESH_RESIDUALS * plan.pass_seconds + passes * one_pass
