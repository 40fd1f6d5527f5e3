"""FOSSILS: iterative refinement around Polyak's heavy ball."""

from sketchls._common import Array
from sketchls._solver.iteration import Monitor, Outcome, Problem, heavy_ball, refine


def fossils(problem: Problem, x: Array, monitor: Monitor) -> Outcome:
    start = monitor.note(problem.at(x))
    return refine(problem, start, monitor, heavy_ball)
