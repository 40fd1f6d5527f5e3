"""A system of normal equations with a given right-hand side, as wide problems and gradients need to solve."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchls._common import Array
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor import Preconditioner
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.point import FreshPoint
from sketchls._solver.iteration.problem import Iterate, Problem
from sketchls._solver.iteration.start import iterate_from


@dataclass(frozen=True, kw_only=True)
class _DualProblem(Problem):
    C: Array

    def at(self, x: Array) -> FreshPoint:
        G, misfit, squares = self.gradient(x)
        return self.point(x, G + self.C, misfit, squares)


def solve_dual(M: Preconditioner, C: Array, u: float, iterate: Iterate, monitor: Monitor, shift: float = 0.0) -> Array:
    """Return the X in M's range with (AᴴA + LᴴL)X = C, for M's own A and L. The caller refines it.

    `shift` adds a damping of shift²‖x‖² for unit columns to a diagonal L, unless that is negligible.
    """
    C = M.project(C)
    if shift > M.smallest:
        M = _damped(M, shift)
    problem = _DualProblem(M.A, None, M.penalty, np.zeros(C.shape[1]), u, M, C=C)
    start = M.apply(M.apply_adjoint(C))
    return iterate_from(start, problem, iterate, monitor).point.x


def _damped(M: Preconditioner, shift: float) -> Preconditioner:
    root = shift * M.scale
    if M.penalty is not None:
        root = M.backend.xp.hypot(root, M.penalty.root)
    return replace(
        M,
        penalty=Penalty(M.backend, root),
        R=M.shifted(shift),
        largest=math.hypot(M.largest, shift),
        smallest=math.hypot(M.smallest, shift),
    )
