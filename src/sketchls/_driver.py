"""Running a method on a tall matrix, and changing route until the answer can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from sketchls._errors import GramTooCoarse, Inadequate
from sketchls._methods import METHODS
from sketchls._monitor import Monitor
from sketchls._penalty import Penalty
from sketchls._plan import DIRECT, Plan
from sketchls._preconditioner import Preconditioner
from sketchls._problem import Problem
from sketchls._rank import precondition
from sketchls._reduction import NotFinite, Reduction, Route
from sketchls._typing import Array, DType, Host, Tall

T = TypeVar("T")


class OutOfRange(Exception):
    """A is not finite, or so near the ends of the floating-point range that a solve would leave it."""


@dataclass(frozen=True)
class Task:
    """The right-hand side and the penalty of a `Problem`, before there is a preconditioner."""

    B: Tall | None
    C: Array | None
    penalty: Penalty | None
    b_norm: Host
    dtype: DType
    """The working type."""
    u: float


@dataclass(frozen=True)
class Factor:
    """A preconditioner, with what it was made from."""

    reduction: Reduction
    penalty: Penalty | None
    M: Preconditioner


@dataclass(frozen=True)
class Result:
    """A solved `Task`, still in working precision and in the task's units."""

    x: Array
    misfit: Host
    backward_error: Host
    converged: bool
    factor: Factor


class Driver:
    """Keeps the last factor that worked, so that later solves need no new reduction of A."""

    def __init__(self, plan: Plan, rcond: float | None) -> None:
        self.plan = plan
        self.rcond = rcond
        self._kept: Factor | None = None

    def solve(self, task: Task, method: str, x0: Array | None, monitor: Monitor, shift: float = 0.0) -> Result:
        """Run a method. A dual problem may be damped by a `shift`."""

        def run(problem: Problem, factor: Factor, start: Array | None) -> Result:
            if x0 is not None and not monitor.history and _in_range(problem, x0):
                start = _within_subspace(problem, factor, x0)
            elif problem.C is not None:
                problem = problem.damped(shift) if shift > problem.M.smallest else problem
                start = problem.M.apply(problem.M.apply_adjoint(problem.C))
            elif start is None:
                rounds = 1 if factor.reduction.route.sample is None and method != "sketch_and_solve" else 3
                start = _seminormal(problem, factor.reduction, factor.reduction.reduce(task.B), rounds)
            monitor.announce("iterating", round(self.plan.passes(factor.reduction.size)))
            point, converged = METHODS[method if factor.M.rank else "direct"](problem, start, monitor)
            monitor.revise(point.backward_error)
            return Result(point.x, point.misfit, point.backward_error, converged, factor)

        return self.attempt(task, monitor, run, exact=method == "direct")

    def factor(self, task: Task, monitor: Monitor) -> Factor:
        """Reduce and factor A now, for the solves to come."""
        return self.attempt(task, monitor, lambda problem, factor, start: factor)

    def attempt(
        self,
        task: Task,
        monitor: Monitor,
        action: Callable[[Problem, Factor, Array | None], T],
        *,
        exact: bool = False,
    ) -> T:
        """Call `action` on ever safer factors until it raises no `Inadequate`.

        It is also given the solution of the reduced problem, if that came with the factorization.
        """
        kept = self._kept
        if exact and kept is not None and not (kept.reduction.route.exact and task.B is None):
            return Driver(self.plan, self.rcond).attempt(task, monitor, action, exact=True)
        if kept is None:
            reduction, route = None, DIRECT if exact else self.plan.first(task.penalty)
        else:
            reduction, route = kept.reduction, kept.reduction.route
        has_B = False
        while True:
            if reduction is None or route.sample != reduction.route.sample or route.exact > reduction.route.exact:
                reduction = kept = None  # frees the old sketch first
                reduction, has_B = self._reduce(task, route, monitor), task.B is not None
            elif route != reduction.route:
                reduction, kept = replace(reduction, route=route), None
            try:
                if kept is not None and kept.penalty is task.penalty and kept.M.R.dtype == task.dtype:
                    factor, start = kept, None
                else:
                    factor, start = self._factor(reduction, task, has_B)
                M = factor.M
                C = None if task.C is None else M.project(task.C)
                result = action(Problem(self.plan.A, task.B, C, task.penalty, M, task.b_norm, task.u), factor, start)
            except Inadequate as failure:
                route = self.plan.after(route, failure)
                continue
            if reduction.B.dtype == self.plan.A.working:  # one that a complex b made complex serves no real b
                self._kept = factor
            return result

    def _reduce(self, task: Task, route: Route, monitor: Monitor) -> Reduction:
        self.plan.check_memory(route)
        size = self.plan.A.shape[0] if route.sample is None else route.sample.size
        monitor.announce("factoring" if route.sample is None else "sketching", 1 + round(self.plan.passes(size)))
        reduction = Reduction.of(self.plan.A, task.B, route)
        monitor.advance()
        return reduction

    def _factor(self, reduction: Reduction, task: Task, has_B: bool) -> tuple[Factor, Array | None]:
        backend = reduction.A.backend
        try:
            triangle = reduction.triangle(task.penalty, task.dtype)
        except NotFinite:
            if reduction.route.gram and not reduction.source.find_nonfinite():
                raise GramTooCoarse from None  # only the squares overflowed
            raise OutOfRange from None
        scale, limit = backend.to_host(triangle.scale).tolist(), float(backend.xp.finfo(backend.real).max) ** 0.9
        if not 1 / limit < min(scale) <= max(scale) < limit:
            raise OutOfRange
        M, y = precondition(reduction, triangle, task.penalty, self.rcond)
        return Factor(reduction, task.penalty, M), M.apply(y) if has_B else None


def _seminormal(problem: Problem, reduction: Reduction, SB: Tall, rounds: int) -> Array:
    """Solve the reduced problem without its Q. Each round shrinks the error by about κu."""
    reduced, M = replace(problem, A=reduction.source, B=SB), problem.M
    x = problem.backend.zeros((problem.A.shape[1], SB.shape[1]), SB.dtype)
    for _ in range(rounds):
        point = reduced.at(x)
        x = point.x + M.apply(point.c)
    return x


def _in_range(problem: Problem, x0: Array) -> bool:
    """Whether the squares of x0's residual are finite. A start that is so far off is no start at all."""
    return problem.backend.all_finite(problem.M.norms(1e10 * x0))


def _within_subspace(problem: Problem, factor: Factor, x0: Array) -> Array:
    """x0 without its part in the dropped directions, which no iteration would remove."""
    M, backend = factor.M, problem.backend
    if M.basis is None or not M.rank:
        return x0 if M.rank else backend.xp.zeros_like(x0)
    kept = M.basis / M.scale[:, None]
    Q = backend.xp.linalg.qr(kept / backend.safe_norms(kept))[0]
    return kept @ (backend.adjoint(M.basis) @ (M.scale[:, None] * (Q @ (backend.adjoint(Q) @ x0))))
