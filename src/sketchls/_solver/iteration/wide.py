"""Wide problems, through their dual on the tall matrix T = Aᵀ.

The solution of least norm is x = conj(Ty), where (TᴴT + λI)y = conj(b). Any method can solve that system, but
forming Ty leaves a residual of about κu. So x is corrected, from its own residual, until that is as small as QR's.

A residual of relative size ρ is σρ along a singular value σ, and so only rounding noise where σ < u/ρ. Correcting
for that noise would take so large a y that the residual stalled at κ²u². Each correction is therefore damped by
a shift of u/ρ, which makes the next residual about ρ².
"""

from dataclasses import dataclass, replace

from sketchls._backends import Backend
from sketchls._common import Array, Host, Tall, cached, power_of_two
from sketchls._common.acceptance import GOAL
from sketchls._solver.factor import Preconditioner
from sketchls._solver.iteration.certificate import problem_size
from sketchls._solver.iteration.dual import solve_dual
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.outcome import Outcome
from sketchls._solver.iteration.point import Point
from sketchls._solver.iteration.problem import Iterate
from sketchls._solver.iteration.refinement import Progress

_TOL_MARGIN = 8  # A correction is solved this much more accurately than would just be enough.
_PATIENCE = 3  # Near κ = 1/u the first corrections can be slow, and the later ones quick all the same.


@dataclass(frozen=True)
class WidePoint(Point):
    """Its `x` is z = conj(x), which is as tall as T. Its backward error is Rigal and Gaches's, with unit rows."""

    y: Array
    residual: Array
    """conj(b) − Tᴴz − λy, for the part of b that A can reach."""
    C: Array
    """conj(b)."""
    unit: Host
    """What b was divided by, for `y`, `residual` and `C`."""


@dataclass(frozen=True)
class LeastNorm:
    """Minimise ‖b − Ax‖² + λ‖x‖², and then ‖x‖. M is the preconditioner for T and λ, and `C` holds conj(b)."""

    M: Preconditioner
    C: Array
    u: float
    """The unit roundoff of the result."""

    @property
    def backend(self) -> Backend:
        return self.M.backend

    def minimise(self, iterate: Iterate, monitor: Monitor, start: Array | None = None) -> Outcome:
        """Return the outcome of correcting x, with `iterate` as the solver of each dual system.

        Given a `start`, x is the solution nearest to that.
        """
        M = self.M
        origin = self.backend.xp.zeros_like(self.C)
        z = None if start is None else self._balanced(start)
        residual = self.balanced_C if z is None else self.evaluate(z, origin).residual
        point = self._corrected(z, origin, residual, 0.0, iterate, monitor, monitor.tol)
        monitor.revise(point.backward_error)
        progress = Progress(point, monitor, patience=_PATIENCE)
        while not progress.finished:
            error = float(point.backward_error.max())
            shift = self.u / error / 2
            # A correction needs only the digits that x lacks.
            tol = progress.tol * max(shift, M.smallest) / (_TOL_MARGIN * error * M.largest)
            inner_tol = tol if tol > GOAL * self.u else None
            point = self._corrected(point.x, point.y, point.residual, shift, iterate, monitor, inner_tol)
            progress.accept(point)
        best, converged = progress.outcome(redraw=False)
        return Outcome(self.primal_point(best), converged)

    def backward_error_of(self, x: Array) -> Host:
        return self.evaluate(self._rounded(self._balanced(x)), self.backend.xp.zeros_like(self.C)).backward_error

    def recertified(self, point: Point) -> Point:
        """Return the `primal_point` that another M has given, as this one sees it. One pass."""
        assert isinstance(point, WidePoint)
        backend = self.backend
        y = point.y * backend.from_host(point.unit / self._unit)
        return self.primal_point(self.evaluate(self._balanced(point.x), y))

    @cached
    def _unit(self) -> Host:
        """What b is divided by, to have the size of A's rows. y goes as the inverse square of A, and could overflow."""
        backend = self.backend
        return power_of_two(backend.to_host(backend.safe_norms(self.C / self.M.scale[:, None])))

    @cached
    def balanced_C(self) -> Array:
        return self.C / self.backend.from_host(self._unit)

    def _corrected(
        self, z: Tall | None, y: Array, C: Array, shift: float, iterate: Iterate, monitor: Monitor, tol: float | None
    ) -> WidePoint:
        """Return the point at z + T·dy, where dy solves the dual system for C, damped by the shift."""
        T = self.M.A
        inner_monitor = monitor.nested(tol, lambda dy: self._primal(T.residual(-dy, z)))
        dy = solve_dual(self.M, C, self.u, iterate, inner_monitor, shift)
        return self.evaluate(self._rounded(T.residual(-dy, z)), y + dy)

    def _rounded(self, z: Tall) -> Tall:
        return self.backend.rounded(z, self.u)

    def _balanced(self, x: Array) -> Tall:
        backend = self.backend
        return self.M.A.storage.align(backend.conj(x) / backend.from_host(self._unit), self.C.dtype)

    def _primal(self, z: Tall) -> Array:
        return self.backend.conj(self.M.A.storage.gather(z)) * self.backend.from_host(self._unit)

    def primal_point(self, point: Point) -> Point:
        return replace(point, x=self._primal(point.x), misfit=point.misfit * self._unit)

    def evaluate(self, z: Tall, y: Array, unreached: Array = 0) -> WidePoint:
        """Return the point. What is `unreached` counts in the misfit, but is not an error. One pass."""
        backend = self.backend
        xp = backend.xp
        M = self.M
        product, squares = self.M.A.gradient(xp.zeros_like(y), z)
        misfit = self.balanced_C - product
        residual = misfit - unreached
        if M.penalty is not None:
            slack = M.penalty.apply(y)
            residual = residual - M.penalty.apply_adjoint(slack)
            squares = squares + backend.squares(slack)
        defect, x_norm, b_norm, misfit = backend.fetch(
            backend.norms(M.restrict(residual)),
            xp.sqrt(squares),
            backend.norms(self.balanced_C / M.scale[:, None]),
            backend.safe_norms(misfit),
        )
        size = problem_size(M, x_norm, b_norm)
        return WidePoint(z, defect, x_norm, misfit, misfit, size, M, self.u, y, residual, self.balanced_C, self._unit)
