"""Paths and robust errors on design matrices in raw units, where the least norm can cost the fit."""

import numpy as np
import pytest
from designs import DESIGNS, assert_fits, design

from sketchls.stats import regress, ridge_path

RIDGES = [0.0, 1e-6, 1.0]


@pytest.mark.filterwarnings("ignore:The leave-one-out errors may be inaccurate")
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("shape", [(300, 26), (14, 40)], ids=str)
@pytest.mark.parametrize("span", [1, 100])
def test_a_path_fits_as_lapack_does(name, shape, span):
    A, b = design(name, *shape, span=span, noise=1e-3)
    weights = np.arange(len(b)) % 5 / 2
    path = ridge_path(A, b, RIDGES, weights=weights)
    for ridge, x, c in zip(RIDGES, path.x, path.intercept, strict=True):
        assert_fits(A, b, x, weights=weights, ridge=ridge or None, intercept=c)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sketchls.RankWarning")
@pytest.mark.parametrize("degree", [20, 22, 24])
def test_robust_errors_beside_raw_powers(rng, degree):
    """The last column is well determined, and is all but independent of the others."""
    t = np.linspace(0, 100, 1500)
    dose = rng.normal(size=len(t))
    X = np.column_stack([np.vander(t, degree + 1, increasing=True)[:, 1:], dose])
    fit = regress(X, np.sin(t / 10) + dose + 1e-3 * rng.normal(size=len(t)), errors="HC1")
    assert fit.stderr[-1] == pytest.approx(1e-3 / len(t) ** 0.5, rel=0.15)
