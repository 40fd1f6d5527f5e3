"""A row of zero weight may hold anything."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from sketchls import Rows
from sketchls.stats import regress, ridge_path

RIDGES = [0.5, 40.0]
FORMS = {
    "array": np.asarray,
    "masked": np.ma.masked_invalid,
    "frame": lambda X: pd.DataFrame(X).astype("Float64"),
    "sparse": scipy.sparse.csr_array,
    "rows": lambda X: Rows(X.__getitem__, X.shape),
}


def with_gaps(rng, m=300, levels=30):
    """Return X, y and the weights. X has a year and dummies. The first rows are absent, and some others."""
    X = np.column_stack([np.linspace(2000, 2020, m), np.eye(levels)[np.arange(m) % levels, 1:]])
    y = 0.1 * X[:, 0] + rng.normal(size=m)
    weights = rng.uniform(1, 3, m)
    weights[[0, 1, 2, 150, 299]] = 0
    X[0], X[150, 3], y[1], y[299] = np.nan, np.inf, np.nan, -np.inf
    return X, y, weights


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("errors", ["classical", "HC1", "HC3", "clustered"])
def test_a_regression(rng, form, errors):
    X, y, weights = with_gaps(rng)
    kept = weights > 0
    labels = np.where(kept, rng.integers(0, 100, len(y)), np.nan)

    def fit(X, rows):
        options = {"clusters": labels[rows]} if errors == "clustered" else {"errors": errors}
        return regress(X, y[rows], weights=weights[rows], **options)

    found, expected = fit(FORMS[form](X), slice(None)), fit(X[kept], kept)
    for name in "coef", "stderr", "r_squared", "df_resid":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)
    np.testing.assert_allclose(found.leverage()[kept], expected.leverage(), rtol=1e-9)
    assert not found.leverage()[~kept].any()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("levels", [30, 400], ids=["tall", "wide"])
def test_a_path(rng, form, levels):
    X, y, weights = with_gaps(rng, levels=levels)
    kept = weights > 0
    found = ridge_path(FORMS[form](X), y, RIDGES, weights=weights)
    expected = ridge_path(X[kept], y[kept], RIDGES, weights=weights[kept])
    for name in "x", "intercept", "loo":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("fit", [regress, lambda X, y, **options: ridge_path(X, y, RIDGES, **options)])
@pytest.mark.parametrize(("row", "message"), [(150, r"X\[150, 3\]"), (1, r"y\[1\]")])
def test_a_gap_that_has_a_weight_is_refused(rng, fit, row, message):
    X, y, weights = with_gaps(rng)
    weights[row] = 1
    with pytest.raises(ValueError, match=message):
        fit(X, y, weights=weights)
