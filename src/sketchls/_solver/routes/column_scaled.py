"""No factor at all. It suits a sparse A with many columns, which is well conditioned once they are scaled."""

import math
from dataclasses import dataclass

from sketchls._common import Array, Inadequate, Tall
from sketchls._matrices import Matrix
from sketchls._solver.factor import ColumnNorms, Reduction
from sketchls._solver.routes.gram import Gram
from sketchls._solver.routes.householder import Householder
from sketchls._solver.routes.plan import Plan
from sketchls._solver.routes.route import Offer, Route, quickest
from sketchls._solver.routes.sketched import Sketched

_SHARE = 0.5  # Of the time that a factor would take. Finding out that one is needed may waste no more.
_FEWEST_PASSES = 40  # Even κ = 1.5 takes this many.
_MOST_PASSES = 400  # This leaves room within the default `max_iter`.


@dataclass(frozen=True)
class ColumnScaled(Route):
    reported_name = "spir"
    serves_any_method = False

    most_passes: float

    @classmethod
    def offer(cls, plan: Plan, to_beat: float) -> Offer | None:
        if plan.thrifty or plan.costs.column_norms == math.inf:
            return None
        passes = min(_SHARE * to_beat / plan.pass_seconds, _MOST_PASSES)
        if passes <= _FEWEST_PASSES:
            return None
        return Offer(passes * plan.pass_seconds, cls(passes))

    def require_memory(self, plan: Plan) -> None:
        """It needs only a few vectors."""

    def reduce(self, A: Matrix, B: Tall | None, SA: Matrix | None) -> tuple[Reduction, Array]:
        origin = A.backend.zeros((A.shape[1], 1 if B is None else B.shape[1]), A.working)
        return ColumnNorms(A, self.most_passes), origin

    def fall_back(self, failure: Inadequate, plan: Plan) -> Route:
        return quickest(plan, [Householder, Gram, Sketched])

    def expected_passes(self, plan: Plan) -> float:
        return _FEWEST_PASSES

    def factored_rows(self, A: Matrix) -> int:
        return 0
