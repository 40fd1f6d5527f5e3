"""The ridge that is chosen depends neither on the type of the data nor on the units of y."""

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from sketchls.sklearn import SketchedRidgeCV
from sketchls.stats import ridge_path

ALPHAS = np.logspace(-4, 3, 8)
UNITS = [(np.float32, 1), (np.float32, 1e20), (np.float32, 1e-25), (np.float64, 1e170), (np.float64, 1e-170)]


def close_errors(rng, dtype, m=20_000):
    """With so many rows, the errors of the small ridges agree to more than seven digits."""
    X = rng.normal(size=(m, 4)).astype(np.float32)
    Y = (X @ rng.normal(0, 0.5, (4, 3)) + rng.normal(size=(m, 3))).astype(np.float32)
    return X.astype(dtype), Y.astype(dtype)


@pytest.mark.parametrize(("dtype", "unit"), UNITS)
def test_the_least_error_is_that_of_the_best_ridge(rng, dtype, unit):
    X, Y = close_errors(rng, dtype)
    exact = RidgeCV(ALPHAS, store_cv_results=True).fit(X.astype(float), Y.astype(float)).cv_results_.mean(axis=0).T
    path = ridge_path(X, Y * dtype(unit), ALPHAS)
    assert path.loo.dtype == path.loo_by_target.dtype == dtype
    assert ALPHAS[path.loo.argmin()] == path.best == ALPHAS[exact.mean(axis=1).argmin()]
    np.testing.assert_array_equal(path.loo_by_target.argmin(axis=0), exact.argmin(axis=0))
    if unit == 1:
        np.testing.assert_allclose(path.loo_by_target, exact, rtol=2e-7)


@pytest.mark.parametrize(("dtype", "unit"), UNITS)
@pytest.mark.parametrize("options", [{}, {"alpha_per_target": True}, {"cv": 3}], ids=str)
def test_the_estimator_chooses_as_in_double_precision(rng, dtype, unit, options):
    X, Y = close_errors(rng, dtype)
    expected = RidgeCV(ALPHAS, **options).fit(X.astype(float), Y.astype(float))
    model = SketchedRidgeCV(ALPHAS, **options).fit(X, Y * dtype(unit))
    np.testing.assert_array_equal(model.alpha_, expected.alpha_)
    if "cv" in options:
        np.testing.assert_allclose(model.best_score_, expected.best_score_, rtol=1e-6)
    elif dtype == np.float32:
        np.testing.assert_allclose(model.best_score_, expected.best_score_ * unit**2, rtol=1e-6)


def test_splits_tell_close_fits_apart(rng):
    """R² rounds to 1 for both ridges."""
    X = rng.normal(size=(300, 3))
    assert SketchedRidgeCV([1e-7, 1e-12], cv=3).fit(X, X @ [1.0, 2.0, 3.0]).alpha_ == 1e-12
