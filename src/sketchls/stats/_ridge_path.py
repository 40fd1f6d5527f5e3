"""Ridge regression for many penalties at once."""

from functools import partial
from typing import Any

import numpy as np

from sketchls._common import Array, DType, Host, Seed, ShapeError, eager
from sketchls._fit.fitter import Fitter
from sketchls._inputs import RightHandSide, on_host, read_together
from sketchls.stats._data import exported, on_checked, result_type, root_weights
from sketchls.stats._results import RidgePath
from sketchls.stats._ridge_fits import RidgeFits


@eager
def ridge_path(X: Any, y: Any, ridges: Any, *, intercept: bool = True, weights: Any = None, rng: Seed = 0) -> RidgePath:
    """Minimise Σ wᵢ(y − Xx − c)ᵢ² + λ‖x‖² for each λ in `ridges`, and cross-validate each by leaving out one row.

    The errors are exactly those of refitting without each row in turn, but all of them share one pass over X.

    Parameters
    ----------
    X : (m, n) matrix
        Any real matrix that `sketchls.solve` takes.
    y : (m,) or (m, k) array
    ridges : (r,) array
        The values of λ, all zero or more.
    intercept : bool
        Whether to fit c, which is not penalised.
    weights : (m,) array, optional
        A row of zero weight is as good as absent, and its values may be missing.
    rng : int, Generator or None
        Has no effect on the result, since X itself is factored.

    Returns
    -------
    RidgePath

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 100))
    >>> y = X @ rng.normal(0, 0.1, 100) + rng.standard_normal(200)
    >>> sketchls.stats.ridge_path(X, y, [1, 10, 100, 1000]).best
    100.0
    """
    penalties = _checked_ridges(ridges)
    X, y, weights, _ = read_together(X, y, weights, name="X")
    return on_checked(partial(_path, penalties), X, y, intercept, weights, rng)


def _path(penalties: Host, fitter: Fitter, rhs: RightHandSide) -> RidgePath:
    scale = root_weights(fitter.A)
    if fitter.has_intercept and np.count_nonzero(scale) == 1:
        raise ValueError("weights leaves one row, so none could be left out. Give more rows a positive weight.")
    roots = np.sqrt(penalties) / fitter.weight_unit
    fits = RidgeFits.of(fitter, rhs)
    squares = fits.leave_one_out(roots, scale)

    x, c = _solutions(fits, rhs, roots, result_type(rhs))
    errors = squares / (scale @ scale) * rhs.unit * rhs.unit
    # The choices are made in the solver's units, since the errors themselves may be out of range.
    best = np.argmin(squares @ (rhs.unit / rhs.unit.max()) ** 2)
    loo = _rounded_with_least(errors.mean(axis=1, keepdims=True), best, result_type(rhs))
    loo_by_target = _rounded_with_least(errors, squares.argmin(axis=0), result_type(rhs))
    targets = slice(None) if rhs.shape else 0
    return RidgePath(
        ridges=exported(rhs, penalties),
        x=exported(rhs, x[..., targets]),
        intercept=exported(rhs, c[:, targets]),
        loo=exported(rhs, loo[:, 0]),
        best=float(penalties[best]),
        loo_by_target=exported(rhs, loo_by_target[:, targets]),
        _errors=errors,
    )


def unrounded_fits(X: Any, y: Any, ridges: Host, *, intercept: bool, weights: Any, rng: Seed) -> tuple[Host, Host]:
    """Return the r×n×k x and the r×k intercepts of `ridge_path`, in double precision and with no cross-validation."""

    def fits(fitter: Fitter, rhs: RightHandSide) -> tuple[Host, Host]:
        return _solutions(RidgeFits.of(fitter, rhs), rhs, np.sqrt(ridges) / fitter.weight_unit, np.float64)

    return on_checked(fits, X, y, intercept, weights, rng)


def ridge_by_target(
    X: Any, y: Any, ridges: Any, *, intercept: bool = True, weights: Any = None, rng: Seed = 0
) -> tuple[Array, Array, int]:
    """Return the n×k x and the k intercepts where column j of y has the ridge `ridges[j]`; and the rank of X."""
    penalties = _checked_ridges(ridges)
    X, y, weights, _ = read_together(X, y, weights, name="X")

    def by_target(fitter: Fitter, rhs: RightHandSide) -> tuple[Array, Array, int]:
        if len(penalties) != len(rhs.unit):
            raise ShapeError(
                f"There are {len(penalties)} ridges, but y has {len(rhs.unit)} columns. Pass one for each."
            )
        fits = RidgeFits.of(fitter, rhs)
        [(x, c)] = fits.solutions([np.sqrt(penalties) / fitter.weight_unit])
        return exported(rhs, x * rhs.unit), exported(rhs, c * rhs.unit + rhs.shift), fits.rank

    return on_checked(by_target, X, y, intercept, weights, rng)


def _solutions(fits: RidgeFits, rhs: RightHandSide, roots: Host, dtype: DType) -> tuple[Host, Host]:
    """Return the x and the intercepts for each ridge, in the caller's units. A wide x is large, hence its type."""
    k = len(rhs.unit)
    x = np.empty((len(roots), rhs.operand.matrix.shape[1], k), dtype)
    c = np.empty((len(roots), k))
    for i, (one_x, one_c) in enumerate(fits.solutions(list(roots))):
        x[i] = one_x * rhs.unit
        c[i] = one_c * rhs.unit + rhs.shift
    return x, c


def _rounded_with_least(errors: Host, best: Any, dtype: DType) -> Host:
    """Return the errors in this type, such that the `argmin` of each column is still its `best` row.

    Neighbouring errors often round to one number, and all may overflow. Those that would take the place of the best
    one go to the next number up.
    """
    rounded = errors.astype(dtype)
    columns = np.arange(errors.shape[1])
    least = np.minimum(rounded[best, columns], np.finfo(dtype).max)
    is_earlier = np.arange(len(errors))[:, None] < best
    rounded = np.maximum(rounded, np.where(is_earlier, np.nextafter(least, np.inf), least))
    rounded[best, columns] = least
    return np.asarray(rounded)


def _checked_ridges(ridges: Any) -> Host:
    """Return the ridges as a vector. They may come as a number, or as one column."""
    values = np.atleast_1d(on_host(ridges, "ridges"))
    if values.dtype.kind == "c":
        raise TypeError("ridges is complex. Pass real numbers that are zero or more.")
    if values.shape[1:] not in ((), (1,)) or not values.size:
        raise ShapeError(f"ridges has shape {values.shape}. Pass a list of one or more numbers.")
    values = values.astype(float).ravel()
    is_bad = ~np.isfinite(values) | (values < 0)
    if is_bad.any():
        first = is_bad.argmax()
        raise ValueError(f"ridges[{first}] is {values[first]}. A ridge must be finite, and zero or more.")
    return values
