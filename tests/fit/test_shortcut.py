"""The short cut for small problems, beside the ordinary way and beside solutions in extended precision."""

import dataclasses
import pickle
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from designs import DESIGNS, assert_fits, design

import sketchls
from sketchls._fit import shortcut
from sketchls._fit.shortcut import solve_small
from sketchls._solver.heavy_rows import Grading
from sketchls.problems import random_problem

norm = np.linalg.norm


@pytest.fixture(autouse=True)
def short_cut():
    """Here it is open."""


def ordinary(A, b, **options):
    """Return the solution by the ordinary way, which a `max_iter` selects. It may neither warn nor repair."""
    no_repair = mock.patch.object(Grading, "levels", side_effect=AssertionError("the rows were sorted by size"))
    with warnings.catch_warnings(action="error"), no_repair:
        return sketchls.solve(A, b, max_iter=500, **options)


def agrees_or_declines(A, b, **options):
    """Return whether the short cut accepts. If it does, its x is as good as its own evidence says."""
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        quick = solve_small(A, b, **options)
    if quick is None:
        return False
    try:
        usual = ordinary(A, b, **options)
    except sketchls.RankWarning as warning:  # Its own x of least norm did not fit, but a QR's may.
        if "would fit worse" not in str(warning):
            raise
        assert_fits(A, b, quick.x)
        return True
    assert (quick.rank, quick.converged, quick.sketch_size) == (usual.rank, usual.converged, max(A.shape))
    assert quick.cond == pytest.approx(usual.cond, rel=0.5)
    for name in ("x", "intercept", "residual_norm", "backward_error"):
        ours, theirs = getattr(quick, name), getattr(usual, name)
        assert (type(ours), np.shape(ours), np.result_type(ours)) == (
            type(theirs),
            np.shape(theirs),
            np.result_type(theirs),
        )
    assert quick.history.shape == (quick.iterations + 1, *b.shape[1:])
    assert np.all(quick.backward_error <= 2 * np.finfo(quick.x.dtype).eps)
    x = usual.x.astype(float)
    assert np.all(norm(quick.x - x, axis=0) <= 10 * quick.forward_error * norm(x, axis=0))
    return True


OPTIONS = {
    "plain": lambda m: {},
    "intercept": lambda m: {"intercept": True},
    "ridge": lambda m: {"ridge": 0.3},
    "weights": lambda m: {"weights": np.arange(m) % 4},
    "rcond": lambda m: {"rcond": 1e-5},
    "all": lambda m: {"intercept": True, "ridge": 2, "weights": np.linspace(0.5, 3, m)},
}


@pytest.mark.parametrize("targets", [(), (1,), (5,)])
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("options", OPTIONS)
def test_it_takes_the_common_options(options, dtype, targets, rng):
    A, b = (rng.standard_normal(shape).astype(dtype) + 1 for shape in ((60, 4), (60, *targets)))
    options = OPTIONS[options](60)
    assert agrees_or_declines(A, b, **options)
    quick, usual = solve_small(A, b, **options), ordinary(A, b, **options)
    for name in ("x", "intercept", "residual_norm"):
        np.testing.assert_allclose(getattr(quick, name), getattr(usual, name), atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (1, 7), (5, 5), (3, 3000), (70, 60), (60, 70), (9000, 2)])
@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, np.flipud, lambda M: np.round(9 * M).astype(int)])
def test_it_takes_any_shape_and_layout_and_changes_nothing(layout, targets, shape, rng):
    A, b = layout(rng.standard_normal(shape)), layout(rng.standard_normal((shape[0], *targets)))
    before = A.copy(), b.copy()
    assert agrees_or_declines(A, b)
    np.testing.assert_allclose(solve_small(A, b).x, np.linalg.lstsq(A, b)[0], atol=1e-11)
    np.testing.assert_array_equal(A, before[0])
    np.testing.assert_array_equal(b, before[1])


@pytest.mark.parametrize("name", DESIGNS)
def test_design_matrices(name):
    accepted = 0
    for m, n in (40, 2), (400, 4), (400, 9), (300, 16), (6, 30), (3, 8):
        for dtype, noise, span in ("d", 0, 100), ("d", 1, 1), ("f", 0.01, 100):
            A, b = design(name, m, n, span=span, noise=noise, dtype=dtype)
            for options in {}, {"intercept": True}, {"ridge": 1e-9}, {"weights": np.geomspace(1, 1e5, m)}:
                if agrees_or_declines(A, b, **options):
                    accepted += 1
                    fit = solve_small(A, b, **options)
                    intercept = fit.intercept if "intercept" in options else None
                    assert_fits(A, b, fit.x, **{**options, "intercept": intercept})
    assert accepted >= 3


@pytest.mark.parametrize("degree", range(1, 13))
@pytest.mark.parametrize("m", [50, 2000])
def test_polynomial_fits_are_accepted(m, degree):
    A, b = design("powers", m, degree + 1, span=1, noise=0.1)
    assert agrees_or_declines(A, b)


def spoil(change):
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((200, 4)), rng.standard_normal(200)
    change(A, b)
    return A, b


def put(array, where, value):
    array[where] = value


def pin_a_coefficient(A, b):
    A[0], b[0] = [1e12, 0, 0, 0], 1e24


DOUBTFUL = {
    "a repeated column": lambda A, b: put(A, np.s_[:, 0], A[:, 1] - A[:, 2]),
    "a column of zeros": lambda A, b: put(A, np.s_[:, 3], 0),
    "a column of rounding error": lambda A, b: put(A, np.s_[:, 1], np.sin(np.pi * np.arange(200))),
    "a heavy row": lambda A, b: put(A, 7, 1e9 * A[7]),
    "a heavy constraint": lambda A, b: put(A, 199, [1e9, -1e9, 0, 0]),
    "a heavy row that fills b": pin_a_coefficient,
    "NaN in A": lambda A, b: put(A, (199, 3), np.nan),
    "infinity in A": lambda A, b: put(A, (0, 0), np.inf),
    "NaN in b": lambda A, b: put(b, 5, np.nan),
    "infinity in b": lambda A, b: put(b, 5, -np.inf),
    "a huge A": lambda A, b: put(A, ..., 1e200 * A),
    "a subnormal A": lambda A, b: put(A, ..., 1e-310 * A),
    "a huge b": lambda A, b: put(b, ..., 1e200 * b),
    "a tiny b": lambda A, b: put(b, ..., 1e-200 * b),
}


@pytest.mark.parametrize("is_vector", [True, False])
@pytest.mark.parametrize("name", DOUBTFUL)
def test_it_declines_what_needs_care(name, is_vector):
    A, b = spoil(DOUBTFUL[name])
    assert not agrees_or_declines(A, b if is_vector else np.column_stack([np.ones(200), b]))


@pytest.mark.parametrize("name", [name for name in DOUBTFUL if " b" not in name])
def test_it_declines_the_same_in_a_wide_matrix(name):
    assert not agrees_or_declines(spoil(DOUBTFUL[name])[0].T, np.ones(4))


@pytest.mark.parametrize(
    "options",
    [
        *({"weights": weights} for weights in (-np.ones(200), np.zeros(200), np.full(200, np.nan), np.ones(199), 1.0)),
        *({"ridge": ridge} for ridge in (-1.0, np.nan, np.inf, 10**400, True, np.ones(4), "1")),
        *({"rcond": rcond} for rcond in (-1, 1.0, 0.9, np.nan, False)),
        {"intercept": 1},
    ],
)
def test_it_declines_options_that_are_bad_or_unusual(options):
    assert not agrees_or_declines(*spoil(lambda A, b: None), **options)


@pytest.mark.parametrize(
    "convert",
    [np.ma.masked_array, np.ndarray.tolist, lambda M: M + 0j, lambda M: M.astype("f"), lambda M: M.astype("O")],
)
def test_it_declines_other_kinds_of_array(convert):
    A, b = spoil(lambda A, b: None)
    assert solve_small(convert(A), b) is solve_small(A, convert(b)) is None


def test_it_declines_a_mean_that_dwarfs_its_spread():
    A, b = spoil(lambda A, b: None)
    assert solve_small(A + 1e3, b, intercept=True) is solve_small(A, b + 1e3, intercept=True) is None


def test_it_declines_an_x_that_would_underflow():
    assert solve_small(np.float32([[1], [1e-42]]), np.float32([0, 1])) is None


@pytest.mark.parametrize("dtype", "fd")
def test_it_never_accepts_what_the_ordinary_way_repairs(dtype, rng):
    """The problems cross every threshold."""
    accepted = 0
    for _ in range(250):
        m, n = rng.choice([8, 40, 700]), rng.integers(2, 6)
        A = random_problem(m, n, cond=10 ** rng.uniform(0, 5), rng=rng).A
        rows = rng.random(m) < rng.choice([0.01, 0.3, 0.9])
        columns = rng.random(n) < rng.choice([0.6, 1])
        A = A * np.where(np.outer(rows, columns), 10 ** rng.uniform(0, 9), 1) * 10 ** rng.uniform(-3, 3, n)
        x = rng.standard_normal(n) * (rng.random(n) < 0.8)
        b = A @ x + rng.choice([0, 1e-3]) * rng.standard_normal(m)
        accepted += agrees_or_declines(A.astype(dtype), b.astype(dtype))
    assert 20 < accepted < 230


def test_panels_of_targets_each_reach_their_own_accuracy(rng, monkeypatch):
    monkeypatch.setattr(shortcut, "_PANEL_ENTRIES", 900)
    monkeypatch.setattr(shortcut, "_LEAST_PANEL", 1)
    A = np.vander(np.linspace(0, 1, 90), 9)
    B = (
        A @ rng.standard_normal((9, 150)) + rng.standard_normal((90, 150)) * np.geomspace(1e-12, 1, 150)
    ) * 10.0 ** rng.integers(-20, 20, 150)
    B[:, 40] = 0
    assert agrees_or_declines(A, B)
    fit = solve_small(A, B)
    assert not fit.x[:, 40].any()
    assert max(sketchls.backward_error(A, b, x) for b, x in zip(B.T[::7], fit.x.T[::7], strict=True)) < 5e-16


def rounded_problem(m, n, cond, noise, rng):
    """Return A and b, rounded from extended precision, and the solution that they had before."""
    short, long = sorted((m, n))
    basis = np.linalg.qr(rng.standard_normal((long, short)))[0].astype(np.longdouble)
    rotation = np.linalg.qr(rng.standard_normal((short, short)))[0]
    T = basis @ (np.geomspace(1, 1 / cond, short)[:, None] * rotation * np.geomspace(1, 1e3, short))
    if m < n:
        x = basis @ rng.standard_normal(m)
        return T.T.astype(float), (T.T @ x).astype(float), x
    x = rng.standard_normal(n)
    r = rng.standard_normal(m).astype(np.longdouble)
    for _ in range(2):
        r -= basis @ (basis.T @ r)
    return T.astype(float), (T @ x + noise * norm(T @ x) / norm(r) * r).astype(float), x


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="another system has extended precision")
@pytest.mark.parametrize("shape", [(12, 3), (500, 8), (3, 12), (8, 500)])
def test_the_forward_error_is_on_the_high_side(shape, rng):
    ratios = []
    for cond in 1, 1e3, 1e6:
        for noise in [0, 1e-6, 1] * 7:
            A, b, true = rounded_problem(*shape, cond, noise, rng)
            fit = solve_small(A, b)
            assert solve_small(A, b[:, None]).forward_error == pytest.approx(fit.forward_error, rel=0.9)
            ratios.append(float(norm(fit.x - true)) / norm(fit.x) / fit.forward_error)
    assert np.quantile(ratios, 0.95) < 1
    assert max(ratios) < 10
    assert np.median(ratios) > 1 / 30


def test_a_larger_problem_comes_nearer_the_truth_than_qr(benchmarks):
    exact = benchmarks("exact")
    A, b = design("powers", 20_000, 8, span=1, noise=1)
    true = exact.true_solution(A, b, exact.triangle(A))
    z, R = scipy.linalg.qr_multiply(A, b)
    assert true.distance(solve_small(A, b).x) < 0.1 * true.distance(scipy.linalg.solve_triangular(R, z))


def test_a_larger_problem_is_left_to_the_gram_matrix_only_if_that_serves(rng):
    A, b = design("powers", 30_000, 13, span=1, noise=0.1)
    assert solve_small(A, b) is not None
    assert solve_small(rng.standard_normal(A.shape), b) is None


def test_the_solution_is_whole():
    fit = solve_small(*spoil(lambda A, b: None))
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(dataclasses.replace(copy)) == repr(fit)
    assert fit.groups is None
    assert 0 < fit.forward_error < 1e-13


def test_nothing_is_compiled():
    script = (
        "import sys, numpy, sketchls; A = numpy.vander(numpy.linspace(0, 1, 50_000), 6); sketchls.lstsq(A, A[:, 0])"
    )
    subprocess.run([sys.executable, "-c", script + "; assert 'numba' not in sys.modules"], check=True)
