"""A regression with classical errors, from an accumulator's triangle alone."""

import math
from typing import NoReturn

import numpy as np

from sketchls._common import Host, ShapeError
from sketchls._fit.accumulation import Reduced
from sketchls._fit.fitter import guarded
from sketchls._inputs import RightHandSide
from sketchls._solver.factor import NullSpace, Preconditioner
from sketchls.stats._cautions import warn_of_exact_fit
from sketchls.stats._inference import Coefficients, Inference, Variation, column_names, regression, undetermined
from sketchls.stats._orthonormal import Orthonormal
from sketchls.stats._r_squared import CONSTANT_MISFIT, explained_share
from sketchls.stats._results import Regression


def regress_reduced(reduced: Reduced) -> Regression:
    """Return what `regress` gives for the rows that have been reduced."""
    with guarded(reduced.operand):
        rhs = reduced.right_hand_side()
    _check(reduced, rhs)
    solution, fit = reduced.fit(ridge=0.0)
    assert fit.point is not None

    with guarded(reduced.operand):
        M = fit.point.M
        Q = Orthonormal.of_fit(reduced.operand.matrix, fit)
        W = Q.inverse  # XW has orthonormal columns.
        unit = float(rhs.unit[0])
        rows = reduced.backend.to_host(reduced.centred.rows)
        root_weight = float(abs(rows[0, 0]))
        x = reduced.backend.to_host(fit.x)[:, 0] * unit
        coefficients = _coefficients(reduced, x, W, M, root_weight, unit)

        freedom = reduced.weights.present - reduced.has_intercept - Q.width
        misfit = solution.residual_norm / unit
        if freedom > 0:
            warn_of_exact_fit(misfit, rhs, fit.point)
        variation = Variation.classical(coefficients, misfit, freedom)

        means = reduced.means[: len(x)]
        total = math.hypot(*rows[1:, -1], *reduced.centred.residual)
        share_of_constant = np.sum((root_weight * means @ W) ** 2)
        if not reduced.has_intercept and 1 - share_of_constant > CONSTANT_MISFIT**2:
            total = math.hypot(total, root_weight * reduced.means[len(x)])
        r_squared = explained_share(solution.residual_norm, total)
        inference = Inference("classical", freedom, use_t=True)
        return regression(rhs, solution, coefficients, variation, inference, r_squared, _refuse_leverage)


def _coefficients(
    reduced: Reduced, x: Host, W: Host, M: Preconditioner, root_weight: float, unit: float
) -> Coefficients:
    """Return the coefficients, with the intercept put before x if there is one."""
    n = len(x)
    names = column_names(reduced.operand, reduced.has_intercept)
    if not reduced.has_intercept:
        return Coefficients.of(names, x, W, unit, undetermined(np.eye(n), M.rank))
    # The intercept is ȳ − means·x, and ȳ is uncorrelated with x.
    means = reduced.means[:n]
    values = np.append(reduced.means[n] - means @ x, x)
    influence = np.block([[1 / root_weight, -means @ W], [np.zeros((n, 1)), W]])
    functionals = np.vstack([_clear_of_rounding(means, root_weight, M.rank.null_space), np.eye(n)])
    return Coefficients.of(names, values, influence, unit, undetermined(functionals, M.rank))


def _check(reduced: Reduced, rhs: RightHandSide) -> None:
    shape = reduced.operand.shape
    if reduced.backend.is_complex(rhs.dtype):
        raise TypeError("A or b is complex, but regress is for real data. solve takes complex data.")
    if rhs.shape not in ((), (1,)):
        raise ShapeError(f"b has {rhs.shape[0]} columns, but regress needs a vector. Accumulate one column at a time.")
    if reduced.is_empty:
        raise ShapeError(
            f"The rows so far have shape {shape}. Add at least one column, and at least one row, or two with an "
            "intercept."
        )
    if not reduced.weights.present:
        raise ValueError("weights is all zero. Give some rows a positive weight.")


def _clear_of_rounding(means: Host, root_weight: float, null: NullSpace | None) -> Host:
    """Return the means, with zeros for those that are only the rounding of a column that was centred already."""
    if null is None:
        return means
    return np.where(abs(means) * root_weight > null.noise * null.scale, means, 0)


def _refuse_leverage() -> NoReturn:
    raise ValueError("leverage needs the rows, which an Accumulator does not keep. Use sketchls.stats.regress.")
