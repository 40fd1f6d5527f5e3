"""A fitted model's values on data, and how well they match held-out targets."""

from functools import partial
from typing import Any

import numpy as np

from sketchls._common import Array, Host
from sketchls._estimators.data import Samples
from sketchls._inputs import Operand
from sketchls._matrices import Block, Total


def predictions(X: Any, coef: Host, intercept: Any) -> Any:
    """Return X·coefᵀ + intercept, in the library of X and on its device. X comes from `read_features`."""
    if not isinstance(X, Operand):
        with np.errstate(under="ignore"):
            return X @ coef.T + intercept
    A = X.matrix
    backend = A.backend
    with backend.context():
        negated = backend.from_host(-np.atleast_2d(coef).T)
        fitted = A.storage.gather(A.residual(backend.cast(negated, A.working), None))
        if not backend.all_finite(fitted):
            X.check_finite()
        fitted += backend.from_host(np.atleast_1d(np.asarray(intercept, float)))
        if coef.dtype == np.float32:
            fitted = backend.cast(fitted, A.dtype)
        return X.restore(fitted if coef.ndim == 2 else fitted[:, 0])


def held_out_scores(samples: Samples, weights: Host, x: Host, intercepts: Host) -> Host:
    """Return R² under these weights for each of several fits, averaged over the targets as `r2_score` does.

    x is r×n×k and the intercepts r×k. The errors are summed a block of rows at a time, so none is as large as y.
    """
    A = samples.X.matrix
    backend = A.backend
    with backend.context():
        # Taking one of its own values from y first keeps the variance of a constant target exactly zero.
        origin = backend.to_host(samples.Y.fold(Total(partial(_row_if_present, int(weights.argmax())))))
        total = backend.to_host(samples.Y.fold(Total(partial(_weighted_sum, weights, origin))))
        mean = origin + total / weights.sum()
        sums = A.fold(Total(partial(_squared_errors, weights, x, intercepts, mean)), samples.Y)
        variance, *errors = backend.to_host(sums)
        # As in scikit-learn, a constant target scores 1 if it is met exactly, and otherwise 0.
        scores = np.where(variance > 0, 1 - np.array(errors) / variance, np.equal(errors, 0))
    return np.asarray(scores.mean(axis=1))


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


def _squared_errors(weights: Host, x: Host, intercepts: Host, mean: Host, block: Block) -> Array:
    """Return the weighted sums of squares about the mean, and then about each fit, with a column for each target."""
    backend = block.backend
    if not weights[block.start : block.start + block.A.shape[0]].any():
        return backend.zeros((1 + len(x), len(mean)), backend.real)
    w = _weights_of(block, weights)
    sums = [w @ (block.B - backend.from_host(mean)) ** 2]
    for coefficients, intercept in zip(x, intercepts, strict=True):
        residual = block.A.residual(backend.from_host(coefficients), block.B) - backend.from_host(intercept)
        sums.append(w @ residual**2)
    return backend.xp.stack(sums)
