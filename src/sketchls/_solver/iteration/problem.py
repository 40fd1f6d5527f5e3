"""The problem as a method sees it: the passes that it may make."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, Host, Tall
from sketchls._matrices import Matrix, unhosted
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor import Preconditioner
from sketchls._solver.iteration.certificate import problem_size
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.outcome import Outcome
from sketchls._solver.iteration.point import FreshPoint

_DOUBLE_ROUNDOFF = 2.0**-53  # For a less precise x, sums in double precision are as good as exact.
_MOST_PASS_ERROR = 0.01  # Rounding a direction to the precision of a pass changes its image by κu. More would stall.

Iterate: TypeAlias = Callable[["Problem", Array, Monitor], Outcome]
"""Improves a starting x. It raises `UnluckySketch` if the preconditioner is not up to that."""


@dataclass(frozen=True)
class Problem:
    """Minimise ‖B − AX‖² + ‖LX‖², column by column. Methods treat [A; L] as the matrix."""

    A: Matrix
    B: Tall | None
    """None in a system of normal equations, which has no residual."""
    penalty: Penalty | None
    b_norm: Host
    u: float
    """The unit roundoff of the result, which may be less precise than the arithmetic."""
    M: Preconditioner
    seeks_truth: bool = False
    """Whether x is to come as near the true solution as QR's, and not only to have a small backward error."""

    @property
    def backend(self) -> Backend:
        return self.A.backend

    def seeking_truth(self, monitor: Monitor) -> Self:
        """Return the problem with that aim, unless a `tol` stops sooner or the answer is refined from outside."""
        return replace(self, seeks_truth=self.B is not None and monitor.tol is None)

    def size(self, x_norm: Host) -> Host:
        return problem_size(self.M, x_norm, self.b_norm)

    def relaxed_passes(self, Y: Array | None) -> AbstractContextManager[Any]:
        """Return a context in which A's device may make the passes in the precision of x, if that is safe.

        MY solves the reduced problem. Y is None if the factor was made for another b.
        """
        M = self.M
        A = unhosted(self.A)
        if self.u <= A.backend.roundoff(A.backend.real) or A.storage.in_chunks:
            return nullcontext()
        if M.cond * self.u > _MOST_PASS_ERROR or self._may_be_crushed_by_penalty(Y):
            return nullcontext()
        return A.backend.relaxed_passes(self.u, M.host_scale, A.row_scale)

    def _may_be_crushed_by_penalty(self, Y: Array | None) -> bool:
        """Return whether a penalty may leave so little of x that its gradient underflows in single precision."""
        if self.penalty is None:
            return False
        if Y is None:
            return True
        fit = self.backend.to_host(self.backend.norms(Y))
        return bool(np.any(fit < self.u * self.b_norm))

    # Passes

    def at(self, x: Array) -> FreshPoint:
        """Return x with its fresh residual. One pass."""
        x = self.backend.rounded(x, self.u)  # What is certified must be what is returned.
        gradient = self.A.exact_gradient if self._needs_exact_sums else self.A.gradient
        return self.point(x, *self.with_penalty(x, None, *gradient(x, self.B)))

    @property
    def _needs_exact_sums(self) -> bool:
        """Whether the rounding in an ordinary gradient, which moves x by about κ²u/√m, is more than x's own."""
        if not self.seeks_truth or self.u > _DOUBLE_ROUNDOFF:
            return False
        return self.M.cond > self.M.smallest * math.sqrt(self.A.shape[0])

    def normal(self, p: Array) -> tuple[Array, Array]:
        """Return MᴴAᴴAMp and ‖AMp‖². One pass."""
        G, _, squares = self.gradient(-self.M.apply(p))
        return self.M.apply_adjoint(G), squares

    def gradient(self, x: Array, B: Tall | None = None, below: Array | None = None) -> tuple[Array, Array, Array]:
        """Return [A; L]ᴴr for r = [B; below] − [A; L]x, and ‖r‖² without and with the penalty's part. One pass.

        None stands for zero.
        """
        return self.with_penalty(x, below, *self.A.gradient(x, B))

    # From the results of a pass

    def with_penalty(self, x: Array, below: Array | None, G: Array, misfit: Array) -> tuple[Array, Array, Array]:
        """Return what `gradient` does, given Aᴴr and ‖r‖² for A's own rows."""
        if self.penalty is None:
            return G, misfit, misfit
        r = self.penalty.residual(x, below)
        return G + self.penalty.apply_adjoint(r), misfit, misfit + self.backend.squares(r)

    def point(self, x: Array, G: Array, misfit: Array, squares: Array) -> FreshPoint:
        """Return the point, given the gradient, and ‖r‖² without and with the penalty's part."""
        backend = self.backend
        M = self.M
        c = M.apply_adjoint(G)
        all_squares = backend.fetch(backend.squares(c), backend.squares(x * M.scale[:, None]), squares, misfit)
        defect, x_norm, r_norm, misfit = np.sqrt(all_squares)
        return FreshPoint(x, defect, x_norm, r_norm, misfit, self.size(x_norm), M, self.u, G, c)
