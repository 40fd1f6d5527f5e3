"""An entry of zero weight may be missing."""

import tracemalloc

import numpy as np
import pytest
from designs import design
from reference import relative_error

import sketchls
from sketchls._backends.portable import Backend
from sketchls.sklearn import SketchedRidge

SHAPES = [(600, 8), (12, 60)]


def with_gaps(rng, shape, filler=np.nan):
    """Return A, b and the weights; and the rows of each that are present."""
    A, b = rng.normal(100, 1, shape), rng.standard_normal(shape[0])
    weights = rng.uniform(0.5, 2, shape[0])
    absent = np.array([0, 5, 6, shape[0] - 1])
    weights[absent] = 0
    A[absent[:3], [1, 0, -1]] = filler
    b[absent[1:]] = filler
    return (A, b, weights), (A[weights > 0], b[weights > 0], weights[weights > 0])


def by_solve(A, b, weights, **options):
    return sketchls.solve(A, b, weights=weights, **options)


def by_factorize(A, b, weights, **options):
    return sketchls.factorize(A, weights=weights, **options).solve(b)


def by_accumulator(A, b, weights, **options):
    return sketchls.Accumulator(**options).add(A, b, weights).solve()


def by_single_rows(A, b, weights, **options):
    total = sketchls.Accumulator(**options)
    for i in range(len(b)):
        total.add(A[i : i + 1], b[i : i + 1], weights[i : i + 1])
    return total.solve()


ENTRANCES = [by_solve, by_factorize, by_accumulator, by_single_rows]
pytestmark = pytest.mark.filterwarnings("ignore::sketchls.RankWarning")


def assert_same_fit(found, expected):
    assert relative_error(np.asarray(found.x), expected.x) < 1e-11
    assert found.intercept == pytest.approx(expected.intercept, rel=1e-9)
    assert found.residual_norm == pytest.approx(expected.residual_norm, abs=1e-9)
    assert found.rank == expected.rank


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("filler", [np.nan, -np.inf])
@pytest.mark.parametrize("intercept", [False, True])
def test_absent_rows_do_not_count(rng, entrance, shape, filler, intercept):
    given, present = with_gaps(rng, shape, filler)
    before = [array.copy() for array in given]
    assert_same_fit(entrance(*given, intercept=intercept), by_solve(*present, intercept=intercept))
    for array, copy in zip(given, before, strict=True):
        np.testing.assert_array_equal(array, copy)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [False, True])
def test_every_kind_of_matrix(rng, kind, shape, intercept):
    (A, b, weights), present = with_gaps(rng, shape)
    if hasattr(kind(A), "matvec"):
        with pytest.raises(ValueError, match="NaN"):
            by_solve(kind(A), b, weights)
        return
    assert_same_fit(by_solve(kind(A), b, weights, intercept=intercept), by_solve(*present, intercept=intercept))
    A[3, 2] = np.nan
    with pytest.raises(ValueError, match=r"A\[3, 2\]"):
        by_solve(kind(A), b, weights, intercept=intercept)


@pytest.mark.parametrize("entrance", [by_solve, by_accumulator])
def test_every_library(rng, library, entrance, monkeypatch):
    monkeypatch.setattr(Backend, "block_elements", 2**11)
    given, present = with_gaps(rng, SHAPES[0])
    x = entrance(*map(library.put, given), intercept=True).x
    assert relative_error(library.get(x), by_solve(*present, intercept=True).x) < 1e-11


@pytest.mark.parametrize("method", ["direct", "gram", "fossils", "sketch_and_apply", "sketch_and_precondition"])
def test_every_route(method, monkeypatch):
    monkeypatch.setattr(Backend, "block_elements", 2**11)
    A, b = design("splines", 2000, 10, noise=0.1)
    weights = np.arange(2000) % 7 > 0
    expected = np.linalg.lstsq(A[weights], b[weights])[0]
    A[~weights] = np.nan
    assert relative_error(by_solve(A, b, weights, method=method).x, expected) < 1e-12


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize("container", [np.ma.masked_invalid, lambda x: list(np.ma.masked_invalid(x))])
def test_masked_entries(rng, entrance, container):
    (A, b, weights), present = with_gaps(rng, (30, 3))
    assert_same_fit(entrance(container(A), container(b), weights), by_solve(*present))


@pytest.mark.parametrize("frames", ["pandas", "polars"])
def test_missing_entries_of_a_frame(rng, frames):
    library = pytest.importorskip(frames)
    (A, b, weights), present = with_gaps(rng, (70_000, 4))
    X, y = library.DataFrame(dict(zip("pqrs", A.T.copy(), strict=True))), library.Series(b)
    X, y = (X.convert_dtypes(), y.convert_dtypes()) if frames == "pandas" else (X.fill_nan(None), y.fill_nan(None))
    assert_same_fit(by_solve(X, y, weights), by_solve(*present))


def test_targets_in_dask(rng):
    da = pytest.importorskip("dask.array")
    given, present = with_gaps(rng, SHAPES[0])
    assert_same_fit(by_solve(*(da.from_array(array, 250) for array in given)), by_solve(*present))


@pytest.mark.parametrize("entrance", ENTRANCES[:3])
@pytest.mark.parametrize(("argument", "index", "message"), [(0, (9, 2), r"A\[9, 2\]"), (1, 9, r"b\[9\]")])
def test_the_first_entry_that_counts_is_named(rng, entrance, argument, index, message):
    given, _ = with_gaps(rng, SHAPES[0])
    given[argument][index] = np.nan
    with pytest.raises(np.linalg.LinAlgError, match=message + " is NaN"):
        entrance(*given)


@pytest.mark.parametrize("entrance", ENTRANCES[:3])
def test_a_missing_weight_is_refused(rng, entrance):
    (A, b, weights), _ = with_gaps(rng, SHAPES[0])
    weights[0] = np.nan
    with pytest.raises(ValueError, match=r"weights\[0\]"):
        entrance(A, b, weights)


def test_a_large_matrix_is_not_copied(rng, monkeypatch):
    monkeypatch.setattr(Backend, "block_elements", 2**14)
    given, _ = with_gaps(rng, (40_000, 50))
    by_solve(*given)  # loads the kernels
    tracemalloc.start()
    try:
        by_solve(*given)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < given[0].nbytes / 4


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_the_estimators_refuse(rng, method):
    pd = pytest.importorskip("pandas")
    (A, b, weights), _ = with_gaps(rng, SHAPES[0])
    for X, y in (pd.DataFrame(A), np.nan_to_num(b)), (np.nan_to_num(A), pd.DataFrame(b)):
        with pytest.raises(ValueError, match="NaN"):
            getattr(SketchedRidge(), method)(X, y, weights)


def test_gradients_are_refused(rng):
    torch = pytest.importorskip("torch")
    (A, b, weights), _ = with_gaps(rng, SHAPES[0])
    for matrix, targets in (A, np.nan_to_num(b)), (np.nan_to_num(A), b):
        with pytest.raises(ValueError, match="NaN"):
            by_solve(torch.tensor(matrix), torch.tensor(targets), torch.tensor(weights, requires_grad=True))
