"""Linear regression with standard errors.

With X = QR, the coefficients are R⁻¹Qᵀy, and their covariance is R⁻¹(QᵀΩQ)R⁻ᵀ for the covariance Ω of the noise.
The errors have the accuracy of QR. Only a sparse X may take R from XᵀX, once that has passed a check.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from sketchls._backends.dlpack import Restore
from sketchls._common import Array, DType, Host, Seed, ShapeError, eager
from sketchls._fit.fit import Fit
from sketchls._fit.fitter import Fitter
from sketchls._fit.report import report
from sketchls._fit.tall import TallSystem
from sketchls._inputs import RightHandSide, cluster_codes, flag, read_together
from sketchls._matrices import Block
from sketchls._solver import heavy_rows
from sketchls._solver.iteration import Monitor, Point
from sketchls._solver.methods import EXACT
from sketchls.stats._by_gram import by_gram
from sketchls.stats._cautions import warn_of_concentration, warn_of_exact_fit, warn_of_vanished
from sketchls.stats._data import on_checked, root_weights
from sketchls.stats._inference import Coefficients, Inference, Variation, column_names, regression, undetermined
from sketchls.stats._orthonormal import OfBlock, Orthonormal, exact_basis
from sketchls.stats._r_squared import r_squared
from sketchls.stats._results import Regression
from sketchls.stats._sandwich import by_clusters, by_rows

ErrorKind: TypeAlias = Literal["classical", "HC0", "HC1", "HC2", "HC3"]

_SLACK_POWERS = {"HC2": 1, "HC3": 2}  # These divide each squared residual by a power of 1 − leverage.
_RESIDUAL_ROUNDINGS = 32  # A margin over the backward error of the factor's own solution.
_FAR_BELOW = 1e-3  # A robust error has not vanished unless it is below this share of the classical one.


@eager
def regress(
    X: Any,
    y: Any,
    *,
    intercept: bool = True,
    weights: Any = None,
    errors: ErrorKind = "classical",
    clusters: Any = None,
    use_t: bool | None = None,
    rng: Seed = 0,
) -> Regression:
    """Fit y ≈ Xβ + c by least squares, and estimate how uncertain the coefficients are.

    Parameters
    ----------
    X : (m, n) matrix
        Any real matrix that `sketchls.solve` takes.
    y : (m,) or (m, 1) array
    intercept : bool
        Whether to fit c.
    weights : (m,) array, optional
        Each row's inverse variance, up to a common factor. A row of zero weight is as good as absent, and its
        values may be missing.
    errors : {"classical", "HC0", "HC1", "HC2", "HC3"}
        Classical errors assume that all rows have the same noise. The others do not.
    clusters : (m,) labels, optional
        Allows for noise that is correlated among rows with the same label. It replaces `errors`.
    use_t : bool, optional
        Whether p-values and intervals come from Student's distribution, rather than the normal one. By default they
        do for classical errors only. With clusters, it has one degree of freedom fewer than there are clusters.
    rng : int, Generator or None
        Has no effect on the result, since X itself is factored.

    Returns
    -------
    Regression

    Warns
    -----
    UserWarning
        If a standard error cannot be trusted: because y is fitted exactly, or because a robust or clustered one
        vanishes or rests on one or two rows or clusters.

    Notes
    -----
    The small-sample factors are those of statsmodels. With N rows, rank K and G clusters, they are N/(N − K) for HC1,
    and G/(G − 1)·(N − 1)/(N − K) for clusters.

    Examples
    --------
    >>> print(sketchls.stats.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 2.0, 2.0, 4.0]))
    R² = 0.8526, 2 degrees of freedom, classical standard errors
               coef  stderr     t      p     2.5%  97.5%
    intercept   0.9   0.495  1.82   0.21    -1.23   3.03
    x0          0.9   0.265  3.40  0.077  -0.2384  2.038
    """
    _check_errors(errors, has_clusters=clusters is not None)
    use_t = None if use_t is None else flag(use_t, "use_t")
    X, y, weights, clusters = read_together(X, y, weights, clusters, name="X")
    return on_checked(partial(_regression, errors, clusters, use_t), X, y, intercept, weights, rng)


def _regression(errors: ErrorKind, clusters: Any, use_t: bool | None, fitter: Fitter, rhs: RightHandSide) -> Regression:
    if rhs.shape not in ((), (1,)):
        raise ShapeError(f"y has shape {tuple(rhs.B.shape)}, but must have one column. Fit one column at a time.")
    rhs = replace(rhs, shape=())

    is_classical = errors == "classical" and clusters is None
    use_t = is_classical if use_t is None else use_t
    is_present = root_weights(fitter.A) > 0
    codes = None if clusters is None else cluster_codes(clusters, fitter.operand, is_present)
    system = fitter.tall
    fit, monitor, Q = _fit_and_basis(system, rhs, needs_slack=errors in _SLACK_POWERS)
    solution = report(fit, rhs, monitor, fitter.weight_unit)
    point = fit.point
    assert point is not None

    functionals = system.coefficients(np.eye(system.matrix.shape[1]))
    values = system.coefficients(fitter.backend.to_host(fit.unknowns))[:, 0] * rhs.unit
    values[0] += rhs.shift[0]  # y is shifted only if the first coefficient is an intercept.
    coefficients = Coefficients.of(
        names=column_names(fitter.operand, system.has_intercept),
        values=values,
        influence=system.coefficients(Q.inverse),
        unit=float(rhs.unit[0]),
        is_undetermined=undetermined(functionals, Q.rank),
    )

    rows = int(np.count_nonzero(is_present))
    freedom = rows - Q.width
    misfit = float(point.misfit[0])
    is_exact = freedom > 0 and warn_of_exact_fit(misfit, rhs, point)
    variation = Variation.classical(coefficients, misfit, freedom)
    if freedom > 0 and not is_classical:
        variation = _robust(Q, coefficients, rhs, errors, codes, rows)
        if not is_exact:
            variation = _judged(variation, coefficients, _vanishing_level(Q, point, freedom), codes is not None)

    explained = r_squared(system, Q, rhs.B, misfit)
    leverage = _leverage_of(Q, rhs.dtype, fitter.operand.restore)
    if codes is None:
        inference = Inference(errors, freedom, use_t)
    else:
        inference = Inference("clustered", freedom, use_t, clusters=int(codes.max()) + 1)
    return regression(rhs, solution, coefficients, variation, inference, explained, leverage)


def _check_errors(errors: object, has_clusters: bool) -> None:
    kinds = get_args(ErrorKind)
    if not isinstance(errors, str) or errors not in kinds:
        error = ValueError if isinstance(errors, str) else TypeError
        raise error(f"errors is {errors!r}. Choose from {', '.join(map(repr, kinds))}.")
    if has_clusters and errors not in ("classical", "HC1"):
        raise ValueError(f"errors is {errors!r}, but clustered errors have a correction of their own. Drop errors.")


def _fit_and_basis(system: TallSystem, rhs: RightHandSide, *, needs_slack: bool) -> tuple[Fit, Monitor, Orthonormal]:
    """Return the fit, the monitor that followed it, and the basis. Its 1 − leverage is accurate if it `needs_slack`."""
    monitor = Monitor()
    if found := by_gram(system, rhs, monitor):
        fit, Q = found
        return fit, monitor, Q
    monitor = Monitor()
    fit = system.fit(rhs, EXACT, None, None, monitor)
    Q = Orthonormal.of_fit(system.matrix, fit)
    # The solve's own levels come from a sample. Heavy weights sort the rows more surely.
    if needs_slack and (Q.nested is None or heavy_rows.grading_by_weight(system.matrix)):
        Q = exact_basis(system, rhs.B, system.exact_factor(), Q)
    return fit, monitor, Q


def _robust(
    Q: Orthonormal, coefficients: Coefficients, rhs: RightHandSide, errors: ErrorKind, codes: Host | None, rows: int
) -> Variation:
    """Return the variation that the residuals show, with its factor for a small sample. One pass."""
    directions = coefficients.directions
    freedom = rows - Q.width
    if codes is not None:
        count = int(codes.max()) + 1
        return by_clusters(Q, directions, rhs.B, codes).times(count / (count - 1) * (rows - 1) / freedom)
    variation = by_rows(Q, directions, rhs.B, _SLACK_POWERS.get(errors, 0))
    return variation.times(rows / freedom) if errors == "HC1" else variation


def _vanishing_level(Q: Orthonormal, point: Point, freedom: int) -> float:
    """Return the deviation that rounding alone can give a coefficient whose scores are all zero."""
    backend = Q.A.backend
    classical = float(point.misfit[0] / freedom**0.5)
    from_influence = Q.rounding * classical
    from_residual = _RESIDUAL_ROUNDINGS * backend.roundoff(backend.real) * float(point.size[0])
    return min(from_influence + from_residual, _FAR_BELOW * classical)


def _judged(variation: Variation, coefficients: Coefficients, level: float, has_clusters: bool) -> Variation:
    """Return the variation with its vanished errors marked. Warn of those, and of errors that rest on too little."""
    is_reported = ~(coefficients.is_undetermined | variation.is_undefined)
    has_vanished = is_reported & (variation.deviations <= level)
    group = "cluster" if has_clusters else "row"
    warn_of_vanished(coefficients.names, has_vanished, group)
    warn_of_concentration(coefficients.names, variation.concentration * (is_reported & ~has_vanished), group)
    return replace(variation, has_vanished=has_vanished)


def _leverage_of(Q: Orthonormal, dtype: DType, restore: Restore) -> Callable[[], Array]:
    """Return the function behind `Regression.leverage`. It is a closure, which `dataclasses.asdict` does not copy."""
    A = Q.A

    def leverage() -> Array:
        with A.backend.context():
            xp = A.backend.xp
            if Q.sparse is None:
                squares = A.storage.gather(A.map_rows(partial(_leverage_of_block, Q.rows())))[:, 0]
            else:
                squares = Q.sparse.squared_norms(Q.sparse.T)
            return restore(A.backend.cast(xp.clip(squares, 0, 1), dtype))  # Rounding can take it just beyond.

    return leverage


def _leverage_of_block(rows: OfBlock, block: Block) -> Array:
    return block.backend.squares(rows(block).T)[:, None]
