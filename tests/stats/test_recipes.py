"""The recipes of the manual, as they are printed there, against other libraries."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import curve_fit
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"


@pytest.fixture(scope="module")
def page():
    """Everything that the page defines."""
    namespace = {}
    for code in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL):
        exec(code, namespace)
    return SimpleNamespace(**namespace)


def survey(rng, m=3000):
    """Years in order, incomes and a rare dummy, in their own units; and a linear predictor."""
    X = np.column_stack([np.linspace(1990, 2020, m), rng.lognormal(10, 0.5, m), rng.random(m) < 0.05])
    return X, (X - X.mean(axis=0)) @ [0.05, 3e-5, -1.0]


def test_fixed_effects(page):
    peer = smf.ols("score ~ hours + school + C(year)", page.pupils).fit(cov_type="HC1")
    np.testing.assert_allclose(page.scores.coef, peer.params[page.scores.names], rtol=1e-10)
    np.testing.assert_allclose(page.scores.stderr, peer.bse[page.scores.names], rtol=1e-10)
    np.testing.assert_allclose(page.predicted, peer.predict(page.new), rtol=1e-12)


@pytest.mark.parametrize("put", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_generalised_linear_models(page, rng, family, put):
    X, eta = survey(rng)
    if family == "logistic":
        y, ours, theirs = 1.0 * (rng.random(len(X)) < expit(eta)), page.LOGISTIC, sm.families.Binomial()
        model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    else:
        y, ours, theirs = rng.poisson(np.exp(eta)), page.POISSON, sm.families.Poisson()
        model = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    coef, stderr = page.glm(put(X), y, ours)
    peer = sm.GLM(y, sm.add_constant(X), theirs).fit(tol=1e-12)
    np.testing.assert_allclose(coef, peer.params, rtol=1e-7)
    np.testing.assert_allclose(stderr, peer.bse, rtol=1e-6)
    spread = X.std(axis=0)
    model.fit((X - X.mean(axis=0)) / spread, y)
    np.testing.assert_allclose(coef[1:], model.coef_.ravel() / spread, rtol=1e-6)


def test_probabilities_that_round_to_zero_and_one(page, rng):
    X = np.linspace(-100, 100, 4000)[:, None]
    y = 1.0 * (rng.random(len(X)) < expit(X[:, 0]))
    coef, stderr = page.glm(X, y, page.LOGISTIC)
    assert expit(coef[0] + 100 * coef[1]) == 1
    peer = sm.Logit(y, sm.add_constant(X)).fit(disp=False, tol=1e-12)
    np.testing.assert_allclose(coef, peer.params, rtol=1e-7)
    np.testing.assert_allclose(stderr, peer.bse, rtol=1e-4)


def test_classes_that_a_column_separates_are_refused(page):
    X = np.linspace(-1, 1, 50)[:, None]
    with pytest.raises(RuntimeError, match="No convergence"):
        page.glm(X, 1.0 * (X[:, 0] > 0), page.LOGISTIC)


def test_huber(page, rng):
    X, eta = survey(rng)
    y = eta + rng.standard_t(1.5, len(X))
    fit = page.huber(X, y)
    peer = sm.RLM(y, sm.add_constant(X), sm.robust.norms.HuberT()).fit(conv="coefs", tol=1e-10)
    np.testing.assert_allclose(fit.coef, peer.params, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, peer.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.conf_int(), peer.conf_int(), rtol=1e-5)


def test_levenberg_marquardt(page, rng):
    """Two decays, in units that differ widely, from a start at which the first steps overshoot."""
    t = np.linspace(0, 4000, 2000)

    def model(t, *p):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t)

    def jacobian(t, *p):
        fast, slow = np.exp(-p[1] * t), np.exp(-p[3] * t)
        return np.column_stack([fast, -p[0] * t * fast, slow, -p[2] * t * slow])

    y = model(t, 5e4, 1e-2, 2e4, 1e-3) + rng.normal(0, 300, len(t))
    start = np.array([1e4, 3e-2, 1e4, 3e-4])
    with np.errstate(over="ignore"):
        p, stderr = page.levenberg_marquardt(lambda p: model(t, *p) - y, lambda p: jacobian(t, *p), start)
        expected, covariance = curve_fit(model, t, y, start, jac=jacobian, xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(p, expected, rtol=1e-8)
    np.testing.assert_allclose(stderr, np.sqrt(covariance.diagonal()), rtol=1e-6)


@pytest.mark.parametrize("weights", [(1, 1, 1), (1e-4, 1, 1e4), (1, 0, 30)])
def test_many_weightings(page, rng, weights):
    """The last kind has fewer rows than columns."""
    kinds = [(rng.normal(size=(m, 6)), rng.normal(size=m)) for m in (500, 300, 2)]
    root = np.repeat(np.sqrt(weights), [len(b) for _, b in kinds])
    A, b = map(np.concatenate, zip(*kinds, strict=True))
    expected = np.linalg.lstsq(root[:, None] * A, root * b)[0]
    np.testing.assert_allclose(page.refitter(kinds)(weights), expected, rtol=1e-9)
