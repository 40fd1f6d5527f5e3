"""The problem as a method sees it."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, DType, Host, Tall
from sketchls._factor import (
    Grading,
    GramMatrix,
    LevelledPreconditioner,
    Penalty,
    Preconditioner,
    Reduction,
    Solved,
    find_heavy_rows,
)
from sketchls._iteration.certificate import problem_size
from sketchls._iteration.monitor import Monitor
from sketchls._iteration.outcome import SLACK, Outcome, accept_as_it_is
from sketchls._iteration.point import FreshPoint, Point
from sketchls._iteration.warm_start import usable_start
from sketchls._matrices import Matrix, unhosted

_SKETCH_ROUNDS = 3  # Rounds on a sketch are cheap, and three bring the error down to that of its own QR.
_FAR_OFF = 8  # A start this many times the solution leaves rounding that is worth another round.
_DOUBLE_ROUNDOFF = 2.0**-53  # For a less precise x, sums in double precision are as good as exact.
_MOST_PASS_ERROR = 0.01  # Rounding a direction to the precision of a pass changes its image by κu. More would stall.

Iterate: TypeAlias = Callable[["Problem", Array, Monitor], Outcome]
"""Improves a starting x. It raises `UnluckySketch` if the preconditioner is not up to that."""


class Residual(NamedTuple):
    """A vector as long as the stacked matrix [A; L] is tall. None stands for zero."""

    data: Tall | None
    penalty: Array | None


@dataclass(frozen=True)
class Problem:
    """Minimise ‖B − AX‖² + ‖LX‖², column by column. Methods treat [A; L] as the matrix."""

    is_least_squares: ClassVar[bool] = True
    """False for a system of normal equations, which has no B and so no residual."""

    A: Matrix
    B: Tall | None
    penalty: Penalty | None
    b_norm: Host
    u: float
    """The unit roundoff of the result, which may be less precise than the arithmetic."""
    preconditioner: Preconditioner | None = None
    """The solver supplies it, before any method sees the problem."""
    reduction: Reduction | None = None
    """What the preconditioner was made from, if that was a reduction of this very B."""
    seeks_truth: bool = False
    """Whether x is to come as near the true solution as QR's, and not only to have a small backward error."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    @property
    def M(self) -> Preconditioner:
        assert self.preconditioner is not None
        return self.preconditioner

    @property
    def dtype(self) -> DType:
        return self.A.working if self.B is None else self.B.dtype

    def preconditioned(self, M: Preconditioner, reduction: Reduction | None = None) -> Self:
        return replace(self, preconditioner=M, reduction=reduction)

    def seeking_truth(self, monitor: Monitor) -> Self:
        """Return the problem with that aim, unless a `tol` stops sooner or the answer is refined from outside."""
        return replace(self, seeks_truth=self.is_least_squares and monitor.tol is None)

    # What a route asks of a problem

    def solve(self, iterate: Iterate, x0: Array | None, monitor: Monitor) -> Outcome:
        """Return what `iterate` makes of x0, or of the factor's own solution if there is no usable x0."""
        M = self.M
        start = usable_start(M, x0, self.b_norm, self.u)
        if start is None:
            start = self.start()
        if not M.width:
            return accept_as_it_is(self.at(start), monitor)
        outcome = iterate(self, start, monitor)
        # A start that was far off leaves its rounding in the directions that M does not reach.
        while M.basis is not None and not monitor.exhausted and self._was_far_off(start, outcome.point):
            start = M.confine(outcome.point.x)
            outcome = iterate(self, start, monitor)
        return outcome

    def relaxed_passes(self, x0: Array | None) -> AbstractContextManager[Any]:
        """Return a context in which A's device may make the passes in the precision of x, if that is safe."""
        M = self.M
        A = unhosted(self.A)
        if self.u <= A.backend.roundoff(A.backend.real) or A.in_chunks or not self.is_least_squares:
            return nullcontext()
        # The range of single precision is narrow, and a caller's start may be of any size.
        if x0 is not None or M.cond * self.u > _MOST_PASS_ERROR or self._is_crushed_by_penalty():
            return nullcontext()
        return A.backend.relaxed_passes(self.u, M.host_scale, A.row_scale)

    def _is_crushed_by_penalty(self) -> bool:
        """Return whether a penalty may leave so little of x that its gradient underflows in single precision."""
        if self.penalty is None:
            return False
        if self.reduction is None:  # The factor was made for another b, and cannot tell.
            return True
        fit = self.backend.to_host(self.backend.norms(self.M.rhs))
        return bool(np.any(fit < self.u * self.b_norm))

    def solve_directly(self, M: LevelledPreconditioner) -> Point:
        """Return the solution by a factor that needs no iteration."""
        return self.at(M.least_squares(self.B) if self.reduction is None else M.source_solution())

    def heavy_rows(self, point: Point, rcond: float | None) -> Grading | None:
        """Return how to measure the rows, if heavy ones have spoilt this solution."""
        return find_heavy_rows(point.M, self.u, rcond, Solved(self.B, self.b_norm, point.x, point.size))

    def backward_error_of(self, x: Array) -> Host:
        """Return the backward error of an x from any solver. One pass."""
        return self.at(x).backward_error

    def start(self) -> Array:
        """Return the solution of the problem that was factored."""
        M = self.M
        if self.reduction is not None:
            return M.source_solution()
        # Q is not kept, so the seminormal equations stand in for it. Each round shrinks the error by about κu.
        reduced = replace(self, A=M.source.matrix, B=M.source.sketch_of(self.B), seeks_truth=False)
        x = self.backend.zeros((self.A.shape[1], len(self.b_norm)), self.dtype)
        for _ in range(_SKETCH_ROUNDS if M.fidelity.is_sketched else 1):
            point = reduced.at(x)
            x = point.x + M.apply(point.c)
        return x

    def _was_far_off(self, start: Array, end: Point) -> bool:
        shrank = self.backend.to_host(self.M.norms(start)) > _FAR_OFF * end.x_norm
        is_nonzero = self.M.frobenius * end.x_norm > self.u * end.size
        return bool((shrank & is_nonzero).any())

    # Levels of error

    def size(self, x_norm: Host) -> Host:
        return problem_size(self.M, x_norm, self.b_norm)

    def forward_level(self, x_norm: Host, r_norm: Host, rho: float = 1.0) -> Host:
        """Return u(‖A‖‖x‖ + ρκ‖r‖). For ρ = 1, that is Wedin's bound on ‖r − r⋆‖ for a backward stable solver."""
        return self.u * (self.M.largest * x_norm + rho * self.M.cond * r_norm)

    def is_forward_stable(self, point: Point) -> Host:
        """Return whether each column is as near the solution as a forward stable method has to be."""
        # As κu nears 1, Wedin's bound comes to allow anything, divergence included. So it may allow at most ‖r‖/4.
        rho = min(1.0, 0.25 / (SLACK * self.u * self.M.cond))
        return point.defect <= SLACK * self.forward_level(point.x_norm, point.r_norm, rho)

    # Passes

    def at(self, x: Array) -> FreshPoint:
        """Return x with its fresh residual. One pass."""
        x = self.backend.rounded(x, self.u)  # What is certified must be what is returned.
        gradient = self.A.exact_gradient if self._needs_exact_sums else self.A.gradient
        return self._point(x, *self._with_penalty(x, None, *gradient(x, self.B)))

    @property
    def _needs_exact_sums(self) -> bool:
        """Whether the rounding in an ordinary gradient, which moves x by about κ²u/√m, is more than x's own."""
        if not self.seeks_truth or self.u > _DOUBLE_ROUNDOFF:
            return False
        return self.M.cond > self.M.smallest * math.sqrt(self.A.shape[0])

    def at_by_sums(self, x: Array, sums: GramMatrix) -> FreshPoint:
        """Return the same from AᴴA, AᴴB and ‖B‖, with no pass. The sums must be far more precise than x."""
        backend = self.backend
        xp = backend.xp
        x = backend.rounded(x, self.u)
        G = sums.H - sums.G @ x
        # ‖b − Ax‖² = ‖b‖² − xᴴAᴴb − xᴴAᴴ(b − Ax)
        explained = xp.real(xp.sum(backend.conj(x) * (sums.H + G), axis=0))
        misfit = xp.abs(backend.from_host(self.b_norm**2) - explained)
        return self._point(x, *self._with_penalty(x, None, G, misfit))

    def normal(self, p: Array) -> tuple[Array, Array]:
        """Return MᴴAᴴAMp and ‖AMp‖². One pass."""
        G, _, squares = self._gradient(-self.M.apply(p), Residual(None, None))
        return self.M.apply_adjoint(G), squares

    def squared(self, X: Array) -> Array:
        """Return AᴴAX. One pass."""
        return self._gradient(-X, Residual(None, None))[0]

    def subtract(self, r: Residual, x: Array, keep: Array | None = None) -> Residual:
        """Return r·keep − Ax. One pass."""
        data, below = r
        if keep is not None and data is not None:
            data = self.A.times(data, keep)
        if keep is not None and below is not None:
            below = below * keep
        return Residual(self.A.residual(x, data), self._penalty_residual(x, below))

    def correlate(self, r: Residual) -> tuple[Array, Array]:
        """Return MᴴAᴴr and ‖r‖. One pass."""
        origin = self.backend.zeros((self.A.shape[1], len(self.b_norm)), self.M.R.dtype)
        G, _, squares = self._gradient(origin, r)
        return self.M.apply_adjoint(G), self.backend.xp.sqrt(squares)

    def explicit(self) -> Self:
        """Return the problem whose matrix is AM, formed by triangular solves, and whose M is the identity."""
        backend = self.backend
        M = self.M
        dtype = M.R.dtype
        on_device = unhosted(self.A)
        on_device.backend.require_memory(
            2 * self.A.local_rows * M.width * backend.itemsize(dtype),
            "Forming the preconditioned matrix",
            'method="spir" is as accurate and forms nothing as large as A.',
        )
        M_on_device = replace(
            M,
            source=replace(M.source, A=on_device),
            R=self._beside_A(M.R),
            scale=self._beside_A(M.scale),
            basis=None if M.basis is None else self._beside_A(M.basis),
        )
        AM = self.A.beside(self.A.map_rows(lambda block: _rows_times(M_on_device, block.dense())))
        LM = None
        if self.penalty is not None:
            LM = Penalty(backend, _rows_times(M, self.penalty.dense(dtype)))
        ones = backend.from_host(np.ones(M.width))
        identity = replace(M, R=backend.eye(M.width, dtype), scale=ones, basis=None, largest=1.0, smallest=1.0)
        return replace(self, A=AM, penalty=LM, preconditioner=identity)

    def _point(self, x: Array, G: Array, misfit: Array, squares: Array) -> FreshPoint:
        """Return the point, given the gradient, and ‖r‖² without and with the penalty's part."""
        backend = self.backend
        M = self.M
        c = M.apply_adjoint(G)
        all_squares = backend.fetch(backend.squares(c), backend.squares(x * M.scale[:, None]), squares, misfit)
        defect, x_norm, r_norm, misfit = np.sqrt(all_squares)
        return FreshPoint(x, defect, x_norm, r_norm, misfit, self.size(x_norm), M, self.u, G, c)

    def _gradient(self, x: Array, b: Residual) -> tuple[Array, Array, Array]:
        """Return [A; L]ᴴr for r = b − [A; L]x, and ‖r‖² without and with the penalty's part."""
        return self._with_penalty(x, b.penalty, *self.A.gradient(x, b.data))

    def _with_penalty(self, x: Array, below: Array | None, G: Array, misfit: Array) -> tuple[Array, Array, Array]:
        if self.penalty is None:
            return G, misfit, misfit
        r = self._penalty_residual(x, below)
        return G + self.penalty.apply_adjoint(r), misfit, misfit + self.backend.squares(r)

    def _penalty_residual(self, x: Array, below: Array | None) -> Array | None:
        if self.penalty is None:
            return None
        if below is None:
            return -self.penalty.apply(x)
        return below - self.penalty.apply(x)

    def _beside_A(self, x: Array) -> Array:
        """Return a small array on the device that holds A and the tall arrays."""
        on_device = unhosted(self.A)
        return x if on_device is self.A else on_device.backend.from_host(x)


def _rows_times(M: Preconditioner, rows: Array) -> Array:
    backend = M.backend
    return backend.adjoint(M.apply_adjoint(backend.adjoint(backend.cast(rows, M.R.dtype))))
