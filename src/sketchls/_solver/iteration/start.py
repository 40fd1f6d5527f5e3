"""Where an iteration starts, and the one function that runs it from there."""

from dataclasses import replace

from sketchls._common import Array
from sketchls._solver.factor import Reduction, beside_sketch
from sketchls._solver.iteration.monitor import Monitor
from sketchls._solver.iteration.outcome import Outcome, accept_as_it_is
from sketchls._solver.iteration.point import Point
from sketchls._solver.iteration.problem import Iterate, Problem

_SKETCH_ROUNDS = 3  # Rounds on a sketch are cheap, and three bring the error down to that of its own QR.
_FAR_OFF = 8  # A start this many times the solution leaves rounding that is worth another round.


def iterate_from(start: Array, problem: Problem, iterate: Iterate, monitor: Monitor) -> Outcome:
    """Return what `iterate` makes of a start that lies in M's range."""
    M = problem.M
    if not M.width:
        return accept_as_it_is(problem.at(start), monitor)
    outcome = iterate(problem, start, monitor)
    # A start that was far off leaves its rounding in the directions that M does not reach.
    while M.basis is not None and not monitor.exhausted and _was_far_off(start, outcome.point):
        start = M.confine(outcome.point.x)
        outcome = iterate(problem, start, monitor)
    return outcome


def seminormal_start(problem: Problem, reduction: Reduction) -> Array:
    """Return the solution of the problem that was factored, for a b that came later.

    Q is not kept, so the seminormal equations stand in for it. Each round shrinks the error by about κu.
    """
    M = problem.M
    SA = reduction.matrix
    reduced = replace(problem, A=SA, B=beside_sketch(reduction.A, reduction.sample, SA, problem.B))
    x = problem.backend.zeros((SA.shape[1], len(problem.b_norm)), M.R.dtype)
    for _ in range(_SKETCH_ROUNDS if M.fidelity.is_sketched else 1):
        point = reduced.at(x)
        x = point.x + M.apply(point.c)
    return x


def _was_far_off(start: Array, end: Point) -> bool:
    M = end.M
    shrank = M.backend.to_host(M.norms(start)) > _FAR_OFF * end.x_norm
    is_nonzero = M.frobenius * end.x_norm > end.u * end.size
    return bool((shrank & is_nonzero).any())
