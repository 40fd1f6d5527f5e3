"""A checked matrix with its weights, and the tall problem that each solve with it comes down to."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sketchls._cached import cached
from sketchls._distributions import Sketch
from sketchls._driver import Driver, Factor, OutOfRange, Result, Task
from sketchls._inputs import Operand
from sketchls._matrices import Matrix
from sketchls._matrices.views import ScaledColumns
from sketchls._monitor import Monitor
from sketchls._options import Options, fraction, seed_of
from sketchls._penalty import Penalty
from sketchls._plan import Plan
from sketchls._rhs import RightHandSide
from sketchls._solution import Solution
from sketchls._typing import Array, Host, Seed
from sketchls._wide import certify_wide, solve_wide


class System:
    def __init__(self, operand: Operand, weights: Any, rcond: Any, sketch: Any, rng: Seed) -> None:
        self.operand, self.backend = operand, operand.backend
        self.rcond, self.seed = fraction(rcond, "rcond"), seed_of(rng)
        self.A, self.unit = operand.matrix, 1.0
        self.m, self.n = self.A.shape
        if sketch is not None and not isinstance(sketch, Sketch):
            raise TypeError(f"sketch is {sketch!r}. Pass SparseSign(), Gaussian(), SRTT() or None.")
        if sketch is not None and sketch.size is not None and sketch.size < min(self.m, self.n):
            raise ValueError(
                f"sketch has size={sketch.size}, too few rows to preserve a rank of {min(self.m, self.n)}. "
                f"Pass a size of about {4 * min(self.m, self.n)} or more, or None to have it chosen."
            )
        self.sketch: Sketch | None = sketch
        if weights is not None:
            with self.backend.context():
                row_scale, self.unit = operand.root_weights(weights)
            self.A = self.A.weighted(row_scale)
        self._drivers: dict[bool, Driver] = {}

    def factor(self, progress: bool) -> None:
        """Reduce A ahead of the solves."""
        if self.m and self.n:
            monitor, u = Monitor(progress=progress), self.backend.roundoff(self.A.dtype)
            task = Task(None, None, None, np.zeros(1), self.A.working, u)
            with self._guarded(), monitor.running():
                self._driver(self.m < self.n, "auto", task).factor(task, monitor)

    def solve(self, b: Any, ridge: Any, options: Options) -> tuple[Solution, Factor | None]:
        monitor = Monitor(options.tol, options.iteration_limit, progress=options.progress)
        with self._guarded():
            penalty = self.operand.penalty(ridge, self.unit)
            rhs = RightHandSide.of(b, self.operand, self.A, *([] if penalty is None else [penalty.root.dtype]))
            x0 = None if options.x0 is None else self._iterate(options.x0, "x0", rhs)
            if (callback := options.callback) is not None:
                monitor.callback = lambda x: callback(rhs.external(x))
            if not (self.m and self.n):
                return self._empty(rhs, options.method), None
            task = self._task(rhs, penalty)
            driver = self._driver(task.B is None, options.method, task)
            with monitor.running():
                if task.B is None:
                    result = solve_wide(driver, task, options.method, monitor)
                else:
                    result = driver.solve(task, options.method, x0, monitor)
            return self._report(result, rhs, options.method, monitor), result.factor

    def certify(self, b: Any, x: Any) -> Any:
        """The backward error of x."""
        with self._guarded():
            given = self.operand.small(x, "x")
            rhs = RightHandSide.of(b, self.operand, self.A, given.dtype)
            X = self._iterate(given, "x", rhs)
            if not (self.m and self.n):
                return rhs.per_column(np.zeros_like(rhs.norms))
            task = self._task(rhs, None, u=self.backend.roundoff(self.backend.real))
            if task.B is None:
                return rhs.per_column(certify_wide(self._driver(True, "sketch_and_solve", task), task, X))
            # Nothing is dropped: a poor x may err in any direction.
            driver = Driver(Plan(self.A, "sketch_and_solve", None, self.seed, X.shape[1], task.u), rcond=0.0)
            errors = driver.attempt(task, Monitor(), lambda problem, *_: problem.at(X).backward_error)
            if not np.isfinite(errors).all():
                raise ValueError("x is so large that its residual overflows. It solves no problem near this one.")
            return rhs.per_column(errors)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self.backend.context():
            try:
                yield
            except OutOfRange:
                self.operand.check_finite()
                raise ValueError(
                    f"{self.operand.name} has a column too near the ends of the floating-point range to solve "
                    "with. Scale its columns towards 1."
                ) from None

    def _iterate(self, x: Any, name: str, rhs: RightHandSide) -> Array:
        x = self.operand.small(x, name, (self.n, *rhs.shape))
        if self.backend.is_complex(x.dtype) and not self.backend.is_complex(rhs.dtype):
            raise TypeError(f"{name} is complex, but the problem is real. Pass a real {name}.")
        return rhs.internal(x)

    def _task(self, rhs: RightHandSide, penalty: Penalty | None, u: float | None = None) -> Task:
        """A wide problem becomes its dual. With a penalty that is not uniform, [A; L] is tall instead."""
        backend, u = self.backend, u or self.backend.roundoff(rhs.dtype)
        if self.m >= self.n or (penalty is not None and not penalty.uniform):
            return Task(rhs.B, None, penalty, rhs.norms, rhs.B.dtype, u)
        penalty = penalty and Penalty(backend, penalty.root[: self.m], uniform=True)
        return Task(None, backend.conj(self.A.gather(rhs.B)), penalty, rhs.norms, rhs.B.dtype, u)

    @cached
    def _transpose(self) -> Matrix:
        T, scale = self.A.transpose(), self.A.row_scale
        return T if scale is None else ScaledColumns(T, self.A.gather(scale))

    def _driver(self, dual: bool, method: str, task: Task) -> Driver:
        if dual not in self._drivers:
            A = self._transpose if dual else self.A
            plan = Plan(A, method, self.sketch, self.seed, len(task.b_norm), task.u)
            self._drivers[dual] = Driver(plan, self.rcond)
        return self._drivers[dual]

    def _report(self, result: Result, rhs: RightHandSide, method: str, monitor: Monitor) -> Solution:
        rhs.check_representable(result.x)
        reduction, M = result.factor.reduction, result.factor.M
        if method == "auto":
            method = "spir" if reduction.route.sample else "gram" if reduction.route.gram else "direct"
        return Solution(
            x=rhs.external(result.x),
            residual_norm=rhs.per_column(result.misfit * rhs.unit * self.unit),
            backward_error=rhs.per_column(result.backward_error),
            cond=M.cond,
            rank=M.rank,
            converged=result.converged,
            iterations=len(monitor.history) - 1,
            method=method,
            sketch_size=reduction.size if reduction.route.sample else max(self.m, self.n),
            history=_history(monitor.history, rhs),
        )

    def _empty(self, rhs: RightHandSide, method: str) -> Solution:
        exact = np.zeros_like(rhs.norms)
        return Solution(
            x=rhs.external(self.backend.zeros((self.n, len(exact)), rhs.B.dtype)),
            residual_norm=rhs.per_column(rhs.norms * rhs.unit * self.unit),
            backward_error=rhs.per_column(exact),
            cond=math.inf,
            rank=0,
            converged=True,
            iterations=0,
            method="direct" if method == "auto" else method,
            sketch_size=max(self.m, self.n),
            history=_history([exact], rhs),
        )


def _history(rows: list[Host], rhs: RightHandSide) -> Host:
    history = np.array(rows)
    return history[:, : rhs.shape[0]] if rhs.shape else history[:, 0]
