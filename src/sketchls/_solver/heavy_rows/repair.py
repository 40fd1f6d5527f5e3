"""Solving by levels, and judging whether that was the right thing to do."""

import numpy as np

from sketchls._solver.heavy_rows.levels import Levels
from sketchls._solver.iteration import SLACK, LeastNorm, Point

_DIRECT_ROUNDS = 2  # The first round leaves a residual of κu, which the second removes.


def is_repaired(point: Point) -> bool:
    """Return whether a solution by levels holds up. If the rows only seemed heavy, some of A has been lost."""
    return bool(point.backward_error.max() <= SLACK * point.u + point.M.fidelity.noise)


def least_norm_by_levels(problem: LeastNorm, levels: Levels) -> Point:
    """Return the solution of a wide problem, given the levels of its transpose."""
    backend = problem.backend
    M = problem.M
    # The part of b outside A's range adds nothing to x but its rounding.
    unreached = levels.unreached(problem.balanced_C)
    residual = problem.balanced_C - unreached
    z_on_host = np.zeros((1, 1))
    y = backend.xp.zeros_like(problem.C)
    for _ in range(_DIRECT_ROUNDS):
        step, slack = levels.least_norm(residual)
        z_on_host = z_on_host + step
        if M.penalty is not None and slack is not None:
            y = y + backend.from_host(slack) / M.penalty.root[:, None]
        z = M.A.storage.align(backend.from_host(z_on_host), problem.C.dtype)
        residual = problem.evaluate(z, y, unreached).residual
    return problem.primal_point(problem.evaluate(backend.rounded(z, problem.u), y, unreached))
