"""Sketch-and-apply: form AM, solve that well-conditioned problem by LSQR, and apply M once.

Reference: Meier, Nakatsukasa, Townsend and Webb, "Are sketch-and-precondition least squares solvers numerically
stable?". Here the solve is repeated on its own residual until the certificate is met.
"""

from collections.abc import Iterator

from sketchls._methods.corrections import Step
from sketchls._methods.lsqr import lsqr
from sketchls._methods.outcome import Outcome
from sketchls._methods.refinement import refine
from sketchls._monitor import Monitor
from sketchls._problem import Point, Problem
from sketchls._typing import Array


def sketch_and_apply(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    explicit = problem.explicit()

    def solver(problem: Problem, start: Point) -> Iterator[Step]:
        return lsqr(problem, start, explicit)

    return refine(problem, x, monitor, solver)
