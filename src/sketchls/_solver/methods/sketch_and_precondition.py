"""Sketch-and-precondition: one run of LSQR on AM (Rokhlin and Tygert; Avron, Maymounkov and Toledo)."""

import numpy as np

from sketchls._common import Array, Host
from sketchls._solver.iteration import Monitor, Outcome, Problem, conclude, correct, forward_level, lsqr
from sketchls._solver.methods.iterative_sketching import RHO

_MARGIN = 16  # Iterative sketching's rule is on the last change, which is well above the error that is left.
_FINEST_AIM = 1e-3  # In units of u. However small `tol` is, LSQR's recurrence says nothing below this.


def sketch_and_precondition(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    """Stops where iterative sketching does. It is unstable from a poor start, and then reports no convergence."""
    point = monitor.note(problem.at(x))
    # ‖r⋆‖² = ‖r‖² − ‖r − r⋆‖², so this is a lower bound on ‖r⋆‖, however far off the start is.
    excess = (1 + problem.M.distortion) * point.defect
    least_residual = np.sqrt(np.maximum(point.r_norm**2 - excess**2, 0))

    def goal(x_norm: Host, dx_norm: Host) -> Host:
        if monitor.tol is None:
            return forward_level(problem.M, problem.u, x_norm, least_residual, RHO) / _MARGIN
        return max(monitor.tol / 2, _FINEST_AIM * problem.u) * problem.size(x_norm)

    if not monitor.exhausted:
        point = correct(problem, point, lsqr(problem, point), monitor, goal)
    return conclude(point, monitor, point.is_forward_stable, redraw=False)
