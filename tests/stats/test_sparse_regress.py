"""A sparse X stays sparse where its Gram matrix will do, and its results are those of a dense QR all the same."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from reference import relative_error

from sketchls._backends.cpu import compiler
from sketchls._matrices import Matrix
from sketchls.stats import regress, ridge_path

ERRORS = ["classical", "HC0", "HC1", "HC2", "HC3", "clustered"]
RIDGES = [0.0, 1e-3, 1.0, 300.0]
M = 3000


def dummies(labels):
    codes = np.unique_inverse(labels).inverse_indices
    return sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def table(rng, flaw=None, m=M):
    """Days in order, places of very unequal size, and numbers in their own units. Return X, y and the days."""
    day = np.sort(rng.integers(0, 60, m))
    place = rng.choice(30, m, p=np.geomspace(1, 30, 30) / np.geomspace(1, 30, 30).sum())
    numbers = [rng.exponential(20, m), rng.normal(1013, 5, m)]
    skip = 0 if flaw == "every level" else 1
    parts = [dummies(day)[:, skip:], dummies(place)[:, skip:]]
    if flaw == "nearly dependent":  # a distance that the place all but fixes
        numbers.append(rng.uniform(100, 3000, 30)[place] + rng.normal(0, 0.3, m))
    if flaw == "lone rows":
        parts.append(sp.csr_array(np.equal.outer(np.arange(m), [5, 900]).astype(float)))
    if flaw == "outlier":
        numbers[0][7] = 3e6
    if flaw == "trends":  # Each day has its own slope in a raw year, so half the directions are weak.
        parts.append(sp.diags_array(rng.uniform(2018, 2020, m)) @ dummies(day))
    X = sp.hstack([np.column_stack(numbers), *parts], format="csr")
    return X, 0.01 * numbers[1] + np.sin(day) + (1 + place / 10) * rng.normal(size=m), day


def options_for(errors, rng, m=M):
    return {"clusters": rng.integers(0, 200, m)} if errors == "clustered" else {"errors": errors}


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, [str(warning.message) for warning in caught]


def assert_as_dense(X, y, rtol=1e-10, **options):
    """Return the sparse fit."""
    (ours, said), (dense, expected) = (with_warnings(regress, Z, y, **options) for Z in (X, X.toarray()))
    assert said == expected
    assert relative_error(ours.coef, dense.coef) < rtol
    np.testing.assert_allclose(ours.stderr, dense.stderr, rtol=rtol)
    is_known = np.isfinite(dense.stderr)
    scale = np.outer(dense.stderr[is_known], dense.stderr[is_known])
    known = np.ix_(is_known, is_known)
    np.testing.assert_allclose(ours.covariance[known] / scale, dense.covariance[known] / scale, rtol=0, atol=rtol)
    np.testing.assert_allclose(ours.leverage(), dense.leverage(), rtol=0, atol=rtol)
    assert (ours.r_squared, ours.df_resid) == pytest.approx((dense.r_squared, dense.df_resid), rel=rtol)
    return ours


@pytest.mark.parametrize("errors", ERRORS)
def test_agreement_with_statsmodels(rng, errors):
    X, y, _ = table(rng)
    weights = rng.uniform(1, 50, M)
    options = options_for(errors, rng)
    ours = regress(X, y, weights=weights, **options)
    kind = {"classical": "nonrobust", "clustered": "cluster"}.get(errors, errors)
    extra = {"groups": options["clusters"]} if errors == "clustered" else None
    theirs = sm.WLS(y, sm.add_constant(X.toarray()), weights).fit(method="qr", cov_type=kind, cov_kwds=extra)
    assert ours.solution.method == "gram"
    assert relative_error(ours.coef, theirs.params) < 1e-10
    np.testing.assert_allclose(ours.stderr, theirs.bse, rtol=1e-9)


@pytest.mark.parametrize("errors", ["classical", "HC1", "HC3", "clustered"])
@pytest.mark.parametrize("flaw", ["every level", "nearly dependent", "lone rows", "outlier"])
def test_awkward_columns_stay_sparse(rng, errors, flaw):
    X, y, _ = table(rng, flaw)
    weights = rng.uniform(1, 9, M) * (rng.random(M) < 0.95) if errors == "HC1" else None
    fit = assert_as_dense(X, y, weights=weights, intercept=errors != "HC1", **options_for(errors, rng))
    assert fit.solution.method == "gram"


@pytest.mark.parametrize("flaw", ["trends", "heavy rows"])
def test_what_a_gram_matrix_would_spoil_goes_to_qr(rng, flaw):
    X, y, _ = table(rng, flaw)
    weights = np.where(np.arange(M) % 500, 1, 1e14) if flaw == "heavy rows" else None
    rtol = 1e-8 if flaw == "heavy rows" else 1e-10  # κu, for κ = 1e7 times that of X
    assert assert_as_dense(X, y, rtol, weights=weights, errors="HC3").solution.method == "direct"


@pytest.mark.parametrize("clusters", ["days", "two", "pairs"])
def test_clusters_of_any_size(rng, clusters):
    X, y, day = table(rng)
    assert_as_dense(X, y, clusters={"days": day, "two": np.arange(M) % 2, "pairs": np.arange(M) // 2}[clusters])


@pytest.mark.parametrize("errors", ["HC0", "clustered"])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_variance_that_cancels(rng, errors, noise):
    """The intercept is the mean of the first day, which has no noise or next to none.

    Its correlations carry the rounding in Q, about 1e-13, over that noise.
    """
    _, y, day = table(rng)
    y[day == 0] = 1 + noise * rng.normal(size=np.count_nonzero(day == 0))
    fit = assert_as_dense(dummies(day)[:, 1:], y, rtol=1e-7, **options_for(errors, rng))
    assert np.isnan(fit.stderr[0]) == (not noise)


def test_a_coefficient_that_rests_on_two_rows_is_warned_of(rng):
    X, y, _ = table(rng)
    X = sp.hstack([X, sp.csr_array(np.isin(np.arange(M), [10, 2000])[:, None].astype(float))], format="csr")
    with pytest.warns(UserWarning, match=f"far too small for 'x{X.shape[1] - 1}'\\."):
        regress(X, y, errors="HC1")


@pytest.mark.parametrize("form", ["float32", "whole numbers", "csc", "repeated entries"])
def test_any_form_of_sparse_matrix(rng, form):
    X, y, _ = table(rng)
    X.data = X.data.round() + 1
    if form == "repeated entries":
        X = sp.csr_array((np.repeat(X.data / 2, 2), np.repeat(X.indices, 2), 2 * X.indptr), shape=X.shape)
    X = {"float32": X.astype(np.float32), "whole numbers": X.astype(int), "csc": X.tocsc()}.get(form, X)
    single = form == "float32"
    for errors in "HC3", "clustered":
        assert_as_dense(X, y.astype(np.float32) if single else y, 1e-6 if single else 1e-10, **options_for(errors, rng))


@pytest.mark.parametrize("errors", ["HC3", "clustered"])
def test_without_numba(rng, monkeypatch, errors):
    monkeypatch.setattr(compiler, "is_available", lambda: False)
    X, y, _ = table(rng, "nearly dependent")
    assert assert_as_dense(X, y, **options_for(errors, rng)).solution.method == "gram"


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("flaw", [None, "every level", "nearly dependent", "lone rows", "outlier", "wide"])
def test_a_path_needs_no_qr(rng, monkeypatch, flaw, intercept):
    X = sp.random_array((80, 2000), density=0.02, rng=rng, format="csr") if flaw == "wide" else table(rng, flaw)[0]
    m = X.shape[0]
    Y = rng.normal(size=(m, 2)) + np.linspace(0, 3, m)[:, None]
    options = {"intercept": intercept, "weights": rng.uniform(1, 5, m)}
    dense = ridge_path(X.toarray(), Y, RIDGES, **options)
    monkeypatch.setattr(Matrix, "triangle", lambda *_: pytest.fail("X was made dense"))
    ours = ridge_path(X, Y, RIDGES, **options)
    assert max(map(relative_error, ours.x, dense.x)) < 1e-9
    np.testing.assert_allclose(ours.intercept, dense.intercept, rtol=1e-8)
    np.testing.assert_allclose(ours.loo_by_target, dense.loo_by_target, rtol=1e-9)


@pytest.mark.parametrize("errors", ["HC3", "clustered"])
def test_memory_does_not_grow_with_the_clusters_or_the_columns(rng, errors):
    """A dense X would take 320 MB, and the sums of all the clusters 64."""
    m = 200_000
    X = dummies(rng.integers(0, 200, m))[:, 1:]
    y = rng.normal(size=m)
    options = {"clusters": rng.integers(0, 20_000, m)} if errors == "clustered" else {"errors": errors}
    regress(X, y, **options)
    tracemalloc.start()
    regress(X, y, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32e6
