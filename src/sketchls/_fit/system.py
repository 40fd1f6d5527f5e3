"""One tall matrix T with the factor that is kept of it. This is where a solve follows its routes."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, TypeVar

from sketchls._common import Array, DType, Host, Inadequate, Tall, cached
from sketchls._fit.audit import audited
from sketchls._fit.fit import Fit
from sketchls._fit.fit_first import is_no_better
from sketchls._inputs import RightHandSide
from sketchls._matrices import Matrix, hosted
from sketchls._matrices.penalty import Penalty, is_same_penalty
from sketchls._sketches import Distribution
from sketchls._solver import heavy_rows
from sketchls._solver.factor import (
    HouseholderTriangle,
    KnownTriangle,
    Preconditioner,
    Reduction,
    precondition,
    sketch_of,
)
from sketchls._solver.heavy_rows import Grading, Levels
from sketchls._solver.iteration import Monitor, Outcome, Point, solve_dual
from sketchls._solver.methods import AUTO, HOUSEHOLDER, ONE_SKETCH, Method
from sketchls._solver.routes import BY_GRAM, Plan, Route, workspace_rows

Result = TypeVar("Result")


class Factored(NamedTuple):
    """What a route has made. Its arrays may be on the host: see `M.backend`."""

    route: Route
    reduction: Reduction
    M: Preconditioner
    reduced_B: Array | None = None
    """What the reduction's pass made of B. It is never kept, so it is None for every later b."""
    Y: Array | None = None
    """MY solves the reduced problem. It is None whenever `reduced_B` is."""

    @property
    def exact_R(self) -> Host:
        """R of T = QR, on the host, if the route was a QR of T."""
        assert isinstance(self.reduction, HouseholderTriangle)
        return self.reduction.backend.to_host(self.reduction.R)


class System(ABC):
    """A subclass says how T stands for the caller's weighted A, and how a factor of T gives x."""

    is_wide: ClassVar[bool] = False

    def __init__(
        self,
        A: Matrix,
        has_intercept: bool,
        sketch: Distribution | None = None,
        seed: int = 0,
        rcond: float | None = None,
    ) -> None:
        self.A = A
        self.backend = A.backend
        self.has_intercept = has_intercept
        self.matrix = self._tall_matrix()
        """T, which is what is factored."""
        self._T = hosted(self.matrix)
        """T as the solver sees it. Its small arrays lie on the host if the device is slow at small things."""
        self._sketch = sketch
        self._seed = seed
        self._rcond = rcond
        # Threads may share a system, so each of these changes by one assignment.
        self._kept: Factored | None = None
        self._kept_levels: Levels | None = None

    def fit(
        self, rhs: RightHandSide, method: Method, penalty: Penalty | None, x0: Array | None, monitor: Monitor
    ) -> Fit:
        """Return the fit. The monitor's callback gets each x, on A's device and in the solver's units."""
        method_name = None if method.iterate is None else method.name
        method = self._method_for(method)
        plan = self._plan(method, penalty, len(rhs.norms), rhs.dtype, thrifty=monitor.is_thrifty)
        monitor = monitor.nested(monitor.tol, lambda unknowns: self.x(self._outward(unknowns)))

        def iterate(factored: Factored) -> Fit:
            route = factored.route
            monitor.announce("iterating", lambda: route.expected_passes(plan))
            outcome = self._iterate(factored, rhs, method, None if monitor.history else x0, monitor)
            if factored.M.fidelity.is_given:
                M = self._without_sketch.preconditioner(penalty, rhs.B.dtype)
                outcome = audited(outcome, self._recertified(outcome.point, M, rhs))
            monitor.revise(outcome.point.backward_error)
            fit = self._finished(outcome, rhs, method_name or route.reported_name, route.factored_rows(self.matrix))
            return replace(fit, projection=factored.Y, has_given_sketch=factored.M.fidelity.is_given)

        fit = self._follow_routes(plan, method, self._B(rhs), rhs.B.dtype, monitor, iterate)
        assert fit.point is not None
        if monitor.exhausted or (grading := self._suspect(fit.point, rhs)) is None:
            return fit
        plan.require_memory(workspace_rows=workspace_rows(*self.matrix.shape))
        return self._repaired(fit.point, grading, rhs, method_name or HOUSEHOLDER.name, monitor) or fit

    # What a subclass decides

    @abstractmethod
    def penalty_on_matrix(self, penalty: Penalty) -> Penalty:
        """Return the Λ that is added to TᴴT, given the penalty on x."""

    @abstractmethod
    def x(self, unknowns: Array) -> Array:
        """Return x, given all that was solved for."""

    @abstractmethod
    def intercept(self, unknowns: Array, B: Tall) -> Array:
        """Return c for each column, given the same. There must be an intercept."""

    @abstractmethod
    def explicit_preconditioner(self) -> Host:
        """Return the M of `Factorization.preconditioner`, for the weights as the solver has them."""

    @abstractmethod
    def _tall_matrix(self) -> Matrix: ...

    @abstractmethod
    def _B(self, rhs: RightHandSide) -> Tall | None:
        """Return the right-hand sides that have a row for each of T's, if there are any."""

    @abstractmethod
    def _iterate(
        self, factored: Factored, rhs: RightHandSide, method: Method, x0: Array | None, monitor: Monitor
    ) -> Outcome:
        """Return what the method makes of the factor. Raise `Inadequate` if that is not up to it."""

    @abstractmethod
    def _finished(self, outcome: Outcome, rhs: RightHandSide, method_name: str, factored_rows: int) -> Fit: ...

    @abstractmethod
    def _backward_error(self, M: Preconditioner, rhs: RightHandSide, X: Array) -> Host: ...

    @abstractmethod
    def _recertified(self, point: Point, M: Preconditioner, rhs: RightHandSide) -> Point:
        """Return the same x as another preconditioner sees it. One pass."""

    @abstractmethod
    def _suspect(self, point: Point, rhs: RightHandSide) -> Grading | None:
        """Return how to measure T's rows, if heavy ones have spoilt this solution."""

    @abstractmethod
    def _by_levels(self, levels: Levels, z: Host, M: Preconditioner, rhs: RightHandSide) -> Point:
        """Return the solution that the levels and their QᴴB give, with M for its certificate."""

    def _method_for(self, method: Method) -> Method:
        """Return the method that runs when the caller asks for this one."""
        return method

    # The factor on its own

    def prepare(self, monitor: Monitor) -> None:
        """Factor T ahead of the solves."""
        self._factor(AUTO, None, None, self.matrix.working, monitor)

    def preconditioner(self, penalty: Penalty | None, dtype: DType) -> Preconditioner:
        """Return the M that a solve with this penalty, and a B of this type, would use first."""
        return self._factor(AUTO, penalty, None, dtype, Monitor()).M

    def exact_factor(self, B: Tall | None = None) -> Factored:
        """Return T's own QR factor. That takes a pass, unless there is no B and a solve has left such a factor."""
        kept = self._kept
        if B is None and kept is not None and kept.M.penalty is None and kept.M.fidelity.is_exact:
            return kept
        return self._factor(HOUSEHOLDER, None, B, self.matrix.working if B is None else B.dtype, Monitor())

    def adopt(self, R: Host, scale: Host, penalty: Penalty | None, dtype: DType) -> None:
        """Keep a factor of full rank that was made elsewhere. If it proves inadequate, a QR of T follows."""
        upload = self._T.backend.from_host
        reduction = KnownTriangle(self._T, upload(R), upload(scale))
        M, _ = precondition(reduction, self._placed(penalty), dtype, rcond=0.0)
        self._kept = Factored(BY_GRAM, reduction, M)

    def triangle(self, B: Tall) -> tuple[Host, Host]:
        """Return R and QᴴB for T = QR, on the host, with no decision on the rank. One pass."""
        reduction, z = HouseholderTriangle.of(self._T, B)
        return reduction.backend.pair_to_host(reduction.R, z)

    def certify(self, rhs: RightHandSide, X: Array) -> Host:
        """Return the backward error of an x from any solver."""
        M = self._factor(ONE_SKETCH, None, None, rhs.B.dtype, Monitor()).M
        return self._backward_error(M, rhs, self._inward(X))

    def solve_normal(self, C: Array, penalty: Penalty | None, dtype: DType) -> Array:
        """Return the U with (TᴴT + Λ)U = C, to the precision of `dtype`, without the directions that were dropped."""
        plan = self._plan(AUTO, penalty, C.shape[1], dtype, thrifty=False)
        monitor = Monitor()

        def iterate(factored: Factored) -> Array:
            iteration = factored.route.iteration(factored.reduction, None)
            return solve_dual(factored.M, self._inward(C), plan.u, iteration, monitor)

        return self._outward(self._follow_routes(plan, AUTO, None, C.dtype, monitor, iterate))

    @cached
    def _without_sketch(self) -> "System":
        """A system on the same T, with a factor of its own."""
        twin = copy.copy(self)
        twin._sketch = None
        twin._kept = None
        return twin

    # Following the routes

    def first_route(self, method: Method, plan: Plan) -> Route:
        return method.first_route(plan)

    def _factor(
        self, method: Method, penalty: Penalty | None, B: Tall | None, dtype: DType, monitor: Monitor
    ) -> Factored:
        """Return a factor that is good for many solves."""
        k = 1 if B is None else B.shape[1]
        plan = self._plan(method, penalty, k, self.matrix.dtype, thrifty=True)
        return self._follow_routes(plan, method, B, dtype, monitor, lambda factored: factored)

    def _follow_routes(
        self,
        plan: Plan,
        method: Method,
        B: Tall | None,
        dtype: DType,
        monitor: Monitor,
        use: Callable[[Factored], Result],
    ) -> Result:
        """Return `use` of the first factor that neither it nor the rank finds `Inadequate`."""
        at_hand = self._kept
        # A method that needs a factor of its own does not displace the one that serves the others.
        may_keep = at_hand is None or method.can_reuse(at_hand.route)
        if not may_keep:
            at_hand = None
        route = self.first_route(method, plan) if at_hand is None else at_hand.route
        SA = None if at_hand is None or route.sketch() is None else at_hand.reduction.matrix
        while True:
            sample = route.sketch()
            try:
                if at_hand is None:
                    _announce_factoring(route, plan, monitor)
                    if sample is not None and SA is None:
                        route.require_memory(plan)
                        SA = sketch_of(self._T, sample)
                    at_hand = self._factored(route, plan, B, SA, dtype, monitor)
                else:
                    at_hand = self._for_penalty(at_hand, plan.penalty, dtype)
                # A reduction that a complex b has made complex serves no real b.
                if may_keep and at_hand.reduction.dtype == self.matrix.working:
                    self._kept = at_hand._replace(reduced_B=None, Y=None)
                return use(at_hand)
            except Inadequate as failure:
                route = route.fall_back(failure, plan)
            # The old sketch is freed before a larger one is made.
            at_hand = None
            if route.sketch() != sample:
                SA = None
            if may_keep:
                self._kept = None

    def _factored(
        self, route: Route, plan: Plan, B: Tall | None, SA: Matrix | None, dtype: DType, monitor: Monitor
    ) -> Factored:
        """Return the route's factor of T, or else of its sketch SA. One pass over that matrix."""
        if SA is None:
            route.require_memory(plan)
        reduction, reduced_B = route.reduce(self._T, B, SA)
        monitor.advance()
        M, Y = precondition(reduction, plan.penalty, dtype, self._rcond, reduced_B, is_dual=self.is_wide)
        return Factored(route, reduction, M, reduced_B, Y)

    def _for_penalty(self, kept: Factored, penalty: Penalty | None, dtype: DType) -> Factored:
        """Return the kept factor, with a new M from the same reduction unless it has this penalty and type."""
        if is_same_penalty(kept.M.penalty, penalty) and kept.M.R.dtype == dtype:
            return kept
        M, _ = precondition(kept.reduction, penalty, dtype, self._rcond, is_dual=self.is_wide)
        return kept._replace(M=M)

    def _plan(self, method: Method, penalty: Penalty | None, k: int, dtype: DType, *, thrifty: bool) -> Plan:
        """Return the plan for k right-hand sides, whose x has the precision of `dtype`."""
        u = self.backend.roundoff(dtype)
        return Plan(self._T, k, self._placed(penalty), u, method.wishes, self._sketch, self._seed, thrifty=thrifty)

    # Heavy rows

    def _repaired(
        self, spoilt: Point, grading: Grading, rhs: RightHandSide, method_name: str, monitor: Monitor
    ) -> Fit | None:
        """Return the fit by levels, or None if the rows only seemed heavy."""
        M = spoilt.M
        monitor.announce("factoring", lambda: 2)
        levels, z = self._levels(M, grading, self._B(rhs))
        monitor.advance()
        if not M.rank.count <= levels.rank <= len(levels.R):
            return None
        point = self._by_levels(levels, z, M, rhs)
        if not heavy_rows.is_repaired(point) or is_no_better(point, spoilt, levels, is_wide=self.is_wide):
            return None
        monitor.record(point.x, point.backward_error)
        reached_tol = monitor.tol is None or bool(point.backward_error.max() <= monitor.tol)
        fit = self._finished(Outcome(point, reached_tol), rhs, method_name, max(self.matrix.shape))
        return replace(fit, rank=fit.rank + levels.rank - M.rank.count, levels=levels, is_least_norm=True, projection=z)

    def _levels(self, M: Preconditioner, grading: Grading, B: Tall | None) -> tuple[Levels, Host]:
        kept = self._kept_levels
        if kept is not None and kept.ordinary is M and kept.nesting.grading == grading:
            return (kept, kept.R[:, :0]) if B is None else kept.again(B)
        levels, z = Levels.of(M, grading, B)
        self._kept_levels = levels
        return levels, z

    # Between the device and the solver

    def _placed(self, penalty: Penalty | None) -> Penalty | None:
        """Return the penalty on T's unknowns, where the solver needs it."""
        if penalty is None:
            return None
        penalty = self.penalty_on_matrix(penalty)
        return penalty if self._T is self.matrix else penalty.on_host()

    def _inward(self, x: Array) -> Array:
        """Return a small array where the solver needs it."""
        return x if self._T is self.matrix else self.backend.to_host(x)

    def _outward(self, x: Array) -> Array:
        """Return one of the solver's arrays on A's device."""
        return x if self._T is self.matrix else self.backend.from_host(x)


def _announce_factoring(route: Route, plan: Plan, monitor: Monitor) -> None:
    phase = "factoring" if route.sketch() is None else "sketching"
    monitor.announce(phase, lambda: 1 + route.expected_passes(plan))
