"""The methods that stop at the solution of the problem that was factored, which is where all the others start."""

import math

from sketchls._common import Array
from sketchls._solver.iteration import Monitor, Outcome, Problem, accept_as_it_is, conclude, conjugate_gradients, refine


def direct(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    """QR: what was factored is the whole problem."""
    return accept_as_it_is(problem.at(x), monitor)


def sketch_and_solve(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    """Minimise ‖S(b − Ax)‖ (Sarlós), and check on A that the residual is within twice the least."""
    point = monitor.note(problem.at(x))
    # ‖r⋆‖² = ‖r‖² − ‖r − r⋆‖², so ‖r‖ ≤ 2‖r⋆‖ if ‖r − r⋆‖² ≤ ¾‖r‖².
    excess = (1 + problem.M.distortion) * point.defect
    is_within_twice = excess <= math.sqrt(3 / 4) * point.r_norm
    is_sound = is_within_twice | point.is_forward_stable
    if not (is_sound.all() or problem.M.fidelity.is_sketched):
        # A factor of A itself was at hand, but not its Q, and there is no sketch to draw again.
        return refine(problem, point, monitor, conjugate_gradients)
    return conclude(point, monitor, is_sound)
