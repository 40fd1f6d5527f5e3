"""What every route has to say: what it costs, how it factors A, how it iterates, and what comes next if it fails."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from sketchls._common import Array, Inadequate, Tall
from sketchls._matrices import Matrix
from sketchls._sketches import Sample
from sketchls._solver.factor import Reduction
from sketchls._solver.iteration import Iterate, LookAhead, Monitor, Outcome, Problem, refine_forward
from sketchls._solver.routes.plan import Plan


class Offer(NamedTuple):
    seconds: float
    """The nominal time of the whole solve."""
    route: "Route"


@dataclass(frozen=True)
class Route(ABC):
    """A way from A to a factor. Its fields are its settings, so that equal routes make the same factor."""

    reported_name: ClassVar[str]
    """What `Solution.method` says if "auto" ends on this route."""
    serves_any_method: ClassVar[bool] = True
    """Whether its factor is fit for the named methods, and not only for the route's own iteration."""

    @classmethod
    @abstractmethod
    def offer(cls, plan: Plan, to_beat: float) -> Offer | None:
        """Return the best route of this class, or None if there is none that could take less than `to_beat` seconds."""

    def sketch(self) -> Sample | None:
        """Return the S to apply to A first, if there is one."""
        return None

    def require_memory(self, plan: Plan) -> None:
        """Raise `MemoryError` if the factor cannot fit."""
        plan.require_memory()

    @abstractmethod
    def reduce(self, A: Matrix, B: Tall | None, SA: Matrix | None) -> tuple[Reduction, Array]:
        """Return what the route keeps of A, and the reduced B. SA is given if the route has a `sketch`.

        This, and the factor that follows, may raise `Inadequate`.
        """

    def iteration(self, reduction: Reduction, reduced_B: Array | None) -> Iterate:
        """Return the iteration that "auto" uses on this route. `reduced_B` is given if x starts from it."""
        return corrections

    @abstractmethod
    def fall_back(self, failure: Inadequate, plan: Plan) -> "Route":
        """Return a safer route."""

    def expected_passes(self, plan: Plan) -> float:
        """Return about how many passes follow the factor."""
        return 2

    def factored_rows(self, A: Matrix) -> int:
        """Return `Solution.sketch_size`."""
        return max(A.shape)


def corrections(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    """The usual iteration: conjugate gradients, until x is as near the true solution as QR's."""
    problem = problem.seeking_truth(monitor)
    return refine_forward(problem, monitor.note(problem.at(x)), monitor, LookAhead())


def quickest(plan: Plan, routes: Iterable[type[Route]]) -> Route:
    """Return the route with the least nominal time. The first class must always make an offer."""
    return best_offer(plan, routes).route


def best_offer(plan: Plan, routes: Iterable[type[Route]]) -> Offer:
    """Return the same route, with its time."""
    best = None
    for route_class in routes:
        to_beat = math.inf if best is None else best.seconds
        if to_beat == 0:
            break
        offer = route_class.offer(plan, to_beat)
        if offer is not None and (best is None or offer.seconds < to_beat):
            best = offer
    assert best is not None
    return best
