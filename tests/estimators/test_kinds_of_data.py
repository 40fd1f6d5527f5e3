"""The estimators take every real input that `solve` takes, and pass on its advice."""

from types import SimpleNamespace

import numpy as np
import pytest

from sketchls.sklearn import SketchedLinearRegression, SketchedRidgeCV

X = np.random.default_rng(0).integers(0, 4, (40, 3)).astype(float)  # Every type holds these exactly.
COEF = np.array([1.0, 2.0, 3.0])
Y = X @ COEF


def tensor(values):
    return pytest.importorskip("torch").tensor(values)


def jax_array(values, dtype=None):
    return pytest.importorskip("jax.numpy").asarray(values, dtype)


ARRAYS = {
    "bfloat16 tensor": lambda values: tensor(values).bfloat16(),
    "half tensor": lambda values: tensor(values).half(),
    "sparse tensor": lambda values: tensor(values).to_sparse(),
    "negated tensor": lambda values: tensor(-1j * values).conj().imag,
    "bfloat16 in JAX": lambda values: jax_array(values, "bfloat16"),
    "sparse in JAX": lambda values: pytest.importorskip("jax.experimental.sparse").BCOO.fromdense(jax_array(values)),
}
MATRICES = {
    "matrix": lambda values: values.view(np.matrix),
    "any operator": lambda M: SimpleNamespace(shape=M.shape, dtype=M.dtype, matvec=M.dot, rmatvec=M.T.dot),
}


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("name", ARRAYS | MATRICES)
def test_features(name, method):
    given = (ARRAYS | MATRICES)[name](X)
    model = getattr(SketchedLinearRegression(), method)(given, Y)
    np.testing.assert_allclose(model.coef_, COEF, rtol=1e-5)
    predicted = model.predict(given)
    assert type(predicted) is np.ndarray
    np.testing.assert_allclose(predicted, Y, atol=1e-4)


@pytest.mark.parametrize("name", ARRAYS)
def test_targets_and_weights(name):
    y, weights = ARRAYS[name](Y), ARRAYS[name](1 + X[:, 0])
    model = SketchedRidgeCV([1e-9]).fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, COEF, rtol=1e-5)
    assert model.score(X, y, weights) == pytest.approx(1)


def test_a_query_is_to_be_collected():
    query = pytest.importorskip("polars").LazyFrame(X)
    model = SketchedLinearRegression().fit(X, Y)
    calls = [(model.fit, query, Y), (model.fit, X, query), (model.predict, query), (model.score, X, query)]
    for method, *arguments in calls:
        with pytest.raises(TypeError, match=r"collect\(\)"):
            method(*arguments)


@pytest.mark.parametrize("method", ["fit", "predict"])
def test_a_complex_tensor_is_refused(method):
    arguments = (tensor(1j * X), Y)[: 2 if method == "fit" else 1]
    with pytest.raises(ValueError, match="complex"):
        getattr(SketchedLinearRegression().fit(X, Y), method)(*arguments)
