"""The distribution behind p-values and intervals, against statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm

from sketchls.stats import regress


def sample(rng, count, m=120):
    groups = np.arange(m) % count
    X = rng.normal(size=(m, 2))
    return X, 0.2 * X[:, 0] + rng.normal(size=count)[groups] + rng.normal(size=m), groups


@pytest.mark.parametrize("use_t", [None, True, False, np.True_])
@pytest.mark.parametrize("errors", ["classical", "HC0", "HC1", "HC2", "HC3", "clustered"])
def test_agreement_with_statsmodels(rng, errors, use_t):
    X, y, groups = sample(rng, 6)
    weights = rng.uniform(1, 3, len(y))
    model = sm.WLS(y, sm.add_constant(X), weights)
    if errors == "clustered":
        ours = regress(X, y, weights=weights, clusters=groups, use_t=use_t)
        theirs = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=use_t)
    else:
        ours = regress(X, y, weights=weights, errors=errors, use_t=use_t)
        theirs = model.fit(cov_type=errors.replace("classical", "nonrobust"), use_t=use_t)
    np.testing.assert_allclose(ours.p_values, theirs.pvalues, rtol=1e-9)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-10)
    assert ours.df_resid == theirs.df_resid


def test_a_cluster_of_zero_weight_does_not_count(rng):
    X, y, groups = sample(rng, 6)
    kept = groups != 2
    weighted = regress(X, y, weights=kept, clusters=groups, use_t=True)
    dropped = regress(X[kept], y[kept], clusters=groups[kept], use_t=True)
    np.testing.assert_allclose(weighted.p_values, dropped.p_values, rtol=1e-10)
    assert "5 clusters" in repr(weighted)


@pytest.mark.parametrize("use_t", [None, True])
@pytest.mark.parametrize("count", [4, 29, 30])
def test_the_table_counts_the_clusters(rng, count, use_t):
    X, y, groups = sample(rng, count)
    fit = pickle.loads(pickle.dumps(regress(X, y, clusters=groups, use_t=use_t)))
    for text in repr(fit), fit._repr_html_():
        assert f"{count} clusters" in text
        assert ("use_t" in text) == (count < 30)
        assert (f"t with {count - 1} degrees" in text) == bool(use_t)


def test_a_pickle_that_lacks_the_count_prints_without_it(rng):
    X, y, groups = sample(rng, 4)
    fit = regress(X, y, clusters=groups)
    first, _, *table = repr(fit).splitlines()
    del vars(fit)["_clusters"]
    assert repr(pickle.loads(pickle.dumps(fit))).splitlines() == [first, *table]


@pytest.mark.parametrize("use_t", ["yes", 3, [True]])
def test_use_t_is_a_flag(rng, use_t):
    X, y, _ = sample(rng, 4)
    with pytest.raises(TypeError, match="use_t is"):
        regress(X, y, use_t=use_t)
