"""Iterative sketching: x ← x + α·MMᴴAᴴ(b − Ax) + β·(x − x_previous).

Reference: Epperly, "Fast and forward stable randomized algorithms for linear least-squares problems". Its stopping
rule is ‖rᵢ₊₁ − rᵢ‖ ≤ u(‖A‖‖x‖ + 0.04κ‖r‖). We depart from it twice. The left side is measured through the sketch,
as ‖R(xᵢ₊₁ − xᵢ)‖, so no residual is stored. And an iteration that rounding has brought to rest just short of the
rule, or that drifts away from a start that was as good, also ends, provided that it is within Wedin's bound.
"""

import numpy as np

from sketchls._common import Array
from sketchls._solver.iteration import Monitor, Outcome, Problem, Watchdog, conclude, forward_level, no_worse

RHO = 0.04
"""The weight of the residual in the paper's stopping rule."""


def basic(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    return _iterate(problem, x, monitor, alpha=1.0, beta=0.0)


def with_damping(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    eps = problem.M.distortion
    return _iterate(problem, x, monitor, alpha=(1 - eps**2) ** 2 / (1 + eps**2), beta=0.0)


def with_momentum(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    eps = problem.M.distortion
    return _iterate(problem, x, monitor, alpha=(1 - eps**2) ** 2, beta=eps**2)


def _iterate(problem: Problem, x: Array, monitor: Monitor, alpha: float, beta: float) -> Outcome:
    backend = problem.backend
    start = monitor.note(problem.at(x))
    point = start
    best = start
    watchdog = Watchdog(point.defect, problem.M.fidelity)
    step = backend.xp.zeros_like(point.c)
    done = point.defect == 0
    while not (done.all() or monitor.exhausted):
        step = alpha * point.c + beta * step
        point = monitor.note(problem.at(point.x + problem.M.apply(step)))
        if point.defect.max() <= best.defect.max():
            best = point

        if monitor.tol is None:
            change = backend.to_host(backend.norms(step))
            done |= change <= forward_level(problem.M, problem.u, point.x_norm, point.r_norm, RHO)
        else:
            done |= point.bound <= monitor.tol
        watchdog.watch(point.defect)
        if np.any(watchdog.gives_up & ~point.is_forward_stable):
            break
        done |= watchdog.is_stuck & point.is_forward_stable

    last = no_worse(problem, start, point if done.all() else best)
    ran_out = monitor.exhausted and not done.all()
    return conclude(last, monitor, last.is_forward_stable, met=not ran_out)
