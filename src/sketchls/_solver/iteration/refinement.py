"""Iterative refinement, which turns a forward stable inner solver into a backward stable method.

Reference: Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be just as accurate and
stable as classical direct solvers" (2024). They fix the number of steps at two. Here the certificate decides,
and a step ends as soon as its recurrence predicts success, so one step often does.
"""

import numpy as np

from sketchls._common import Host
from sketchls._common.acceptance import GOAL, SLACK
from sketchls._solver.iteration.corrections import InnerSolver, correct
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.outcome import Outcome, conclude
from sketchls._solver.iteration.point import FreshPoint, Point
from sketchls._solver.iteration.problem import Problem

_AIM = 0.25  # In units of u. It is far enough below the goal that the fresh residual seldom disappoints.
_FINEST_AIM = 0.125  # However small `tol` is, no backward error responds to a defect below this many u.


def refine(problem: Problem, start: FreshPoint, monitor: Monitor, inner_solver: InnerSolver) -> Outcome:
    """Return the outcome of correcting x, from one fresh residual after another, until it is certified."""
    progress = Progress(start, monitor)
    if progress.finished:
        return progress.outcome()
    aim = _AIM * problem.u if monitor.tol is None else max(monitor.tol / 2, _FINEST_AIM * problem.u)
    rounding = problem.backend.roundoff(problem.backend.real) * problem.M.frobenius

    def goal(x_norm: Host, dx_norm: Host) -> Host:
        # Below the second level, the correction's own rounding hides any further gain.
        return np.maximum(aim * problem.size(x_norm), rounding * dx_norm)

    point = start
    gave_out = False
    while not progress.finished:
        corrected = correct(problem, point, inner_solver(problem, point), monitor, goal)
        # An inner solver that gives out at once takes another way the next time, but it has only the one.
        if corrected is not point or gave_out:
            progress.accept(corrected)
        gave_out = corrected is point
        point = corrected
    return progress.outcome()


class Progress:
    """Keeps the best of a series of points, and says when to stop."""

    def __init__(self, start: Point, monitor: Monitor, patience: int = 2) -> None:
        """`patience` is how many steps may fail to halve the backward error."""
        self.tol = GOAL * start.u if monitor.tol is None else monitor.tol
        self._monitor = monitor
        self._patience = patience
        self._latest = start
        self._best = start

    @property
    def finished(self) -> bool:
        return self._settled or self._monitor.exhausted

    @property
    def _settled(self) -> bool:
        if not self._patience or self._best.bound.max() <= self.tol:
            return True
        return bool(self._best.backward_error.max() <= self.tol)

    def accept(self, point: Point) -> None:
        previous = self._latest
        self._latest = point
        self._monitor.revise(point.backward_error)
        # While ‖x‖ shrinks, the backward error can rise on the way to the solution.
        is_shrinking = point.x_norm < previous.x_norm / 2
        is_gaining = is_shrinking | (point.backward_error < previous.backward_error / 2)
        if not np.any(is_gaining & (point.backward_error > self.tol)):
            self._patience -= 1
        if is_shrinking.any() or point.backward_error.max() <= self._best.backward_error.max():
            self._best = point

    def outcome(self, *, redraw: bool = True) -> Outcome:
        sound = self._best.backward_error <= SLACK * self._best.u
        return conclude(self._best, self._monitor, sound, met=self._settled, redraw=redraw)
