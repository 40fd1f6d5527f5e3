"""The fit for given alphas, one for each target: from all the data at once, or from an `Accumulator`."""

from typing import NamedTuple

import numpy as np

from sketchls._accumulator import Accumulator, reduced
from sketchls._backends import CPU
from sketchls._common import Host
from sketchls._estimators.data import Samples
from sketchls._estimators.non_negative import non_negative
from sketchls._fit.fitter import Fitter
from sketchls._fit.options import monitor_for
from sketchls._inputs import on_host
from sketchls._matrices import Block, Matrix
from sketchls._solution import Solution
from sketchls._solver.methods import AUTO
from sketchls.stats._ridge_path import ridge_by_target

_WIDE_COPIES = 6  # of a dense wide X, at the peak of a fit with w ≥ 0


class LinearFit(NamedTuple):
    """A model on the host."""

    x: Host
    """n×k."""
    intercept: Host
    """One for each target."""
    rank: int
    iterations: int

    @classmethod
    def of(cls, solution: Solution) -> "LinearFit":
        """Return the model in a solution."""
        return cls(on_host(solution.x), on_host(solution.intercept), solution.rank, solution.iterations)


class _Centred(NamedTuple):
    """A problem on the host that has the same x as the caller's, but no weights, no intercept and at most n rows."""

    A: Host
    B: Host
    means: Host
    """What was taken from each column of [X y]. They are zero without an intercept."""


def fit_samples(
    samples: Samples, alphas: Host, *, intercept: bool, positive: bool, max_iter: int | None, seed: int
) -> LinearFit:
    """Return the fit of all the samples."""
    fitter = Fitter(samples.X, intercept=intercept, weights=samples.weights, rng=seed)
    monitor = monitor_for(None, max_iter, None, False)
    m, n = samples.X.matrix.shape
    rows = m if samples.weights is None else np.count_nonzero(samples.weights)
    intercept_fits_all = intercept and rows == 1  # and then no alpha matters
    if np.all(alphas == alphas[0]) or intercept_fits_all:
        # scikit-learn does not warn of a low rank, and only reports `rank_`.
        solution, _ = fitter.solve(samples.y, AUTO, alphas[0], None, monitor, warn_of_rank=False)
        fit = LinearFit.of(solution)
    else:
        x, c, rank = ridge_by_target(
            samples.X, samples.y, alphas, intercept=intercept, weights=samples.weights, rng=seed
        )
        # As in a `Solution`, a penalty counts towards the rank.
        fit = LinearFit(on_host(x), on_host(c), min(fitter.shape) if alphas.all() else rank, iterations=0)
    if not (positive and (fit.x < 0).any()):
        return fit
    if m < n:
        return _constrained(fit, _centred_rows(samples, intercept), alphas)
    return _constrained(fit, _centred_factor(fitter, samples), alphas)


def fit_accumulated(total: Accumulator, alphas: Host, *, positive: bool) -> LinearFit:
    """Return the fit of all the rows that an accumulator has seen."""
    problem = reduced(total)
    least = alphas.min()
    fit = LinearFit.of(problem.solve(least, warn_of_rank=False))
    means = problem.means if problem.has_intercept else np.zeros_like(problem.means)
    if (alphas > least).any() and not problem.is_empty:
        x, _, _ = ridge_by_target(*problem.equations, alphas, intercept=False)
        larger = np.flatnonzero(alphas > least)
        fit = _with_targets(fit, larger, on_host(x)[:, larger], means)
    if not (positive and (fit.x < 0).any()):
        return fit
    R, z = problem.equations
    return _constrained(fit, _Centred(_dense_on_host(R.matrix), on_host(z), means), alphas)


def _constrained(fit: LinearFit, problem: _Centred, alphas: Host) -> LinearFit:
    """Return the fit with x ≥ 0, given the one without that constraint."""
    targets = np.flatnonzero((fit.x < 0).any(axis=0))
    x = np.empty((len(fit.x), len(targets)))
    for column, target in enumerate(targets):
        x[:, column] = non_negative(problem.A, problem.B[:, target], alphas[target])
    return _with_targets(fit, targets, x, problem.means)


def _with_targets(fit: LinearFit, targets: Host, x: Host, means: Host) -> LinearFit:
    """Return the fit with other coefficients for these targets, and the intercepts that go with them."""
    of_features, of_targets = np.split(means, [len(x)])
    all_x = fit.x.astype(float)
    all_x[:, targets] = x
    intercept = fit.intercept.astype(float)
    intercept[targets] = of_targets[targets] - of_features @ x
    return fit._replace(x=all_x, intercept=intercept)


def _centred_factor(fitter: Fitter, samples: Samples) -> _Centred:
    """Return the problem of a tall X's triangular factor."""
    R, Z = (on_host(part).astype(float) for part in fitter.reduce(samples.y))
    means = _column_means(fitter, samples.Y) if fitter.has_intercept else np.zeros(R.shape[1] + Z.shape[1])
    return _Centred(R, Z, means)


def _column_means(fitter: Fitter, Y: Matrix) -> Host:
    """Return the weighted mean of each column of [X y]."""
    A = fitter.A
    backend = A.backend
    with fitter.guarded():
        ones = A.ones_column()
        sums = []
        for M in (A, Y.weighted(A.row_scale)):
            products, _ = M.gradient(backend.zeros((M.shape[1], 1), M.working), ones)
            sums.append(backend.to_host(products)[:, 0])
        means: Host = np.concatenate(sums) / A.storage.beside(ones).column_norms() ** 2
    return means


def _centred_rows(samples: Samples, intercept: bool) -> _Centred:
    """Return a wide problem's own rows, which take less memory than its n×n factor would."""
    A = samples.X.matrix
    m, n = A.shape
    CPU.require_memory(
        _WIDE_COPIES * m * n * np.dtype(float).itemsize, "positive=True on a wide X", "Use fewer features or samples."
    )
    both = np.hstack([_dense_on_host(A), _dense_on_host(samples.Y)], dtype=float)
    means = np.zeros(both.shape[1])
    if intercept:
        for _ in range(2):  # The second round removes the first one's rounding, which matters if a mean is large.
            mean = np.average(both, axis=0, weights=samples.weights)
            both -= mean
            means += mean
    if samples.weights is not None:
        both *= np.sqrt(samples.weights)[:, None]
    return _Centred(both[:, :n], both[:, n:], means)


def _dense_on_host(M: Matrix) -> Host:
    with M.backend.context():
        return M.backend.to_host(M.storage.gather(M.map_rows(Block.dense)))
