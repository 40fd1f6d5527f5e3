"""The conjugate gradient method, on the preconditioned normal equations."""

from collections.abc import Iterator
from typing import NamedTuple

from sketchls._common import Array
from sketchls._solver.iteration.corrections import Step
from sketchls._solver.iteration.point import FreshPoint
from sketchls._solver.iteration.problem import Problem

_GAIN_MARGIN = 3  # A step may leave this many times the share of the error that any before it left.
_WORTH_A_GUESS = 0.6  # If a step may leave more than this share, a wrong guess at its length could do harm.
_NEARLY_EXACT = 0.01  # If it leaves less than this share, its length is 1 and needs no measuring.


class _Advance(NamedTuple):
    step: Step
    next_move: Array
    """The next direction, times the last step's length."""
    gain: Array
    """The share of the defect that the last step left."""


def conjugate_gradients(problem: Problem, start: FreshPoint) -> Iterator[Step]:
    """Yield the steps that solve Hy = c for H = MᴴAᴴAM. Each column has its own scalars."""
    for state in _recurrence(problem, start):
        yield state.step


class LookAhead:
    """Conjugate gradients that are always one step ahead of their passes.

    A pass gives the next direction, and only that step's length needs another. The lengths soon settle, so the last one
    serves. The defect of such a step is a forecast, from the factor's own bound and from the gains seen so far.
    """

    def __init__(self) -> None:
        self._forecast: Array | None = None
        self._must_measure = False

    def __call__(self, problem: Problem, start: FreshPoint) -> Iterator[Step]:
        backend = problem.backend
        xp = backend.xp
        contraction = problem.M.contraction
        known = contraction if self._forecast is None else float(backend.to_host(self._forecast).max())
        if known < _NEARLY_EXACT and not self._must_measure:
            self._must_measure = True  # If the solver comes back after this step, the forecast was too hopeful.
            defect = backend.norms(start.c)
            yield Step(start.c, known * defect, xp.zeros_like(defect), ends_pass=False)
        self._must_measure = False

        worst_gain = None  # A late step can gain far more than the next would, as the Krylov space fills up.
        for step, next_move, gain in _recurrence(problem, start):
            worst_gain = gain if worst_gain is None else xp.maximum(worst_gain, gain)
            forecast = xp.minimum(_GAIN_MARGIN * worst_gain, xp.zeros_like(gain) + contraction)
            self._forecast = forecast
            is_safe = forecast < _WORTH_A_GUESS
            y = xp.where(is_safe, step.y + next_move, step.y)
            yield Step(y, xp.where(is_safe, forecast * step.defect, step.defect), step.stretch)


def _recurrence(problem: Problem, start: FreshPoint) -> Iterator[_Advance]:
    backend = problem.backend
    xp = backend.xp
    unit = backend.nonzero(backend.norms(start.c))  # This keeps the squares in range.
    s = start.c / unit
    p = s
    y = xp.zeros_like(s)
    ss = backend.squares(s)
    while True:
        # α = ‖s‖²/pᴴHp;  y ← y + αp;  s ← s − αHp
        Hp, pHp = problem.normal(p)
        alpha = ss / backend.nonzero(pHp)
        y = y + alpha * p
        s = s - alpha * Hp
        stretch = xp.sqrt(pHp / backend.nonzero(backend.squares(p)))

        # β = ‖s‖²/‖s_before‖²;  p ← s + βp
        ss_before = ss
        ss = backend.squares(s)
        beta = ss / backend.nonzero(ss_before)
        p = s + beta * p
        yield _Advance(Step(unit * y, unit * xp.sqrt(ss), stretch), unit * alpha * p, xp.sqrt(beta))
