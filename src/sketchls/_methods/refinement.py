"""Iterative refinement, which turns a forward stable inner solver into a backward stable method.

Reference: Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be just as accurate and
stable as classical direct solvers". They fix the number of steps at two. Here the certificate decides, and a
step ends as soon as its recurrence predicts success, so one step often does.
"""

import numpy as np

from sketchls._methods.corrections import Solver, correct
from sketchls._methods.outcome import SLACK, Outcome, conclude
from sketchls._monitor import Monitor
from sketchls._problem import Point, Problem
from sketchls._typing import Array, Host


def refine(problem: Problem, x: Array, monitor: Monitor, solver: Solver) -> Outcome:
    M, u = problem.M, problem.u
    tol = 2 * u if monitor.tol is None else monitor.tol
    aim = u / 4 if monitor.tol is None else max(tol / 2, u / 8)
    rounding = problem.backend.roundoff(problem.backend.real)

    def goal(x_norm: Host, dx_norm: Host) -> Host:
        # Below the second level, the correction's own rounding hides any further gain.
        return np.maximum(aim * problem.size(x_norm), rounding * M.frobenius * dx_norm)

    point = best = problem.at(x)
    monitor.record(x, point.bound)
    if _within(point, min(tol, SLACK * u)):
        return Outcome(point, converged=True)
    setbacks = 0
    while not (_within(best, tol) or monitor.exhausted or setbacks == 2):
        previous = point
        if M.distortion == 0 and M.rounding < 1e-4:  # MᴴAᴴAM is the identity, near enough
            point = problem.at(point.x + M.apply(point.c))
            monitor.record(point.x, point.bound)
        else:
            point = correct(problem, point, solver(problem, point), goal, monitor)
        monitor.revise(point.backward_error)
        # While ‖x‖ shrinks, the backward error can rise on the way to the solution.
        shrinking = point.x_norm < previous.x_norm / 2
        gaining = shrinking | (point.backward_error < previous.backward_error / 2)
        setbacks += not np.any(gaining & (point.backward_error > tol))
        if shrinking.any() or point.backward_error.max() < best.backward_error.max():
            best = point
    return conclude(problem, best, monitor, best.backward_error <= SLACK * u, met=setbacks == 2 or _within(best, tol))


def _within(point: Point, tol: float) -> bool:
    return bool(point.bound.max() <= tol or point.backward_error.max() <= tol)
