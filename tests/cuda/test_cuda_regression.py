"""The intercept, the exact small problem and the statistics, on the device."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from cuda_passes import sparse_class
from cuda_problems import problem, routes
from forced import force_route
from reference import centred_fit, relative_error

import sketchls
from sketchls._backends.cuda import CudaBackend
from sketchls._solver.routes import SingleGram
from sketchls.sklearn import SketchedRidge, SketchedRidgeCV
from sketchls.stats import regress, ridge_path

shapes = pytest.mark.parametrize(("m", "n"), [(1500, 12), (9, 30)], ids=["tall", "wide"])


@pytest.fixture(params=["dense", "sparse", "unhosted"])
def place(request, cupy, monkeypatch):
    if request.param == "unhosted":
        monkeypatch.setattr(CudaBackend, "hosted_columns", 0)
    if request.param == "sparse":
        return lambda A: sparse_class("csr_matrix")(scipy.sparse.csr_matrix(A))
    return cupy.asarray


@routes
@shapes
def test_an_intercept_with_a_huge_mean(cupy, place, m, n, route):
    (A, b), weights = problem(m=m, n=n), 1 + np.arange(m) % 3.0
    A[:, 1] += 1e11
    solution = sketchls.solve(place(A), cupy.asarray(b), intercept=True, weights=weights, ridge=0.5, **route)
    x, c = centred_fit(A, b, weights, 0.5)
    assert relative_error(solution.x.get(), x) < 1e-12
    assert solution.intercept == pytest.approx(c, rel=1e-10)


def test_an_intercept_by_the_single_precision_gram_matrix(cupy, monkeypatch):
    force_route(monkeypatch, SingleGram())
    A, b = problem()
    solution = sketchls.solve(cupy.asarray(A + 3), cupy.asarray(b), intercept=True)
    assert solution.method == "gram"
    assert relative_error(solution.x.get(), centred_fit(A + 3, b)[0]) < 1e-12


def test_the_least_norm_leaves_the_intercept_out(cupy, place):
    A, b = problem()
    A[:, 3] = 1 - A[:, 0].round()
    A[:, 0] = 1 - A[:, 3]
    with pytest.warns(sketchls.RankWarning):
        x = sketchls.solve(place(A), cupy.asarray(b), intercept=True).x
    assert relative_error(x.get(), centred_fit(A, b)[0]) < 1e-12


@pytest.mark.parametrize("sketch", [None, sketchls.SparseSign(400)], ids=repr)
def test_reduce(cupy, place, sketch):
    A, b = problem()
    R, z = (M.get() for M in sketchls.factorize(place(A), sketch=sketch).reduce(cupy.asarray(b)))
    assert relative_error(R.T @ R, A.T @ A) < 1e-14
    assert relative_error(R.T @ z, A.T @ b) < 1e-13


@pytest.mark.parametrize(
    "options", [{}, {"errors": "HC3"}, {"clusters": np.arange(1500) % 40}], ids=["classical", "HC3", "clusters"]
)
def test_regress(cupy, place, options):
    (X, y), weights = problem(), np.arange(1500) % 3.0
    found = regress(place(X), cupy.asarray(y), weights=weights, **options)
    expected = regress(X, y, weights=weights, **options)
    for name in ("coef", "stderr", "p_values"):
        assert relative_error(getattr(found, name).get(), getattr(expected, name)) < 1e-11
    assert relative_error(found.leverage().get(), expected.leverage()) < 1e-12
    assert repr(found) == repr(expected)


@shapes
def test_ridge_path(cupy, place, m, n):
    X, y = problem(m=m, n=n)
    found, expected = ridge_path(place(X), cupy.asarray(y), [0.1, 1e4]), ridge_path(X, y, [0.1, 1e4])
    for name in ("x", "intercept", "loo"):
        assert relative_error(getattr(found, name).get(), getattr(expected, name)) < 1e-11


@pytest.mark.parametrize("model", [SketchedRidge(positive=True), SketchedRidgeCV(cv=2)], ids=repr)
def test_the_estimators_on_hardware(hardware, model):
    (X, y), cupy = problem(), hardware
    expected = model.fit(X, y).predict(X)
    assert relative_error(model.fit(cupy.asarray(X), cupy.asarray(y)).predict(cupy.asarray(X)).get(), expected) < 1e-11


def assert_same_on_second(found, expected, tolerance=1e-10):
    assert found.device.id == 1
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found.get(), expected, rtol=tolerance)


@pytest.mark.parametrize("errors", ["HC1", "HC3", "clustered", "heavy rows"])
def test_a_regression_on_another_device(put, errors):
    X, y = problem(m=600, n=5)
    X[:, 0] = np.arange(600) == 9 if errors == "HC3" else 1

    def fit(put):
        options = {
            "clustered": {"clusters": put(np.arange(600) % 40)},
            "heavy rows": {"weights": put(np.where(np.arange(600) < 2, 1e20, 1)), "errors": "HC2"},
        }
        return regress(put(X), put(y), intercept=False, **options.get(errors, {"errors": errors}))

    found, expected = fit(put), fit(np.asarray)
    assert_same_on_second(found.conf_int(), expected.conf_int())
    assert_same_on_second(found.leverage(), expected.leverage())
    assert found.r_squared == pytest.approx(expected.r_squared, rel=1e-10)
    assert repr(found) == repr(expected)
    assert found._repr_html_() == expected._repr_html_()


@shapes
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-5)])
def test_a_ridge_path_on_another_device(put, m, n, dtype, tolerance):
    X, Y = (M.astype(dtype) for M in problem(m=m, n=n, k=(3,)))
    X[:, 0] = np.arange(m) == 4
    ridges = np.array([0, 0.1, 1e4])
    found, expected = ridge_path(*map(put, (X, Y, ridges))), ridge_path(X, Y, ridges)
    for name in ("x", "intercept", "loo", "loo_by_target"):
        assert_same_on_second(getattr(found, name), getattr(expected, name), tolerance)
    assert repr(found) == repr(expected)


def test_results_from_another_device_are_pickled_on_hardware(hardware):
    X, y = problem(m=600, n=5)
    with hardware.cuda.Device(hardware.cuda.runtime.getDeviceCount() - 1):
        data = hardware.asarray(X), hardware.asarray(y)
    for result in (regress(*data), ridge_path(*data, [1, 2])):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("options", [{"errors": "HC3"}, {"clusters": np.arange(3000) % 1000}, {"intercept": False}])
def test_x_stays_on_the_device(stand_in, gpu, options):
    X, y = problem(m=3000, n=24)
    data = stand_in.asarray(X), stand_in.asarray(y)
    regress(*data, **options).leverage()
    ridge_path(*data, [0, 1])
    assert gpu.largest_download <= 2 * y.nbytes
