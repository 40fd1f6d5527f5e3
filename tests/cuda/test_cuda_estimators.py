"""The scikit-learn estimators on a GPU's arrays, wherever those lie. The CPU's own fit is the reference."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score

from sketchls._backends.cuda import CudaBackend
from sketchls.sklearn import SketchedLinearRegression, SketchedRidge, SketchedRidgeCV

M, N = 1500, 6
ALPHAS = [1e5, 300.0, 1.0]
MODELS = {
    "plain": SketchedLinearRegression(),
    "positive": SketchedRidge(positive=True),
    "an alpha each": SketchedRidge([0.0, 300.0]),
    "leave one out": SketchedRidgeCV(ALPHAS, alpha_per_target=True),
    "folds": SketchedRidgeCV(ALPHAS, cv=2),
}
models = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@pytest.fixture
def data(rng):
    X = rng.normal(1, 1, (M, N))
    return X, X @ (rng.normal(size=(N, 2)) * [1, 0.01]) + rng.normal(3, 1, (M, 2)), rng.uniform(1, 2, M)


@pytest.fixture(params=[0, 1], ids=["current", "other"])
def device(hardware, request):
    """A device for the data. Device 0 stays current."""
    if request.param >= hardware.cuda.runtime.getDeviceCount():
        pytest.skip("needs two GPUs")
    return hardware.cuda.Device(request.param)


@pytest.fixture
def downloads(monkeypatch):
    """The number of entries in each array that the back end has brought to the host."""
    sizes, to_host = [], CudaBackend.to_host
    monkeypatch.setattr(CudaBackend, "to_host", lambda self, x: sizes.append(x.size) or to_host(self, x))
    return sizes


def placed(cupy, device, *arrays):
    with device:
        return [cupy.asarray(array) for array in arrays]


def assert_like_the_cpu(model, on_gpu, data, downloads, to_host):
    X, y, _ = data
    found = clone(model).fit(*on_gpu)
    assert max(downloads) <= M, "more than the weights went to the host"
    expected = clone(model).fit(*data)
    np.testing.assert_array_equal(getattr(found, "alpha_", 0), getattr(expected, "alpha_", 0))
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-11)
    fitted = found.predict(on_gpu[0])
    assert (type(fitted), fitted.device) == (type(on_gpu[0]), on_gpu[0].device)
    np.testing.assert_allclose(to_host(fitted), expected.predict(X), atol=1e-11)
    assert found.score(*on_gpu) == pytest.approx(expected.score(*data), abs=1e-12)
    assert max(downloads) <= y.size, "X went to the host"


@models
def test_cupy_arrays_on_hardware(hardware, device, data, downloads, model):
    assert_like_the_cpu(model, placed(hardware, device, *data), data, downloads, hardware.asnumpy)
    assert hardware.cuda.Device().id == 0


@models
def test_tensors_on_hardware(torch, device, data, downloads, model):
    tensors = [torch.from_numpy(array).to(f"cuda:{device.id}") for array in data]
    assert_like_the_cpu(model, tensors, data, downloads, lambda tensor: tensor.cpu().numpy())


def test_a_search_on_hardware(hardware, device, data):
    X, y = data[0], data[1][:, 0]
    search = GridSearchCV(SketchedRidge(), {"alpha": ALPHAS}, cv=2, error_score="raise")
    with device:  # scikit-learn splits the arrays on the current device
        on_gpu = placed(hardware, device, X, y)
        assert search.fit(*on_gpu).best_params_ == {"alpha": 1.0}
        scores = cross_val_score(SketchedRidge(), *on_gpu, cv=2, error_score="raise")
    np.testing.assert_allclose(scores, cross_val_score(SketchedRidge(), X, y, cv=2), rtol=1e-12)


def test_partial_fit_on_hardware(hardware, device, data, downloads):
    model = SketchedRidge(positive=True)
    for rows in (slice(0, 3), slice(3, 900), slice(900, M)):
        model.partial_fit(*placed(hardware, device, *(array[rows] for array in data)))
    assert max(downloads) <= M
    np.testing.assert_allclose(model.coef_, clone(model).fit(*data).coef_, atol=1e-11)


def test_single_precision_and_targets_from_elsewhere_on_hardware(hardware, device, data):
    X, y = data[0].astype(np.float32), data[1][:, 0].astype(np.float32)
    expected = SketchedRidge().fit(X, y).predict(X)
    (on_gpu,) = placed(hardware, device, X)
    for target in (y, y.tolist(), hardware.asarray(y)):
        fitted = SketchedRidge(hardware.ones(1)).fit(on_gpu, target).predict(on_gpu)
        np.testing.assert_allclose(hardware.asnumpy(fitted), expected, atol=2e-5, strict=True)
    np.testing.assert_array_equal(SketchedRidge().fit(X, hardware.asarray(y)).predict(X), expected)


def test_a_sparse_and_a_wide_matrix_on_hardware(hardware, device, data):
    from cupyx.scipy.sparse import csr_matrix

    X, y, _ = data
    with device:
        sparse = csr_matrix(scipy.sparse.csr_matrix(X))
    assert SketchedRidge().fit(sparse, y).score(sparse, y) == pytest.approx(SketchedRidge().fit(X, y).score(X, y))
    wide, model = (X[:40].T.copy(), y[:N]), SketchedRidge(positive=True)
    np.testing.assert_allclose(
        model.fit(*placed(hardware, device, *wide)).coef_, clone(model).fit(*wide).coef_, atol=1e-11
    )
