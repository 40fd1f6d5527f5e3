"""How a method ends: with a verdict on its last iterate, or by giving up on the sketch."""

from typing import NamedTuple

import numpy as np

from sketchls._common import Host, UnluckySketch
from sketchls._solver.factor import Fidelity
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.point import Point

_PATIENCE = 7  # Iterations in which to halve the defect. The slowest of the paper's settings takes about four.
_DIVERGENCE = 100  # A defect that has grown by this factor will not come back.


class Outcome(NamedTuple):
    point: Point
    converged: bool


def conclude(point: Point, monitor: Monitor, sound: Host, *, met: bool = True, redraw: bool = True) -> Outcome:
    """Return the verdict on a method's last iterate.

    `sound` says, for each column, whether it has the accuracy that the method promises, and `met` whether the
    method's own stopping rule was met. A caller's `tol` replaces both. When neither holds although iterations
    remain, the sketch is to blame, unless the method knows better and turns `redraw` off.
    """
    is_finite = bool(np.isfinite(point.bound).all())
    kept_promise = is_finite and bool(sound.all())
    reached_tol = monitor.tol is not None and bool((point.backward_error <= monitor.tol).all())
    fell_short = not (kept_promise or reached_tol or monitor.exhausted)
    if fell_short and redraw and point.M.fidelity.may_be_unlucky:
        raise UnluckySketch
    if monitor.tol is None:
        return Outcome(point, kept_promise and met)
    return Outcome(point, is_finite and reached_tol)


def accept_as_it_is(point: Point, monitor: Monitor) -> Outcome:
    """Return the verdict on an x that no iteration is to improve."""
    return conclude(monitor.note(point), monitor, sound=np.isfinite(point.defect))


class Watchdog:
    """Notices a defect that grows, or that no longer falls. Its answers are for each column of the latest iterate."""

    def __init__(self, defect: Host, fidelity: Fidelity) -> None:
        self._mark = defect
        self._waited = np.zeros(defect.shape, int)
        self._has_diverged = np.zeros(defect.shape, bool)
        self._bears_with_slowness = fidelity.is_given  # No better factor is to be had.

    def watch(self, defect: Host) -> None:
        halved = defect < self._mark / 2
        self._mark = np.where(halved, defect, self._mark)
        self._waited = np.where(halved, 0, self._waited + 1)
        self._has_diverged = ~(defect <= _DIVERGENCE * self._mark)  # A NaN counts too.

    @property
    def is_stuck(self) -> Host:
        """Whether the iteration has stalled or diverged."""
        return (self._waited >= _PATIENCE) | self._has_diverged

    @property
    def gives_up(self) -> Host:
        """Whether an iteration that is still far from its goal should end."""
        return self._has_diverged if self._bears_with_slowness else self.is_stuck
