"""SPIR: sketch-and-precondition with iterative refinement."""

from sketchls._common import Array
from sketchls._solver.iteration import Monitor, Outcome, Problem, conjugate_gradients, refine


def spir(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    start = monitor.note(problem.at(x))
    return refine(problem, start, monitor, conjugate_gradients)
