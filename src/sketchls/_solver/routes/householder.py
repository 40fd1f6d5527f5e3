"""A QR factorization of A itself. It suits every matrix, and so is where every chain of fall-backs ends."""

import math
from dataclasses import dataclass

from sketchls._common import Array, Inadequate, Tall
from sketchls._matrices import Matrix
from sketchls._solver.factor import HouseholderTriangle, Reduction
from sketchls._solver.iteration import Iterate, LookAhead, Monitor, Outcome, Problem, correct_for_free, refine
from sketchls._solver.routes.plan import Plan
from sketchls._solver.routes.route import Offer, Route, corrections

_NEARLY_SQUARE = 2  # With fewer rows for each column, the n×n work outweighs what another factor could save.
_TINY = 8  # A QR that takes less than this many small iterations is quicker than choosing another route.
FEW_ENTRIES = 2**17
"""With so few, improving on the QR's own x would take as long again as the QR."""
_BLOCK_ROWS_PER_COLUMN = 8  # The QR works on a block of rows this tall, and on a copy of it.


@dataclass(frozen=True)
class Householder(Route):
    reported_name = "direct"

    is_small: bool = False
    """If so, the factor is LAPACK's own QR, and its solution is left as it is unless the certificate objects."""

    @classmethod
    def offer(cls, plan: Plan, to_beat: float) -> Offer:
        m, n = plan.A.shape
        is_nearly_square = m < _NEARLY_SQUARE * n
        may_need_no_factor = plan.costs.column_norms < math.inf
        if (is_nearly_square and not may_need_no_factor) or plan.costs.qr < _TINY * plan.backend.rates.latency:
            return Offer(0.0, cls(is_small=True))
        return Offer(plan.costs.qr + plan.pass_seconds, cls(is_small=is_nearly_square or m * n <= FEW_ENTRIES))

    def require_memory(self, plan: Plan) -> None:
        plan.require_memory(workspace_rows=workspace_rows(*plan.A.shape))

    def reduce(self, A: Matrix, B: Tall | None, SA: Matrix | None) -> tuple[Reduction, Array]:
        return HouseholderTriangle.of(A, B)

    def iteration(self, reduction: Reduction, reduced_B: Array | None) -> Iterate:
        starts_from_QR = reduced_B is not None
        if starts_from_QR and reduction.A.storage.dear_to_read:
            return _within_one_pass
        if starts_from_QR and self.is_small:
            return _until_certified
        return corrections

    def fall_back(self, failure: Inadequate, plan: Plan) -> Route:
        raise AssertionError("An exact factor is never inadequate.") from failure


def _until_certified(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    return refine(problem, monitor.note(problem.at(x)), monitor, LookAhead())


def _within_one_pass(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    """x is already about as near the truth as QR's, so it is corrected only if the certifying pass is enough."""
    problem = problem.seeking_truth(monitor)
    start = monitor.note(problem.at(x))
    return correct_for_free(problem, start, monitor) or refine(problem, start, monitor, LookAhead())


def workspace_rows(m: int, n: int) -> int:
    """Return how many rows of n entries a QR factorization of an m×n matrix holds at once."""
    return 2 * min(m, _BLOCK_ROWS_PER_COLUMN * n)
