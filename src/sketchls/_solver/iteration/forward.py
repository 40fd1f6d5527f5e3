"""Refinement that brings x as near the true solution as Householder QR would, or nearer.

A backward error of u is all that Householder QR promises, but it does far better. Its roundings are many, small and
random, and so mostly average out over the m rows. A solver that stops at a backward error of u can be √m times as far
from the true x. So the corrections go on until what they leave is below the error that QR would have.

The last correction is not followed by a fresh residual if its own rounding is negligible. The certificate is then
carried to the new x: what the correction leaves of the defect, plus u for the rounding of x and of the gradient.
"""

import math

import numpy as np

from sketchls._common import Host
from sketchls._solver.iteration.corrections import Correction, InnerSolver, no_worse, take_steps
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.outcome import Outcome
from sketchls._solver.iteration.point import FreshPoint, Point
from sketchls._solver.iteration.problem import Problem
from sketchls._solver.iteration.refinement import refine

_SHARE_OF_QR = 0.5  # Of u‖x‖/√m and u‖r‖κ/√m. QR's own error is typically a few times this level.
_CARRIED = 0.25  # In units of u: the most that an unchecked correction may leave of the backward error.
_FREE_STEP = 0.1  # If the best step may leave more of the error than this, one of length 1 could do harm.
_LEAST_GAIN = 4  # A round that divides the defect by less than this has met the rounding error.
_PATIENCE = 2  # One such round may only mean that the inner solver had to change its way.


def refine_forward(problem: Problem, start: FreshPoint, monitor: Monitor, inner_solver: InnerSolver) -> Outcome:
    """Return the outcome of correcting x until it is both certified and near the true solution."""
    point = start
    patience = _PATIENCE
    while problem.seeks_truth and patience and not monitor.exhausted:
        levels = _Yardsticks(problem, point)
        if np.all(point.defect <= levels.forward(point.x_norm)):
            # QR's error scatters widely about that level. A step that takes no pass gets well below it.
            if outcome := correct_for_free(problem, point, monitor):
                return outcome
            break
        correction = take_steps(problem, point, inner_solver(problem, point), monitor, levels.goal)
        if correction is None:
            patience -= 1
            continue
        is_last = levels.is_near_enough(correction)
        if is_last and (carried := levels.carried(correction)):
            return Outcome(carried, converged=True)

        previous = point
        point = no_worse(problem, previous, problem.at(correction.x))
        monitor.revise(point.bound)
        if is_last:
            break
        if not np.any(point.defect < previous.defect / _LEAST_GAIN):
            patience -= 1
    return refine(problem, point, monitor, inner_solver)


def correct_for_free(problem: Problem, start: FreshPoint, monitor: Monitor) -> Outcome | None:
    """Return the outcome of the step x ← x + MMᴴAᴴr, if the certificate can be carried there. That takes no pass."""
    M = problem.M
    if not problem.seeks_truth or monitor.exhausted or M.contraction > _FREE_STEP:
        return None
    dx = M.apply(start.c)
    x = start.x + dx
    x_norm, dx_norm = problem.backend.fetch(M.norms(x), M.norms(dx))
    carried = _Yardsticks(problem, start).carried(
        Correction(x, dx, start.c, M.contraction * start.defect, x_norm, dx_norm)
    )
    if carried is None:
        return None
    return Outcome(monitor.note(carried), converged=True)


class _Yardsticks:
    """The levels against which a correction of one point is measured. All are defects, for each column."""

    def __init__(self, problem: Problem, start: FreshPoint) -> None:
        self._problem = problem
        self._start = start
        self._M = problem.M
        self._pass_u = problem.backend.roundoff(problem.A.dtype)  # A product may be no more precise than the data.

    def forward(self, x_norm: Host) -> Host:
        """Return the defect at which x is nearer the true solution than QR's, or is off by less than its rounding."""
        M = self._M
        u = self._problem.u
        # A sketch leaves an error that is spread over all directions. Other factors leave it in the weakest.
        directions = M.width if M.fidelity.is_sketched else 1
        averaging = math.sqrt(directions / self._problem.A.shape[0])
        like_QR = _SHARE_OF_QR * u * averaging * (x_norm + self._start.r_norm / M.smallest)
        least_stretch = M.smallest * M.host_scale.min() / M.host_scale.max()
        below_rounding = u / 2 * least_stretch * x_norm
        return np.asarray(np.maximum(like_QR, below_rounding))

    def own_rounding(self, dx_norm: Host) -> Host:
        """Return the error that the correction's products make, which no recurrence can see."""
        return self._pass_u * (self._M.frobenius * dx_norm + self._start.defect / self._M.smallest)

    def goal(self, x_norm: Host, dx_norm: Host) -> Host:
        forward = self.forward(x_norm)
        backward = _CARRIED * self._problem.u * self._problem.size(x_norm)
        own_rounding = self.own_rounding(dx_norm)
        # If another round must follow, this one need not go below what a fresh residual of the rounded x would show.
        aim = np.where(own_rounding <= forward, np.minimum(forward, backward), backward)
        return np.maximum(aim, np.minimum(own_rounding, self._start.defect / (2 * _LEAST_GAIN)))

    def is_near_enough(self, correction: Correction) -> bool:
        error = np.maximum(correction.defect, self.own_rounding(correction.dx_norm))
        return bool((error <= self.forward(correction.x_norm)).all())

    def carried(self, correction: Correction) -> Point | None:
        """Return the corrected point, if all that a solution reports about it is known without another pass."""
        problem = self._problem
        if problem.A.storage.opaque:  # Only a fresh residual shows how precise the caller's own products are.
            return None
        size = problem.size(correction.x_norm)
        rounding = problem.u * size
        error = np.maximum(correction.defect, self.own_rounding(correction.dx_norm))
        if not (error <= _CARRIED * rounding).all():
            return None
        r_norm, misfit = self._residual_norms(correction)
        # The squares of those norms are uncertain by error·defect, which matters if the residual has all but vanished.
        if not (error * self._start.defect <= rounding * (misfit + rounding)).all():
            return None
        x = problem.backend.rounded(correction.x, problem.u)
        return Point(x, error + rounding, correction.x_norm, r_norm, misfit, size, self._M, problem.u)

    def _residual_norms(self, correction: Correction) -> tuple[Host, Host]:
        """Return ‖r‖ at the corrected x, with and without the penalty's part."""
        backend = self._problem.backend
        xp = backend.xp
        start = self._start
        penalty = self._problem.penalty
        # ‖r‖² falls by 2cᴴy − yᴴHy, and Hy = c.
        fall = xp.real(xp.sum(backend.conj(start.c) * correction.y, axis=0))
        if penalty is None:
            r_norm = np.sqrt(abs(start.r_norm**2 - backend.to_host(fall)))
            return r_norm, r_norm
        # ‖Lx‖² rises by Re (L·dx)ᴴL(x + x_new).
        terms = backend.conj(penalty.apply(correction.dx)) * penalty.apply(start.x + correction.x)
        fall, rise = backend.fetch(fall, xp.real(xp.sum(terms, axis=0)))
        return np.sqrt(abs(start.r_norm**2 - fall)), np.sqrt(abs(start.misfit**2 - fall - rise))
