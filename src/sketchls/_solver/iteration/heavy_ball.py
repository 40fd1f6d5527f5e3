"""Polyak's heavy ball, on the preconditioned normal equations."""

from collections.abc import Iterator

from sketchls._solver.iteration.corrections import Step
from sketchls._solver.iteration.point import FreshPoint
from sketchls._solver.iteration.problem import Problem


def heavy_ball(problem: Problem, start: FreshPoint) -> Iterator[Step]:
    """Yield the steps that solve Hy = c for H = MᴴAᴴAM, with α = (1 − ε²)² and β = ε².

    The residual s = c − Hy is updated rather than recomputed, as in conjugate gradients, so that it falls
    steadily to zero and a failure to fall can only mean that ε was too hopeful.
    """
    backend = problem.backend
    xp = backend.xp
    beta = problem.M.distortion**2
    alpha = (1 - beta) ** 2
    s = start.c
    y = xp.zeros_like(s)
    p = xp.zeros_like(s)
    while True:
        # p ← αs + βp;  y ← y + p;  s ← s − Hp
        p = alpha * s + beta * p
        Hp, pHp = problem.normal(p)
        y = y + p
        s = s - Hp
        stretch = xp.sqrt(pHp / backend.nonzero(backend.squares(p)))
        yield Step(y, backend.norms(s), stretch)
