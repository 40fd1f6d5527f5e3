"""A checked matrix with its weights and options. It picks a `System` for each solve, and has the fit reported.

The public functions and classes, the statistics and the gradients all stand on this.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from sketchls._common import Array, OutOfRange, Seed, cached, warn
from sketchls._distributions import Sketch
from sketchls._fit.fit import Fit, empty_fit
from sketchls._fit.intercept import equations_and_unknowns
from sketchls._fit.report import report
from sketchls._fit.system import System
from sketchls._fit.tall import TallSystem
from sketchls._fit.wide import WideSystem
from sketchls._inputs import Operand, RightHandSide, flag, fraction, given_sample, seed_of
from sketchls._matrices.penalty import Penalty
from sketchls._sketches import Distribution, GivenSample
from sketchls._solution import Solution
from sketchls._solver.iteration import Monitor
from sketchls._solver.methods import Method

_ADVISED_MULTIPLE = 4  # Of the rank. A smaller sketch distorts so much that the iterations are slow.


class Fitter:
    """Nothing is factored until it is needed. All work on its systems belongs inside `guarded`."""

    def __init__(
        self,
        operand: Operand,
        *,
        intercept: Any = False,
        weights: Any = None,
        rcond: Any = None,
        sketch: Any = None,
        rng: Seed = 0,
    ) -> None:
        self.operand = operand
        self.backend = operand.backend
        self._rcond = fraction(rcond, "rcond")
        self._seed = seed_of(rng)
        A = operand.matrix
        has_intercept = flag(intercept, "intercept")
        self._sketch = _checked_sketch(sketch, operand, has_intercept)

        self.weight_unit = 1.0
        """What the square roots of the weights were divided by."""
        if weights is not None:
            with self.backend.context():
                row_scale, self.weight_unit = operand.root_weights(weights)
                A = A.weighted(row_scale)
                if has_intercept:  # With no weight at all, the intercept is zero as x is.
                    has_intercept = A.shape[0] > 0 and bool(A.storage.beside(A.ones_column()).column_norms()[0] > 0)
        self.A = A
        """With its weights."""
        self.has_intercept = has_intercept
        self.shape = equations_and_unknowns(A.shape, has_intercept)
        self.is_empty = 0 in self.shape
        self.is_wide = self.shape[0] < self.shape[1]

    @cached
    def tall(self) -> TallSystem:
        """The system that treats the problem as tall, whatever its shape."""
        return TallSystem(self.A, self.has_intercept, self._sketch, self._seed, self._rcond)

    @cached
    def wide(self) -> WideSystem:
        """The system for fewer equations than unknowns."""
        sketch = self._sketch.conjugate() if isinstance(self._sketch, GivenSample) else self._sketch
        return WideSystem(self.A, self.has_intercept, sketch, self._seed, self._rcond)

    def system(self, penalty: Penalty | None = None) -> System:
        """Return the system that suits the shape. A ridge that is not one number adds n rows, which makes A tall."""
        if not self.is_wide or (penalty is not None and not penalty.uniform):
            return self.tall
        return self.wide

    def guarded(self) -> AbstractContextManager[None]:
        return guarded(self.operand)

    def penalty(self, ridge: Any) -> Penalty | None:
        return self.operand.penalty(ridge, self.weight_unit)

    def right_hand_side(self, b: Any, penalty: Penalty | None = None, name: str = "b") -> RightHandSide:
        """Return the checked b. A complex penalty makes it complex."""
        if penalty is None:
            return RightHandSide.of(b, self.operand, self.A, self.has_intercept, name=name)
        return RightHandSide.of(b, self.operand, self.A, self.has_intercept, penalty.root.dtype, name=name)

    def solve(
        self, b: Any, method: Method, ridge: Any, x0: Any, monitor: Monitor, *, warn_of_rank: bool = True
    ) -> tuple[Solution, Fit]:
        """Return the solution for the caller's own arguments, and the fit behind it."""
        with self.guarded():
            penalty = self.penalty(ridge)
            rhs = self.right_hand_side(b, penalty)
            self._check_given_sketch(method, penalty)
            start = None if x0 is None else rhs.internal(x0, "x0")
            if self.is_empty:
                fit = empty_fit(self.A, self.has_intercept, rhs, method, monitor)
            else:
                with monitor.running():
                    monitor.translate(rhs.external, self.backend.callers_context)
                    fit = self._fit(rhs, method, penalty, start, monitor)
                rhs.check_unchanged()
            return report(fit, rhs, monitor, self.weight_unit, warn_of_rank=warn_of_rank), fit

    def _fit(
        self, rhs: RightHandSide, method: Method, penalty: Penalty | None, x0: Array | None, monitor: Monitor
    ) -> Fit:
        if self.is_wide and penalty is not None and not penalty.uniform:
            fit = self.wide.fit_by_scaling(rhs, method, penalty, monitor)
            if fit is not None:
                return fit
        return self.system(penalty).fit(rhs, method, penalty, x0, monitor)

    def _check_given_sketch(self, method: Method, penalty: Penalty | None) -> None:
        """Refuse the two solves of a wide problem that would have no use for the caller's own S."""
        if not isinstance(self._sketch, GivenSample) or not method.uses_sketch or not self.is_wide:
            return
        name = self.operand.name
        if method.is_one_shot:
            raise ValueError(
                f"method={method.name!r} cannot use a sketch of a wide {name}. Choose a method that iterates."
            )
        if penalty is not None and not penalty.uniform:
            raise ValueError(f"A matrix cannot be the sketch of a wide {name} unless ridge is one number. Drop sketch.")

    def prepare(self, monitor: Monitor) -> None:
        """Factor A ahead of the solves."""
        if not self.is_empty:
            with self.guarded(), monitor.running():
                self.system().prepare(monitor)

    def reduce(self, b: Any) -> tuple[Array, Array]:
        """Return the R and z of `Factorization.reduce`."""
        backend = self.backend
        dtype = self.A.dtype
        n = self.shape[1]
        with self.guarded():
            rhs = self.right_hand_side(b)
            if self.is_empty:
                R = np.zeros((n, n))
                z = np.zeros((n, len(rhs.norms)))
            else:
                R, z = self.tall.triangle(rhs.B)
                R = R[-n:, -n:] * self.weight_unit  # Dropping the intercept's row and column centres the problem.
                z = z[-n:] * self.weight_unit
            if not backend.is_complex(dtype):
                R = R.real
            R = backend.cast(backend.from_host(R), dtype)
            z = backend.cast(backend.from_host(z), rhs.B.dtype)
            return self.operand.restore(R), rhs.external(z)

    def preconditioner(self) -> Array:
        """Return the M of `Factorization.preconditioner`."""
        backend = self.backend
        with self.guarded():
            M = np.zeros((min(self.A.shape), 0)) if self.is_empty else self.system().explicit_preconditioner()
            return self.operand.restore(backend.cast(backend.from_host(M / self.weight_unit), self.A.dtype))

    def certify(self, b: Any, x: Any) -> Any:
        """Return the backward error of an x from any solver."""
        with self.guarded():
            given = self.operand.small(x, "x")
            rhs = RightHandSide.of(b, self.operand, self.A, self.has_intercept, given.dtype)
            X = rhs.internal(given, "x")
            if self.is_empty:
                return rhs.per_column(np.zeros_like(rhs.norms))
            system = self.system()
            if isinstance(system, TallSystem):  # A poor x may err in any direction, so none is dropped.
                system = TallSystem(self.A, self.has_intercept, self._sketch, self._seed, rcond=0.0)
            errors = system.certify(rhs, X)
            if not np.isfinite(errors).all():
                raise ValueError("x is so large that its residual overflows. It solves no problem near this one.")
            return rhs.per_column(errors)


@contextmanager
def guarded(operand: Operand) -> Iterator[None]:
    """Set the device up for a solve, and say why if A proves to be out of range."""
    with operand.backend.context():
        try:
            yield
        except OutOfRange:
            operand.check_finite()
            raise ValueError(
                f"{operand.name} has a column too near the ends of the floating-point range to solve "
                "with. Scale its columns towards 1."
            ) from None


def _checked_sketch(sketch: Any, operand: Operand, has_intercept: bool) -> Distribution | None:
    if sketch is None:
        return None
    m, n = operand.shape
    checked: Distribution = sketch
    if not isinstance(sketch, Sketch):
        equations, unknowns = equations_and_unknowns((m, n), has_intercept)
        checked = given_sample(sketch, operand, length=m if equations >= unknowns else n)
    elif type(sketch).apply is not Sketch.apply:
        warn(
            f"{type(sketch).__name__} has its own apply, which the solver never calls. To solve with your own S, "
            "pass it as a matrix or a LinearOperator: sketch=S.",
            UserWarning,
        )
    rank = min(m, n + has_intercept)
    if checked.size is not None and checked.size < rank:
        raise ValueError(
            f"sketch has size={checked.size}, too few rows to preserve a rank of {rank}. "
            f"Pass a size of about {_ADVISED_MULTIPLE * rank} or more, or None to have it chosen."
        )
    return checked
