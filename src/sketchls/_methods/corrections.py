"""Running an inner solver for the correction that takes an iterate to the solution."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from sketchls._errors import UnluckySketch
from sketchls._methods.outcome import Watchdog
from sketchls._monitor import Monitor
from sketchls._problem import Point, Problem
from sketchls._typing import Array, Host


class Step(NamedTuple):
    """One iteration towards the y that solves MᴴAᴴAM·y = c."""

    y: Array
    defect: Array
    """‖c − MᴴAᴴAM·y‖, as the recurrence has it."""
    stretch: Array
    """‖AMp‖/‖p‖ for the latest direction p."""


Solver: TypeAlias = Callable[[Problem, Point], Iterator[Step]]

Goal: TypeAlias = Callable[[Host, Host], Host]
"""The defect that is small enough, given the norms of the iterate and of the correction."""


def correct(problem: Problem, start: Point, steps: Iterator[Step], goal: Goal, monitor: Monitor) -> Point:
    """Take steps from `start` until the goal is reached, and look afresh at the result."""
    M = problem.M
    watchdog = Watchdog(start.defect)
    x = start.x
    while not monitor.exhausted:
        step = next(steps)
        dx = M.apply(step.y)
        x = start.x + dx
        defect, stretch, x_norm, dx_norm = problem.backend.fetch(step.defect, step.stretch, M.norms(x), M.norms(dx))
        pending = ~(defect <= goal(x_norm, dx_norm))
        stuck = watchdog.stuck(defect) & pending
        if M.distortion and np.any(stuck | (pending & (stretch > 4 / (1 - M.distortion)))):
            raise UnluckySketch
        monitor.record(x, defect / problem.size(x_norm))
        if not pending.any() or stuck.any():
            break
    return start if x is start.x else problem.at(x)
