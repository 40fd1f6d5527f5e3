"""FOSSILS: iterative refinement around Polyak's heavy ball."""

from collections.abc import Iterator

from sketchls._methods.corrections import Step
from sketchls._methods.outcome import Outcome
from sketchls._methods.refinement import refine
from sketchls._monitor import Monitor
from sketchls._problem import Point, Problem
from sketchls._typing import Array


def fossils(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    return refine(problem, x, monitor, heavy_ball)


def heavy_ball(problem: Problem, start: Point) -> Iterator[Step]:
    """Solve Hy = c for H = MᴴAᴴAM, with α = (1 − ε²)² and β = ε².

    The residual s = c − Hy is updated rather than recomputed, as in conjugate gradients, so that it falls
    steadily to zero and a failure to fall can only mean that ε was too hopeful.
    """
    backend, xp = problem.backend, problem.backend.xp
    beta = problem.M.distortion**2
    alpha = (1 - beta) ** 2
    s = start.c
    y = p = xp.zeros_like(s)
    while True:
        # p ← αs + βp;  y ← y + p;  s ← s − Hp
        p = alpha * s + beta * p
        Hp, pHp = problem.normal(p)
        y = y + p
        s = s - Hp
        yield Step(y, backend.norms(s), xp.sqrt(pHp / backend.nonzero(backend.squares(p))))
