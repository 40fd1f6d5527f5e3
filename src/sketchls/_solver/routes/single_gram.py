"""The Gram matrix in single precision, which takes half the time or less. It suits κ up to a few thousand."""

import math
from dataclasses import dataclass

from sketchls._common import Array, Inadequate, Tall
from sketchls._matrices import Matrix
from sketchls._solver.factor import Reduction, SingleGramMatrix
from sketchls._solver.routes.gram import Gram
from sketchls._solver.routes.householder import Householder
from sketchls._solver.routes.plan import Plan
from sketchls._solver.routes.route import Offer, Route, best_offer
from sketchls._solver.routes.sketched import Sketched

_WORST_RATE = 0.02  # If a pass leaves more of the error than this, the rounding is too near to spoiling the factor.
_BEST_RATE = 1e-5  # No pass gains more with a single-precision factor.
_BLIND_RATE = 1e-3  # What to expect without a sample,
_BLIND_RISK = 0.25  # and how often the factor then proves too coarse.
_SECOND_CHANCE = 0.5  # How often a matrix that was too much for single precision suits double.


@dataclass(frozen=True)
class SingleGram(Route):
    reported_name = "gram"
    serves_any_method = False

    promised: float | None = None
    """The least singular value that a sample of A has shown. Without one, the factor is checked against A."""

    @classmethod
    def offer(cls, plan: Plan, to_beat: float) -> Offer | None:
        if plan.thrifty or _seconds(plan, _BEST_RATE) >= to_beat:
            return None
        preview = plan.preview
        if preview is None:
            check = plan.pass_seconds
            return Offer(_seconds(plan, _BLIND_RATE) + check + _BLIND_RISK * plan.costs.single_gram, cls())
        rate = preview.single_gram_rate
        if rate >= _WORST_RATE:
            return None
        seconds = _seconds(plan, max(rate, _BEST_RATE))
        if seconds >= to_beat or preview.missed_heavy_rows:
            return None
        return Offer(seconds, cls(preview.smallest))

    def reduce(self, A: Matrix, B: Tall | None, SA: Matrix | None) -> tuple[Reduction, Array]:
        G, H = A.single_normal_equations(A.zero_column() if B is None else B)
        return SingleGramMatrix(A, G, self.promised), H

    def fall_back(self, failure: Inadequate, plan: Plan) -> Route:
        sure = best_offer(plan, [Householder, Sketched])
        # Unless a sample vouches for it, a Gram matrix in double precision may well fail too.
        share = _SECOND_CHANCE if plan.preview is None else 1.0
        gram = Gram.offer(plan, share * sure.seconds)
        return sure.route if gram is None else gram.route

    def expected_passes(self, plan: Plan) -> float:
        return plan.passes_at(_BLIND_RATE)


def _seconds(plan: Plan, rate: float) -> float:
    """Return the time of a solve in which each pass multiplies the error by `rate`."""
    passes = math.ceil(plan.passes_at(rate))
    return plan.costs.single_gram + plan.cholesky_seconds + passes * plan.pass_seconds
