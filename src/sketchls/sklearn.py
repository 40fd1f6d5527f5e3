"""Linear regression and ridge regression as scikit-learn estimators. They need the extra `sklearn`."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import MethodType
from typing import Any, Self

import numpy as np

from sketchls._accumulator import Accumulator
from sketchls._common import DType, Host, eager
from sketchls._inputs import columns_of, flag, on_host, read_together
from sketchls._inputs.labels import warn_if_unlike_columns
from sketchls.stats import ridge_path

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "sketchls.sklearn needs scikit-learn 1.6 or later. Install the package scikit-learn, or this project's "
        "extra 'sklearn'."
    ) from error

from sketchls._estimators.columns import compare_columns
from sketchls._estimators.data import (
    Samples,
    checked_penalties,
    read_features,
    read_samples,
    readable,
    readable_weights,
    warn_of_row_labels,
)
from sketchls._estimators.prediction import predictions
from sketchls._estimators.ridge import LinearFit, fit_accumulated, fit_samples
from sketchls._estimators.selection import by_leaving_one_out, by_splits

__all__ = ["SketchedLinearRegression", "SketchedRidge", "SketchedRidgeCV"]

_SEEDS = 2**31 - 1  # as many as RandomState can draw on every platform


class _LinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    fit_intercept: bool
    random_state: Any
    coef_: Host
    intercept_: Any
    n_features_in_: int

    @eager
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model afresh, and return it. X and y are read where they lie, and are never changed.

        Parameters
        ----------
        X : (n_samples, n_features) matrix
            Any real matrix that `sketchls.solve` takes, on the CPU or a GPU.
        y : (n_samples,) or (n_samples, n_targets) array
        sample_weight : float or (n_samples,) array, optional
            All zero or more.

        Examples
        --------
        >>> sketchls.sklearn.SketchedLinearRegression().fit([[0.0], [1.0]], [1.0, 3.0]).coef_
        array([2.])
        """
        intercept = flag(self.fit_intercept, "fit_intercept")
        with self._all_or_nothing():
            samples = read_samples(self, X, y, sample_weight, reset=True)
            if samples.weights is not None and not samples.weights.any():
                raise ValueError("sample_weight is all zero. Give at least one sample a positive weight.")
            seed = check_random_state(self.random_state).randint(_SEEDS)
            self._fit(samples, intercept, seed)
        return self

    @eager
    def predict(self, X: Any) -> Any:
        """Return the fitted values for the rows of X. If X is on a GPU, they are too.

        Examples
        --------
        >>> sketchls.sklearn.SketchedLinearRegression().fit([[0.0], [1.0]], [1.0, 3.0]).predict([[2.0]])
        array([5.])
        """
        check_is_fitted(self)
        return predictions(read_features(self, X, reset=False), self.coef_, self.intercept_)

    @eager
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions for X, averaged over the targets. X stays where it is.

        Examples
        --------
        >>> model = sketchls.sklearn.SketchedLinearRegression().fit([[0.0], [1.0]], [1.0, 3.0])
        >>> round(model.score([[0.0], [2.0]], [1.0, 3.0]), 6)
        -1.0
        """
        check_is_fitted(self)
        compare_columns(self, columns_of(y), "y")
        paired_X, y, sample_weight, _ = read_together(X, y, sample_weight, name="X")
        if paired_X is X:
            fitted = self.predict(X)
        else:
            features = read_features(self, X, reset=False, paired=paired_X)
            fitted = predictions(features, self.coef_, self.intercept_)
        warn_of_row_labels(X, y, sample_weight, fitted.shape[0])
        return float(r2_score(readable(y, "y"), on_host(fitted), sample_weight=readable_weights(sample_weight)))

    def _fit(self, samples: Samples, intercept: bool, seed: int) -> None:
        """Set the fitted attributes."""
        raise NotImplementedError

    def _set_model(self, x: Host, intercept: Host, dtype: DType, is_vector: bool) -> None:
        """Set `coef_` and `intercept_` in scikit-learn's shapes, from n×k coefficients and k intercepts."""
        with np.errstate(under="ignore"):
            self.coef_ = x.T.astype(dtype, order="C")
            self.intercept_ = intercept.astype(dtype)
        if is_vector:
            self.coef_ = self.coef_[0]
            self.intercept_ = self.intercept_[0]

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Put every attribute back after an error or an interrupt, so that the earlier fit still holds."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class _RowsNotKept(ValueError, AttributeError):
    """Like scikit-learn's `NotFittedError`, this is also an `AttributeError`, so that `hasattr` gives False."""


class _UnlessFitted:
    """Withdraws `partial_fit` once `fit` has run, which is how scikit-learn's tools learn that it cannot follow.

    scikit-learn's `available_if` does the same, but its error would not say why.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, estimator: "_FixedRidge | None", owner: type | None = None) -> Callable[..., Any]:
        if estimator is None:
            return self._method
        _refuse_after_fit(estimator)
        return MethodType(self._method, estimator)


def _refuse_after_fit(estimator: "_FixedRidge") -> None:
    if hasattr(estimator, "coef_") and not hasattr(estimator, "accumulator_"):
        raise _RowsNotKept(
            "partial_fit cannot follow fit, which keeps no summary of its rows to add to. Pass those rows to "
            "partial_fit as well, on a new estimator or a clone of this one."
        )


class _FixedRidge(_LinearModel):
    # An estimator that was pickled before it had these parameters finds them here.
    copy_X: bool = True
    max_iter: int | None = None
    n_jobs: int | None = None
    positive: bool = False
    tol: float | None = None

    accumulator_: Accumulator

    @_UnlessFitted
    @eager
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows to those of the earlier calls, and return the model that `fit` would give for all of them.

        The rows are not kept, so memory does not grow with their number. A block that is refused leaves the model as
        it was. Each call solves a problem of n_features rows, so a few large blocks are quicker than many small ones.
        This cannot follow `fit`, and raises a `ValueError` if it does.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Examples
        --------
        >>> model = sketchls.sklearn.SketchedLinearRegression()
        >>> model.partial_fit([[0.0]], [1.0]).partial_fit([[1.0]], [3.0]).coef_
        array([2.])
        """
        _refuse_after_fit(self)
        intercept = flag(self.fit_intercept, "fit_intercept")
        positive = flag(self.positive, "positive")
        is_first = not hasattr(self, "accumulator_")
        if not is_first and intercept != self._accumulated_intercept:
            raise ValueError(
                f"fit_intercept is {intercept}, but earlier rows were added with {not intercept}. "
                "Set it back, or start again on a clone."
            )
        with self._all_or_nothing():
            samples = read_samples(self, X, y, sample_weight, reset=is_first)
            alphas = self._alphas(samples)
            total = Accumulator(intercept=intercept) if is_first else copy.copy(self.accumulator_)
            total.add(samples.X, samples.y, samples.weights)
            fit = fit_accumulated(total, alphas, positive=positive)
            dtype = samples.dtype if is_first else np.result_type(self.coef_, samples.dtype)
            self._set_fit(fit, dtype, samples.is_vector)
            self.accumulator_ = total
            self._accumulated_intercept: bool = intercept
        return self

    def _fit(self, samples: Samples, intercept: bool, seed: int) -> None:
        alphas = self._alphas(samples)
        positive = flag(self.positive, "positive")
        fit = fit_samples(samples, alphas, intercept=intercept, positive=positive, max_iter=self.max_iter, seed=seed)
        self._set_fit(fit, samples.dtype, samples.is_vector)
        if hasattr(self, "accumulator_"):
            del self.accumulator_

    def _set_fit(self, fit: LinearFit, dtype: DType, is_vector: bool) -> None:
        self._set_model(fit.x, fit.intercept, dtype, is_vector)
        self.rank_ = fit.rank
        self.n_iter_ = np.full(len(fit.intercept), fit.iterations + 1)

    def _alphas(self, samples: Samples) -> Host:
        """Return the penalty of each target."""
        return np.zeros(samples.Y.shape[1])


class SketchedLinearRegression(_FixedRidge):
    """Minimise Σ sample_weightᵢ·(y − Xw − c)ᵢ² and, among the minimisers, ‖w‖.

    Parameters
    ----------
    fit_intercept : bool
        Whether to fit c, or hold it at zero.
    positive : bool
        Whether to hold every entry of w at zero or more. Of several such minimisers, any one may be returned.
    max_iter : int, optional
        The most iterations to take.
    random_state : int, RandomState or None
        Draws the sketch. Short of rounding, the fit does not depend on it.
    copy_X, tol, n_jobs
        Accepted as scikit-learn's are, and without effect: X is never changed, the fit is always to full precision,
        and it uses as many threads as BLAS may.

    Attributes
    ----------
    coef_ : (n_features,) or (n_targets, n_features) NumPy array
        The coefficients w, in the precision of X.
    intercept_ : float or (n_targets,) NumPy array
        The constant c.
    rank_ : int
        The numerical rank of X, centred if there is an intercept.
    n_iter_ : (n_targets,) array
        How many iterates there were, the first included.
    accumulator_ : sketchls.Accumulator
        The summary of the rows that `partial_fit` has seen. `fit` removes it.
    n_features_in_, feature_names_in_
        As in every scikit-learn estimator.

    Examples
    --------
    >>> model = sketchls.sklearn.SketchedLinearRegression().fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
    >>> model.predict([[10.0]])
    array([21.])
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int | None = None,
        random_state: Any = 0,
        copy_X: bool = True,
        tol: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter = max_iter
        self.random_state = random_state
        self.copy_X = copy_X
        self.tol = tol
        self.n_jobs = n_jobs


class SketchedRidge(_FixedRidge):
    """Minimise Σ sample_weightᵢ·(y − Xw − c)ᵢ² + alpha·‖w‖².

    Parameters
    ----------
    alpha : float or (n_targets,) array
        Zero or more. Different ones for the targets share one factorization of X.
    fit_intercept, positive, max_iter, random_state, copy_X, tol, n_jobs
        As in `SketchedLinearRegression`.

    Attributes
    ----------
    coef_, intercept_, rank_, n_iter_, accumulator_, n_features_in_, feature_names_in_
        As in `SketchedLinearRegression`. The penalty, at the least alpha, counts towards the rank.

    Examples
    --------
    >>> sketchls.sklearn.SketchedRidge(alpha=2.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).coef_
    array([1.])
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int | None = None,
        random_state: Any = 0,
        copy_X: bool = True,
        tol: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter = max_iter
        self.random_state = random_state
        self.copy_X = copy_X
        self.tol = tol
        self.n_jobs = n_jobs

    def _alphas(self, samples: Samples) -> Host:
        n_targets = samples.Y.shape[1]
        alpha = checked_penalties(self.alpha, "alpha")
        if alpha.shape not in ((1,), (n_targets,)):
            raise ValueError(f"alpha has shape {alpha.shape}. Pass a number, or {n_targets}: one per target.")
        warn_if_unlike_columns(samples.targets, self.alpha, ("y", "alpha"))
        return np.broadcast_to(alpha, n_targets)


class SketchedRidgeCV(_LinearModel):
    """Ridge regression with the alpha that cross-validates best, as `RidgeCV` chooses it.

    Parameters
    ----------
    alphas : (n_alphas,) array
        Zero or more.
    cv : int, splitter or iterable of splits, optional
        By default each sample is left out in turn, which costs one pass over X. Any other scheme costs a fit for
        each split, and is scored by R².
    alpha_per_target : bool
        Whether each target gets the alpha that is best for it, rather than one for all. It needs ``cv=None``.
    fit_intercept, random_state
        As in `SketchedLinearRegression`.

    Attributes
    ----------
    alpha_ : float or (n_targets,) array
        The one chosen. It is an array with `alpha_per_target` and several targets, and then so is `best_score_`.
    best_score_ : float or (n_targets,) array
        Minus the mean, over samples and targets, of sample_weight times the squared leave-one-out error. With `cv`,
        the mean R² of the splits.
    path_ : sketchls.stats.RidgePath
        The fit and the error for every alpha.
    coef_, intercept_, n_features_in_, feature_names_in_
        As in `SketchedLinearRegression`.

    Examples
    --------
    >>> X, y, _ = sketchls.problems.kernel_regression(300, 100)
    >>> sketchls.sklearn.SketchedRidgeCV(alphas=[1e-6, 1e-3, 1.0]).fit(X, y).alpha_
    1.0
    """

    alpha_per_target: bool = False  # for an estimator that was pickled before it had this parameter

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        cv: Any = None,
        alpha_per_target: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.alpha_per_target = alpha_per_target
        self.random_state = random_state

    def _fit(self, samples: Samples, intercept: bool, seed: int) -> None:
        alphas = checked_penalties(self.alphas, "alphas")
        per_target = flag(self.alpha_per_target, "alpha_per_target")
        m, k = samples.Y.shape
        if per_target and self.cv is not None:
            raise ValueError("cv!=None and alpha_per_target=True are incompatible, as in RidgeCV. Pass cv=None.")
        if m < 2:
            raise ValueError("X has 1 sample, so none can be left out. Pass at least two.")

        self.path_ = ridge_path(samples.X, samples.y, alphas, intercept=intercept, weights=samples.weights, rng=seed)
        if self.cv is None:
            choice = by_leaving_one_out(self.path_, alphas, samples.weights, per_target=per_target and k > 1)
        else:
            choice = by_splits(samples, alphas, self.cv, intercept=intercept, seed=seed)
        self.alpha_ = alphas[choice.index] if np.ndim(choice.index) else float(alphas[choice.index])
        self.best_score_ = choice.score

        targets = np.arange(k)
        x = on_host(self.path_.x)[choice.index, :, targets].T
        intercepts = on_host(self.path_.intercept)[choice.index, targets]
        self._set_model(x, intercepts, samples.dtype, samples.is_vector)
