"""A factor of a random sketch SA, and conjugate gradients. It suits many columns, and any condition number."""

from dataclasses import dataclass, replace

import numpy as np

from sketchls._common import Array, GramTooCoarse, Inadequate, Tall, UnluckySketch
from sketchls._matrices import Matrix
from sketchls._sketches import NNZ, GivenSample, Sample, SignPattern, default_size, draw
from sketchls._solver.factor import GramMatrix, HouseholderTriangle, Reduction
from sketchls._solver.routes.householder import Householder, workspace_rows
from sketchls._solver.routes.plan import Plan
from sketchls._solver.routes.route import Offer, Route, quickest
from sketchls._solver.routes.sketch_size import may_use_cholesky, passes_with, seconds_with, sketch_size

_MOST_REDRAWS = 3  # After that, the fault is not bad luck.
_FEWEST_PASSES = 4  # No sketch that is worth making takes fewer.


@dataclass(frozen=True)
class Sketched(Route):
    reported_name = "spir"

    sample: Sample
    by_cholesky: bool
    """Whether to factor the sketch through its Gram matrix, and not by QR."""
    redraws: int = 0
    """How many sketches have proved unlucky so far."""

    @classmethod
    def offer(cls, plan: Plan, to_beat: float) -> Offer | None:
        if plan.costs.sketch(plan.wishes.nnz) + _FEWEST_PASSES * plan.pass_seconds >= to_beat:
            return None
        size = sketch_size(plan)
        seconds = seconds_with(plan, size)
        if size >= plan.A.shape[0] or seconds >= to_beat:
            return None
        by_cholesky = may_use_cholesky(plan) and plan.gram_may_serve
        return Offer(seconds, cls(_draw(plan, size, redraws=0), by_cholesky))

    def sketch(self) -> Sample:
        return self.sample

    def require_memory(self, plan: Plan) -> None:
        size = self.sample.size
        plan.require_memory(size, 0 if self.by_cholesky else workspace_rows(size, plan.A.shape[1]))

    def reduce(self, A: Matrix, B: Tall | None, SA: Matrix | None) -> tuple[Reduction, Array]:
        reduce = GramMatrix.of if self.by_cholesky else HouseholderTriangle.of
        return reduce(A, B, self.sample, SA)

    def fall_back(self, failure: Inadequate, plan: Plan) -> Route:
        if isinstance(failure, GramTooCoarse) and self.by_cholesky:
            return replace(self, by_cholesky=False)
        if isinstance(failure, UnluckySketch) and self.redraws < _MOST_REDRAWS:
            size = max(2 * self.sample.size, default_size(plan.A.shape[1]))
            return _of_size(plan, size, self.redraws + 1)
        return Householder()

    def expected_passes(self, plan: Plan) -> float:
        return passes_with(plan, self.sample.size)

    def factored_rows(self, A: Matrix) -> int:
        return self.sample.size


def first_sketch(plan: Plan) -> Route:
    """Return the route of a call that asks for a sketch."""
    if isinstance(plan.sketch, GivenSample):
        return Sketched(plan.sketch, by_cholesky=False)
    return _of_size(plan, sketch_size(plan), redraws=0)


def without_gram(plan: Plan) -> Route:
    """Return the quicker of a QR of A and a QR of a sketch."""
    route = quickest(plan, [Householder, Sketched])
    if isinstance(route, Sketched):
        return replace(route, by_cholesky=False)
    return route


def _of_size(plan: Plan, size: int, redraws: int) -> Route:
    if size >= plan.A.shape[0]:
        return Householder()
    return Sketched(_draw(plan, size, redraws), may_use_cholesky(plan), redraws)


def _draw(plan: Plan, size: int, redraws: int) -> Sample:
    """Return the S. After bad luck it has a new seed, and no fewer nonzeros than the paper's."""
    seed = plan.seed
    if redraws:
        seed = int(np.random.SeedSequence([seed, redraws]).generate_state(1, np.uint64)[0])
    sample: Sample = SignPattern(seed, size, min(plan.wishes.nnz, size))
    if plan.sketch is not None:
        sample = draw(plan.sketch, seed, size, plan.A.shape[0], plan.wishes.nnz)
    if redraws and isinstance(sample, SignPattern):
        return replace(sample, nnz=min(size, max(sample.nnz, NNZ)))
    return sample
