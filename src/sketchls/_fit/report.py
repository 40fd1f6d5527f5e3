"""From a `Fit` to the caller's `Solution`, with its warnings."""

import math
from typing import Any

import numpy as np

from sketchls._fit import cautions
from sketchls._fit.fit import Fit
from sketchls._fit.forward_error import forward_error
from sketchls._inputs import RightHandSide
from sketchls._solution import Solution
from sketchls._solver.iteration import Monitor


def report(
    fit: Fit, rhs: RightHandSide, monitor: Monitor, weight_unit: float = 1.0, *, warn_of_rank: bool = True
) -> Solution:
    """Return the solution. `weight_unit` is what the square roots of the weights were divided by."""
    point = fit.point
    if point is not None:
        rhs.check_representable(fit.unknowns)
    solution = Solution(
        x=rhs.external(fit.x),
        residual_norm=rhs.per_column(fit.misfit * rhs.unit * weight_unit),
        backward_error=rhs.per_column(np.zeros_like(fit.misfit) if point is None else point.backward_error),
        cond=math.inf if point is None else point.M.cond,
        rank=fit.rank,
        converged=fit.converged,
        iterations=len(monitor.history) - 1,
        method=fit.method,
        sketch_size=fit.factored_rows,
        history=rhs.history(monitor.history),
        intercept=_intercept(fit, rhs),
        forward_error=rhs.per_column(forward_error(fit, rhs)),
    )
    if point is not None and not fit.is_wide:
        cautions.warn_of_noise_columns(rhs.operand, point)
        cautions.warn_of_stiff_ridge(point)
    if warn_of_rank:
        cautions.warn_of_rank(fit, rhs.operand)
    cautions.warn_unless_converged(solution, monitor, has_given_sketch=fit.has_given_sketch)
    return solution


def _intercept(fit: Fit, rhs: RightHandSide) -> Any:
    if fit.intercept is not None:
        return rhs.intercept(fit.intercept)
    if not rhs.shape:
        return 0.0
    return rhs.intercept(rhs.operand.backend.zeros((len(rhs.norms),), rhs.B.dtype))
