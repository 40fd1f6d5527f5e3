"""The Cholesky factor of AᴴA, refined on A itself. It suits few columns or a sparse A, up to κ ≈ 1e7."""

import math
from dataclasses import dataclass
from functools import partial

from sketchls._common import Array, GramTooCoarse, Inadequate, Tall
from sketchls._matrices import Matrix
from sketchls._solver.factor import GramMatrix, Reduction
from sketchls._solver.iteration import Iterate, LookAhead, Monitor, Outcome, Problem, refine_forward
from sketchls._solver.routes.householder import Householder
from sketchls._solver.routes.plan import Plan
from sketchls._solver.routes.route import Offer, Route, corrections
from sketchls._solver.routes.sketched import without_gram

_PASSES = 1.5  # One is enough up to κ ≈ 1e4. Beyond that, each gains a factor of κ²u.
_SUM_ROUNDINGS = 30  # How many times u the long sums of a Gram matrix err by.
_ORDINARY_COND = 100  # What to expect before anything is known.


@dataclass(frozen=True)
class Gram(Route):
    reported_name = "gram"

    @classmethod
    def offer(cls, plan: Plan, to_beat: float) -> Offer | None:
        passes = 0 if _sums_suffice(plan.A, plan.u, _ORDINARY_COND) else _PASSES
        seconds = plan.costs.gram + plan.cholesky_seconds + passes * plan.pass_seconds
        if seconds >= to_beat or not plan.gram_may_serve:
            return None
        return Offer(seconds, cls())

    def reduce(self, A: Matrix, B: Tall | None, SA: Matrix | None) -> tuple[Reduction, Array]:
        return GramMatrix.of(A, B)

    def iteration(self, reduction: Reduction, reduced_B: Array | None) -> Iterate:
        if reduced_B is None:
            return corrections
        assert isinstance(reduction, GramMatrix)
        return partial(_from_sums, reduction.G, reduced_B)

    def fall_back(self, failure: Inadequate, plan: Plan) -> Route:
        if isinstance(failure, GramTooCoarse):
            return without_gram(plan)
        return Householder()


def _from_sums(G: Array, H: Array, problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    """G = AᴴA and H = AᴴB in double precision give the residual of a single-precision x, with no further pass."""
    if not _sums_suffice(problem.A, problem.u, problem.M.cond):
        return corrections(problem, x, monitor)
    backend = problem.backend
    xp = backend.xp
    x = backend.rounded(x, problem.u)
    gradient = H - G @ x
    # ‖b − Ax‖² = ‖b‖² − xᴴAᴴb − xᴴAᴴ(b − Ax)
    explained = xp.real(xp.sum(backend.conj(x) * (H + gradient), axis=0))
    misfit = xp.abs(backend.from_host(problem.b_norm**2) - explained)
    start = problem.point(x, *problem.with_penalty(x, None, gradient, misfit))
    return refine_forward(problem.seeking_truth(monitor), monitor.note(start), monitor, LookAhead())


def _sums_suffice(A: Matrix, u: float, cond: float) -> bool:
    """Return whether the rounding in AᴴA moves x less than QR would in precision u: κ²u_sums against κu/√m."""
    u_sums = _SUM_ROUNDINGS * A.backend.roundoff(A.backend.real)
    return not A.storage.opaque and cond * u_sums <= u / math.sqrt(A.shape[0])
