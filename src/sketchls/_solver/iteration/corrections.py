"""Running an inner solver for the correction that takes an iterate to the solution."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from sketchls._common import Array, Host, UnluckySketch
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.outcome import Watchdog
from sketchls._solver.iteration.point import FreshPoint
from sketchls._solver.iteration.problem import Problem

_MOST_STRETCH = 4  # A sketch under which AM stretches a vector by this many times the expected factor is unlucky.
_NORM_DOUBT_POWER = 0.5  # However long its sum, the norm of a residual has this share of its digits right.


class Step(NamedTuple):
    """One iteration towards the y that solves MᴴAᴴAM·y = c."""

    y: Array
    defect: Array
    """‖c − MᴴAᴴAM·y‖, as the recurrence has it."""
    stretch: Array
    """‖AMp‖/‖p‖ for the latest direction p."""
    ends_pass: bool = True


class Correction(NamedTuple):
    """The last step that was taken, in terms of x."""

    x: Array
    dx: Array
    y: Array
    defect: Host
    x_norm: Host
    dx_norm: Host


InnerSolver: TypeAlias = Callable[[Problem, FreshPoint], Iterator[Step]]
Goal: TypeAlias = Callable[[Host, Host], Host]
"""The defect that is small enough, given the norms of the iterate and of the correction."""


def take_steps(
    problem: Problem, start: FreshPoint, steps: Iterator[Step], monitor: Monitor, goal: Goal
) -> Correction | None:
    """Return the correction once it meets the goal or the steps give out, or None if there was no whole step."""
    M = problem.M
    watchdog = Watchdog(start.defect, M.fidelity)
    correction = None
    for step in steps:
        dx = M.apply(step.y)
        x = start.x + dx
        defect, stretch, x_norm, dx_norm = problem.backend.fetch(step.defect, step.stretch, M.norms(x), M.norms(dx))
        if not np.isfinite(x_norm).all():
            break
        is_met = defect <= goal(x_norm, dx_norm)
        if not (is_met.all() or step.ends_pass):
            continue

        watchdog.watch(defect)
        is_stuck = watchdog.gives_up & ~is_met
        if M.fidelity.may_be_unlucky:
            is_stretched = ~is_met & (stretch > _MOST_STRETCH / (1 - M.distortion))
            if np.any(is_stuck | is_stretched):
                raise UnluckySketch
        correction = Correction(x, dx, step.y, defect, x_norm, dx_norm)
        monitor.record(x, defect / problem.size(x_norm))
        if is_met.all() or is_stuck.any() or monitor.exhausted:
            break
    return correction


def correct(problem: Problem, start: FreshPoint, steps: Iterator[Step], monitor: Monitor, goal: Goal) -> FreshPoint:
    """Return a fresh look at the corrected x, or at the earlier one wherever that is the better fit."""
    correction = take_steps(problem, start, steps, monitor, goal)
    if correction is None:
        return start
    return no_worse(problem, start, problem.at(correction.x))


def no_worse(problem: Problem, earlier: FreshPoint, later: FreshPoint) -> FreshPoint:
    """Return the later point, but with the earlier one's columns wherever a correction has spoilt the fit.

    The certificate cannot tell. Near κ = 1/u, x can drift along a direction that is nearly null. The residual then
    grows, while the backward error, which is relative to ‖x‖, falls.
    """
    is_sound = np.isfinite(later.defect + later.size)
    if problem.B is not None:
        doubt = problem.u * earlier.size + problem.u**_NORM_DOUBT_POWER * earlier.r_norm
        is_sound &= later.r_norm <= earlier.r_norm + doubt
    is_spoilt = ~is_sound & np.isfinite(earlier.defect)
    if not is_spoilt.any():
        return later
    return later.with_columns_of(earlier, is_spoilt)
