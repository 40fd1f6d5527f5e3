"""Choosing alpha by cross-validation."""

import numbers
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.model_selection import check_cv

from sketchls._common import Array, Host, power_of_two, warn
from sketchls._estimators.data import Samples, readable
from sketchls._inputs import on_host
from sketchls._matrices import Block, Total
from sketchls.stats import RidgePath
from sketchls.stats._ridge_path import unrounded_fits


class Choice(NamedTuple):
    """The best alpha's position and its score: two numbers, or two arrays with an entry for each target."""

    index: Any
    score: Any


def by_leaving_one_out(path: RidgePath, alphas: Host, weights: Host | None, *, per_target: bool) -> Choice:
    """Return the alpha with the least leave-one-out error, scored as `RidgeCV` scores it."""
    # The path's error is a weighted mean, and scikit-learn's is a plain mean of weighted errors.
    mean_weight = 1.0 if weights is None else float(weights.mean())
    assert path._errors is not None
    scores = -mean_weight * path._errors
    if per_target:
        indices = on_host(path.loo_by_target).argmin(axis=0)
        return Choice(indices, scores[indices, np.arange(len(indices))])
    index = alphas.tolist().index(path.best)
    return Choice(index, float(scores[index].mean()))


def by_splits(samples: Samples, alphas: Host, cv: Any, *, intercept: bool, seed: int) -> Choice:
    """Return the alpha with the best mean R² over the splits. A row is left out by giving it no weight."""
    m = samples.Y.shape[0]
    # A number of folds means plain KFold, which does not look at y. A splitter may, to stratify.
    y = None if isinstance(cv, numbers.Integral) else on_host(samples.y)
    shares = []
    for train, test in check_cv(cv).split(np.empty((m, 0)), y):
        train_weights = _weights_of_rows(samples, train)
        test_weights = _weights_of_rows(samples, test)
        if not test_weights.any():
            raise ValueError("cv has a split with no test sample of positive weight. Use other splits.")
        if np.count_nonzero(test_weights) == 1:
            warn(
                "cv has a split with one test sample, whose R² tells nothing about alpha. Use fewer folds, or cv=None "
                "to leave out one sample at a time.",
                UndefinedMetricWarning,
            )
        x, intercepts = unrounded_fits(
            samples.X, samples.y, alphas, intercept=intercept, weights=train_weights, rng=seed
        )
        shares.append(_unexplained(samples, test_weights, x, intercepts))
    means = np.mean(shares, axis=0)  # R² is 1 less this, and would round to 1 for every close fit.
    return Choice(int(means.argmin()), 1 - float(means.min()))


def _weights_of_rows(samples: Samples, rows: Any) -> Host:
    """Return the samples' weights, times how often each is among these rows, which are indices or a mask."""
    m = samples.Y.shape[0]
    counts = np.bincount(np.arange(m)[readable(rows, "cv")], minlength=m).astype(float)
    return counts if samples.weights is None else counts * samples.weights


def _unexplained(samples: Samples, weights: Host, x: Host, intercepts: Host) -> Host:
    """Return 1 − R² under these weights for each of several fits, averaged over the targets as `r2_score` does.

    x is r×n×k and the intercepts r×k. The errors are summed a block of rows at a time, so none is as large as y.
    """
    A = samples.X.matrix
    weights = weights / power_of_two(weights.max())
    backend = A.backend
    with backend.context():
        # Taking one of its own values from y first keeps the variance of a constant target exactly zero.
        origin = backend.to_host(samples.Y.fold(Total(partial(_row_if_present, int(weights.argmax())))))
        total = backend.to_host(samples.Y.fold(Total(partial(_weighted_sum, weights, origin))))
        mean = origin + total / weights.sum()
        unit = power_of_two(samples.Y.column_norms())  # so that no square leaves the range
        sums = A.fold(Total(partial(_squared_errors, weights, x, intercepts, mean, unit)), samples.Y)
        variance, *errors = backend.to_host(sums)
        # As in scikit-learn, a constant target scores 1 if it is met exactly, and otherwise 0.
        shares = np.where(variance > 0, np.array(errors) / variance, np.not_equal(errors, 0))
    return np.asarray(shares.mean(axis=1))


def _row_if_present(index: int, block: Block) -> Array:
    """Return the row of this index if the block has it, and otherwise zeros."""
    rows = block.dense()
    if 0 <= index - block.start < rows.shape[0]:
        return 1 * rows[index - block.start, :]
    return block.backend.zeros((rows.shape[1],), rows.dtype)


def _weights_of(block: Block, weights: Host) -> Array:
    return block.backend.from_host(weights[block.start : block.start + block.A.shape[0]])


def _weighted_sum(weights: Host, origin: Host, block: Block) -> Array:
    return _weights_of(block, weights) @ (block.dense() - block.backend.from_host(origin))


def _squared_errors(weights: Host, x: Host, intercepts: Host, mean: Host, unit: Host, block: Block) -> Array:
    """Return the weighted sums of squares about the mean, and then about each fit, with a column for each target."""
    backend = block.backend
    if not weights[block.start : block.start + block.A.shape[0]].any():
        return backend.zeros((1 + len(x), len(mean)), backend.real)
    w = _weights_of(block, weights)
    divisor = backend.from_host(unit)
    sums = [w @ ((block.B - backend.from_host(mean)) / divisor) ** 2]
    for coefficients, intercept in zip(x, intercepts, strict=True):
        residual = block.A.residual(backend.from_host(coefficients), block.B) - backend.from_host(intercept)
        sums.append(w @ (residual / divisor) ** 2)
    return backend.xp.stack(sums)
