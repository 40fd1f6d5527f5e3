"""The three ways to ask for many fits: their shapes, inputs, warnings and refusals."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from many_cases import assert_as_alone, draw, mixed_stack, quietly
from threadpoolctl import threadpool_limits

import sketchls
from sketchls._fit.many import dispatch

PER_TARGET = "residual_norm", "backward_error", "forward_error", "intercept"
PER_FIT = "rank", "cond", "converged"


def assert_shapes(fits, x, per_target, per_fit):
    assert fits.x.shape == x
    assert [getattr(fits, name).shape for name in PER_TARGET] == [per_target] * 4
    assert [getattr(fits, name).shape for name in PER_FIT] == [per_fit] * 3


# A stack


@pytest.mark.parametrize(
    ("of_A", "of_b", "of_weights", "leading", "targets"),
    [
        ((4,), (4, 9), None, (4,), ()),
        ((4,), (9,), (9,), (4,), ()),
        ((4,), (9, 2), (4, 9), (4,), (2,)),
        ((9,), (9, 9), None, (9,), ()),
        ((2, 3), (2, 3, 9), (3, 9), (2, 3), ()),
        ((2, 1), (3, 9, 2), (5, 1, 1, 9), (5, 2, 3), (2,)),
        ((1,), (4, 9, 1), None, (4,), (1,)),
    ],
)
def test_leading_axes_broadcast(rng, way, of_A, of_b, of_weights, leading, targets):
    A, b = draw(rng, (*of_A, 9, 3)), draw(rng, of_b)
    weights = None if of_weights is None else rng.uniform(1, 2, of_weights)
    fits = sketchls.solve(A, b, weights=weights, intercept=True)
    assert_shapes(fits, (*leading, 3, *targets), (*leading, *targets), leading)
    A, b = np.broadcast_to(A, (*leading, 9, 3)), np.broadcast_to(b, (*leading, 9, *targets))
    weights = np.broadcast_to(1.0 if weights is None else weights, (*leading, 9))
    for place in np.ndindex(leading):
        assert_as_alone(fits, place, A[place], b[place], weights=weights[place], intercept=True)


def test_the_fields_that_the_fits_share(rng, way):
    fits = sketchls.solve(draw(rng, (4, 9, 3)), draw(rng, (4, 9)))
    assert (fits.method, fits.iterations, fits.sketch_size, fits.groups, fits.intercept) == ("direct", 0, 9, None, 0)
    assert fits.history.tolist() == [fits.backward_error.max()]
    assert "(4×3)" in repr(fits)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fits)).x, fits.x)


@pytest.mark.parametrize(("count", "m", "n", "k"), [(0, 5, 2, 1), (3, 0, 2, 1), (3, 5, 0, 2), (3, 5, 2, 0)])
def test_sizes_of_zero(rng, way, count, m, n, k):
    A, B = draw(rng, (count, m, n)), draw(rng, (count, m, k))
    fits = sketchls.solve(A, B, intercept=True, ridge=float(n == 0))
    assert_shapes(fits, (count, n, k), (count, k), (count,))
    for p in range(count):
        assert_as_alone(fits, p, A[p], B[p], intercept=True)


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", ">f8", ">i2"])
def test_every_type_is_read(rng, way, dtype):
    least, most = (0, 2) if dtype == "?" else (0, 250) if "u" in dtype else (-100, 100)
    A, b = rng.integers(least, most, (3, 40, 2)).astype(dtype), rng.integers(least, most, (3, 40)).astype(dtype)
    weights = abs(b[::-1]).astype(dtype)
    fits = sketchls.solve(A, b, weights=weights)
    for p in range(3):
        assert_as_alone(fits, p, A[p], b[p], weights=weights[p], roundings=200)


def test_real_matrices_with_complex_targets(rng, way):
    A, b = draw(rng, (3, 9, 2), "f4"), draw(rng, (3, 9), "c8")
    fits = sketchls.solve(A, b, intercept=True)
    for p in range(3):
        assert_as_alone(fits, p, A[p], b[p], intercept=True, roundings=20)


def test_views_are_read_where_they_lie(rng, way):
    series = draw(rng, (60, 3))
    windows = np.lib.stride_tricks.sliding_window_view(series, 20, axis=0).mT[::-2]
    fits = sketchls.solve(windows[:, :, :2], windows[:, :, 2])
    for p, window in enumerate(windows):
        assert_as_alone(fits, p, window[:, :2], window[:, 2])


def test_nested_lists():
    fits = sketchls.solve([[[1], [2]], [[3], [4]]], [[2, 4], [9, 12]])
    np.testing.assert_allclose(fits.x, [[2], [3]])


def test_every_library_gets_its_own_arrays(rng, library, compiled):
    A, b = mixed_stack(rng)
    A[8, 0] *= 1e12  # This member is solved alone.
    weights = rng.uniform(0, 1, b.shape)
    labels = np.arange(270) % 7
    calls = [
        ((A, b), {"weights": weights}, {"intercept": True}),
        ((A[2], b.T), {"weights": weights.T}, {"ridge": np.arange(5.0)}),
        ((A[:7].reshape(-1, 5), b[:7].ravel()), {"by": labels[:210]}, {}),
    ]
    for arrays, named, options in calls:
        expected = quietly(*arrays, **named, **options)
        fits = quietly(*map(library.put, arrays), **{name: library.put(x) for name, x in named.items()}, **options)
        np.testing.assert_allclose(library.get(fits.x), expected.x, atol=1e-10)
        np.testing.assert_array_equal(library.get(fits.rank), expected.rank)
        assert library.get(fits.converged).all()


def test_a_device_without_double_precision(rng, single_only):
    A, b = mixed_stack(rng, dtype="f4")
    fits = quietly(single_only.put(A), single_only.put(b))
    expected = quietly(A, b)
    np.testing.assert_allclose(single_only.get(fits.x), expected.x, atol=1e-5)
    np.testing.assert_array_equal(single_only.get(fits.rank), expected.rank)


def test_bfloat16_keeps_its_coarseness(rng):
    torch = pytest.importorskip("torch")
    A = draw(rng, (3, 50, 3))
    A[:, :, 2] = A[:, :, 0] + A[:, :, 1] / 3
    assert quietly(torch.asarray(A).bfloat16(), torch.ones(50)).rank.tolist() == [2, 2, 2]


# Weights for each target


def test_each_target_has_its_own_gaps(rng, way):
    A, B = draw(rng, (25, 3)), draw(rng, (25, 12))
    B[rng.random(B.shape) < 0.3] = np.nan
    B[:, 4] = B[2:, 7] = B[9] = A[9] = np.nan
    B[:2, 7] = 1, 2
    with pytest.warns(sketchls.RankWarning, match=r"2 of the 12 fits \(4, 7\)"):
        fits = sketchls.solve(A, B, weights=np.isfinite(B), intercept=True)
    assert_shapes(fits, (3, 12), (12,), (12,))
    for j, b in enumerate(B.T):
        is_seen = np.isfinite(b)
        alone = quietly(A[is_seen], b[is_seen], intercept=True)
        np.testing.assert_allclose([*fits.x[:, j], fits.intercept[j]], [*alone.x, alone.intercept], atol=1e-13)
        assert fits.rank[j] == alone.rank


def test_gaps_may_be_masked_or_missing(rng):
    A, B = draw(rng, (25, 3)), draw(rng, (25, 4))
    is_seen = rng.random(B.shape) > 0.3
    expected = sketchls.solve(A, B, weights=is_seen).x
    frame = pd.DataFrame(B).where(is_seen).astype("Float64")
    for targets, weights in (np.ma.array(B, mask=~is_seen), is_seen), (frame, frame.notna()):
        np.testing.assert_allclose(sketchls.solve(pd.DataFrame(A), targets, weights=weights).x, expected, atol=1e-15)


def test_a_column_of_weights_stays_shared(rng):
    A, B, weights = draw(rng, (25, 3)), draw(rng, (25, 4)), rng.random((25, 1))
    assert sketchls.solve(A, B, weights=weights).rank == 3
    assert sketchls.solve(A, B[:, :1], weights=weights).rank == 3


# Groups


def test_groups_of_any_size_in_any_order(rng, way):
    labels = rng.permutation(np.repeat(np.arange(12) * 3 - 5, [1, 2, 3, 4, 5, 9, 20, 21, 70, 130, 300, 700]))
    A, B, weights = draw(rng, (len(labels), 3)), draw(rng, (len(labels), 2)), rng.uniform(0, 1, len(labels))
    fits = sketchls.solve(A, B, by=labels, weights=weights, intercept=True)
    assert_shapes(fits, (12, 3, 2), (12, 2), (12,))
    assert fits.sketch_size == 700
    np.testing.assert_array_equal(fits.groups, np.unique(labels))
    for p, label in enumerate(fits.groups):
        rows = labels == label
        assert_as_alone(fits, p, A[rows], B[rows], weights=weights[rows], intercept=True)


NAMES = np.array(["b", "c", "a", "b", "a", "c"])
DAYS = np.array([5, 9, 1, 5, 1, 9])


@pytest.mark.parametrize(
    ("by", "groups"),
    [
        (NAMES, ["a", "b", "c"]),
        (NAMES.tolist(), ["a", "b", "c"]),
        (NAMES.astype("T"), ["a", "b", "c"]),
        (pd.Series(NAMES), ["a", "b", "c"]),
        (pd.DataFrame({"name": NAMES}), ["a", "b", "c"]),
        (pd.Categorical(NAMES, ["z", "c", "b", "a"]), ["a", "b", "c"]),
        (DAYS.tolist(), [1, 5, 9]),
        (DAYS / 2, [0.5, 2.5, 4.5]),
        ((DAYS // 4 - 128).astype("i1"), [-128, -127, -126]),
        (DAYS.astype("u8") << 60, [2**60, 5 * 2**60, 9 * 2**60]),
        (pd.Series(DAYS, dtype="Int64"), [1, 5, 9]),
        (DAYS.astype("M8[D]"), np.array([1, 5, 9], "M8[D]").tolist()),
        (pd.Series(DAYS.astype("M8[s]")), np.array([1, 5, 9], "M8[s]").tolist()),
        (list(zip(NAMES.tolist(), DAYS.tolist(), strict=True)), [("a", 1), ("b", 5), ("c", 9)]),
    ],
)
def test_labels_of_every_kind(by, groups):
    fits = sketchls.solve(np.ones((6, 1)), DAYS, by=by)
    assert type(fits.groups) is np.ndarray
    assert fits.groups.tolist() == groups
    np.testing.assert_allclose(fits.x[:, 0], [1, 5, 9])


@pytest.mark.parametrize("m", [6, 60])
def test_the_rounding_of_a_coarse_column_is_not_fitted(rng, way, taken, m):
    A, b = draw(rng, (2 * m, 3)) @ draw(rng, (3, 12)), draw(rng, 2 * m)
    frame = pd.DataFrame(A).astype(dict.fromkeys(range(0, 12, 2), "f4"))
    fits = quietly(frame, b, by=np.arange(2 * m) // m)
    assert (fits.rank.tolist(), taken["alone"]) == ([3, 3], 0)
    np.testing.assert_allclose(fits.x[0], np.linalg.lstsq(A[:m], b[:m], 1e-10)[0], atol=1e-6)


def test_a_polars_frame():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"name": NAMES, "one": 1, "day": DAYS})
    for by in frame["name"], frame["name"].cast(pl.Categorical), frame["name"].to_arrow():
        fits = sketchls.solve(frame.select("one"), frame["day"], by=by)
        assert (fits.groups.tolist(), fits.x[:, 0].round(9).tolist()) == (["a", "b", "c"], [1, 5, 9])


def test_more_groups_than_one_digit_of_the_sort_holds(rng, compiled):
    labels = rng.permutation(np.arange(140_000) // 2)
    fits = sketchls.solve(np.ones((len(labels), 1)), labels, by=labels)
    np.testing.assert_allclose(fits.x[:, 0], np.arange(70_000), rtol=1e-15)


def test_no_rows_make_no_groups():
    fits = sketchls.solve(np.zeros((0, 2)), np.zeros(0), by=[])
    assert (fits.x.shape, fits.groups.shape) == ((0, 2), (0,))


@pytest.mark.parametrize(
    "by",
    [
        [1.0, 2.0, np.nan, 1.0],
        np.array([1.0, 2.0, np.nan, np.nan]),
        ["a", "b", None, "a"],
        pd.Series(["a", "b", None, "a"]),
        pd.Series([1, 2, None, 1], dtype="Int64"),
        pd.Categorical(["a", "b", None, "a"]),
        np.array([1, 2, "NaT", 1], "M8[D]"),
        np.ma.array([1, 2, 3, 1], mask=[0, 0, 1, 0]),
    ],
)
def test_a_missing_label_is_an_error(by):
    with pytest.raises(ValueError, match=r"by\[2\] is (missing|masked)"):
        sketchls.solve(np.ones((4, 1)), np.ones(4), by=by)


def test_labels_in_another_order_than_the_rows_deserve_a_warning():
    frame = pd.DataFrame({"t": [1.0, 2, 3, 4], "key": [0, 0, 1, 1]})
    with pytest.warns(sketchls.LabelWarning, match="A and by"):
        sketchls.solve(frame[["t"]], frame["t"], by=frame["key"][::-1])


def test_each_district_of_california_agrees_with_lapack(data, way):
    table = pd.read_csv(data / "tables" / "california_housing.csv").assign(one=1.0)
    A = table[["one", "longitude", "latitude", "housing_median_age", "total_bedrooms", "median_income"]]
    b = table["median_house_value"]
    cells = (4 * table["latitude"]).round() * 1000 - (4 * table["longitude"]).round()
    is_whole = A.notna().all(axis=1)
    with pytest.warns(sketchls.RankWarning):
        fits = sketchls.solve(A, b, by=cells, weights=is_whole)
    assert len(fits.groups) > 400
    assert fits.converged.all()
    for p, cell in enumerate(fits.groups):
        rows = (cells == cell) & is_whole
        x, _, rank, values = np.linalg.lstsq(A[rows], b[rows])
        assert fits.rank[p] == rank
        if rank:
            cond = values[0] / values[rank - 1]
            assert np.linalg.norm(fits.x[p] - x) <= 1e-14 * max(cond, 100) * np.linalg.norm(x)


# Large members


def test_large_members_get_the_ordinary_solver(rng, way, taken, monkeypatch):
    monkeypatch.setattr(dispatch, "_LARGE", 2**16)
    labels = rng.permutation(np.repeat([0, 1, 2, 3], [20, 3000, 30, 40]))
    A, b, weights = draw(rng, (3090, 3)), draw(rng, 3090), np.ones(3090)
    absent = np.flatnonzero(labels == 1)[5]
    weights[absent], A[absent] = 0, np.nan
    fits = sketchls.solve(A, b, by=labels, weights=weights, intercept=True)
    assert taken["alone"] == 1
    for p in range(4):
        rows = (labels == p) & (weights > 0)
        assert_as_alone(fits, p, A[rows], b[rows], intercept=True)
    with pytest.raises(ValueError, match=rf"A\[{absent}, 0\] is NaN"):
        sketchls.solve(A, b, by=labels)


def test_the_controls_reach_the_fits_that_iterate(rng):
    A, b, *_ = sketchls.problems.random_problem(30_000, 60, cond=1e5)
    A, b = np.stack([A, A[::-1]]), np.stack([b, b[::-1]])
    with pytest.warns(sketchls.ConvergenceWarning, match=r"2 of the 2 fits \(0, 1\).*max_iter") as caught:
        fits = sketchls.solve(A, b, max_iter=0)
    assert len(caught) == 1
    assert fits.converged.tolist() == [False, False]
    fits, alone = sketchls.solve(A, b, tol=1e-9, rng=3), sketchls.solve(A[0], b[0], tol=1e-9, rng=3)
    assert (fits.method, fits.iterations) == (alone.method, alone.iterations)
    np.testing.assert_array_equal(fits.x[0], alone.x)


# Warnings


def test_one_warning_counts_the_low_ranks(rng, way):
    A, b = mixed_stack(rng)
    with pytest.warns(sketchls.RankWarning, match=r"In 10 of the 18 fits \(\(0, 1\), .*\(0, 5\), \.\.\.\)") as caught:
        sketchls.solve(np.stack([A, A]), b[0])
    assert [each.filename for each in caught] == [__file__]
    with pytest.warns(sketchls.RankWarning, match=r"1 of the 2 fits \('q'\)"):
        sketchls.solve([[1.0], [0.0]], [1.0, 1.0], by=["p", "q"])


def test_one_warning_names_a_column_of_rounding_error(rng, way, taken):
    k = np.arange(100.0)
    A = np.column_stack([np.cos(np.pi * k), np.sin(np.pi * k)])
    with pytest.warns(sketchls.NoiseWarning, match=r"50 of the 50 fits.*column 1") as caught:
        sketchls.solve(A, draw(rng, (100, 50)), weights=rng.random((100, 50)))
    assert len(caught) == 1
    assert taken["alone"] == 3


def test_one_warning_names_a_stiff_ridge(way):
    D = np.diff(np.eye(40), 4, axis=0)
    with pytest.warns(sketchls.RidgeWarning, match="2 of the 2 fits"):
        sketchls.solve(np.stack([np.eye(40)] * 2), np.arange(40.0), ridge=1e13 * np.pi * (D.T @ D))


def test_progress_counts_the_fits(rng, way, capsys):
    A, b = mixed_stack(rng)
    A[8, 0] *= 1e12
    quietly(A, b, progress=True)
    assert "9/9" in capsys.readouterr().err


# Refusals


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_entry_that_is_not_finite_is_named(rng, way, value):
    def spoilt(shape, *index):
        array = rng.uniform(1, 2, shape)
        array[index] = value
        return array

    A, B, labels = draw(rng, (8, 2)), draw(rng, (8, 3)), np.arange(8) % 2
    stack = draw(rng, (2, 3, 8, 2))
    calls = {
        "A[1, 2, 5, 1]": ((spoilt(stack.shape, 1, 2, 5, 1), B), {}),
        "b[2, 7, 0]": ((stack, spoilt((3, 8, 1), 2, 7, 0)), {}),
        "b[6]": ((stack, spoilt(8, 6)), {"intercept": True}),
        "weights[1, 0, 4]": ((stack, B), {"weights": spoilt((2, 1, 8), 1, 0, 4)}),
        "b[5, 2]": ((A, spoilt(B.shape, 5, 2)), {"weights": abs(B)}),
        "weights[3, 1]": ((A, B), {"weights": spoilt(B.shape, 3, 1)}),
        "A[5, 1] (column 1)": ((pd.DataFrame(spoilt(A.shape, 5, 1)), B), {"by": labels}),
        "b[3]": ((A, spoilt(8, 3)), {"by": labels, "ridge": 1.0}),
    }
    for where, (arrays, options) in calls.items():
        with pytest.raises(np.linalg.LinAlgError) as caught:
            sketchls.solve(*arrays, **options)
        assert str(caught.value).startswith(f"{where} is {'NaN' if np.isnan(value) else 'infinite'}")


def test_a_negative_weight_is_named(rng, way):
    weights = np.ones((3, 8))
    weights[2, 5] = -1e-3
    with pytest.raises(ValueError, match=r"weights\[2, 5\] is negative"):
        sketchls.solve(np.zeros((3, 8, 2)), np.zeros(8), weights=weights, intercept=True)


STACK, MATRIX, COLUMN = np.ones((2, 4, 1)), np.ones((4, 1)), np.ones(4)
FORMS = [(STACK, COLUMN, {}), (MATRIX, np.ones((4, 2)), {"weights": np.ones((4, 2))}), (MATRIX, COLUMN, {"by": COLUMN})]


@pytest.mark.parametrize(("A", "b", "form"), FORMS)
@pytest.mark.parametrize(
    "option",
    [{"sketch": sketchls.Gaussian()}, {"x0": [1.0]}, {"callback": print}, {"method": "direct"}, {"tol": 2}],
    ids=lambda option: next(iter(option)),
)
def test_options_are_refused_by_name(A, b, form, option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} "):
        sketchls.solve(A, b, **form, **option)


@pytest.mark.parametrize(
    ("A", "b", "options", "error", "message"),
    [
        (STACK, COLUMN, {"by": COLUMN}, ValueError, "a stack together with by"),
        (STACK, np.ones((2, 4, 3)), {"weights": np.ones((2, 4, 3))}, ValueError, "stack together with weights for"),
        (MATRIX, np.ones((4, 2)), {"weights": np.ones((4, 2)), "by": COLUMN}, ValueError, "by together with weights"),
        (MATRIX, np.ones((4, 2, 2)), {}, ValueError, "reshape"),
        (MATRIX, np.ones((4, 2)), {"weights": np.ones((4, 3))}, ValueError, "weights has shape"),
        (MATRIX, COLUMN, {"weights": np.ones((4, 3))}, ValueError, "weights has shape"),
        (MATRIX, COLUMN, {"by": [1, 2]}, ValueError, "by has shape"),
        (MATRIX, COLUMN, {"by": "name"}, ValueError, "one label for each"),
        (MATRIX, COLUMN, {"by": [1, "a", 2, "b"]}, TypeError, "cannot be sorted"),
        (STACK, np.ones((3, 4)), {}, ValueError, "b has shape"),
        (STACK, np.ones((3, 4, 1)), {}, ValueError, "b has shape"),
        (STACK, 1.0, {}, ValueError, "b has shape"),
        (STACK, COLUMN, {"weights": np.ones((3, 4))}, ValueError, "weights has shape"),
        (STACK, COLUMN, {"weights": COLUMN * 1j}, TypeError, "weights is complex"),
        (STACK, COLUMN, {"ridge": [1.0, 2.0]}, ValueError, "ridge has shape"),
        (np.ma.masked_equal(STACK, 1), COLUMN, {}, ValueError, "masked"),
        (scipy.sparse.csr_array(MATRIX), COLUMN, {"by": COLUMN}, TypeError, "csr_array"),
        (scipy.sparse.coo_array(STACK), COLUMN, {}, TypeError, "coo_array"),
    ],
)
def test_refusals(A, b, options, error, message):
    with pytest.raises(error, match=message):
        sketchls.solve(A, b, **options)


def test_other_kinds_of_matrix_are_refused_but_a_memmap_is_read(rng, kind, request):
    A, b, labels = draw(rng, (20, 2)), draw(rng, 20), np.arange(20) % 2
    if "memmap" in request.node.callspec.id:
        np.testing.assert_allclose(sketchls.solve(kind(A), b, by=labels).x, sketchls.solve(A, b, by=labels).x)
    else:
        with pytest.raises(TypeError, match="only for a dense array"):
            sketchls.solve(kind(A), b, by=labels)


def test_only_solve_takes_a_stack():
    for call in lambda: sketchls.lstsq(STACK, COLUMN), lambda: sketchls.factorize(STACK):
        with pytest.raises(ValueError, match="solve"):
            call()


# Resources


def test_a_small_stack_compiles_nothing():
    program = (
        "import sys, numpy as np, sketchls; A = np.random.rand(2000, 12, 3); sketchls.solve(A, A[:, :, 0]); "
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_threads_change_nothing_and_the_memory_stays_small(rng, compiled):
    A, b = draw(rng, (60_000, 12, 3)), draw(rng, (60_000, 12))
    before = A.copy()
    expected = sketchls.solve(A, b).x
    tracemalloc.start()
    with threadpool_limits(2, user_api="blas"):
        x = sketchls.solve(A, b).x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (A.nbytes + b.nbytes) / 2
    np.testing.assert_array_equal(x, expected)
    np.testing.assert_array_equal(A, before)
