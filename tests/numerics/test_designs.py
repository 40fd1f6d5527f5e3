"""Fits of design matrices as people build them, judged by their residuals and never by the certificate."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sweep
from designs import DESIGNS, assert_fits, design, residual_norm
from reference import ACCURATE, U, relative_error

import sketchls
from sketchls import RankWarning
from sketchls._solver.iteration import Problem
from sketchls.problems import random_problem
from sketchls.sklearn import SketchedLinearRegression

pytestmark = pytest.mark.filterwarnings("ignore::sketchls.RankWarning", "ignore::sketchls.NoiseWarning")

FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


@pytest.mark.parametrize(
    ("form", "short_cut"), [("dense", True), ("dense", False), ("sparse", False)], indirect=["short_cut"]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(900, 26), (30, 70)])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_fit_is_as_good_as_lapacks(name, shape, dtype, form):
    for noise in 0, 0.1:
        A, b = design(name, *shape, noise=noise, dtype=dtype)
        solution = sketchls.solve(FORMS[form](A), b)
        assert solution.converged
        assert_fits(A, b, solution.x)


@pytest.mark.parametrize("short_cut", [True], indirect=True)
@pytest.mark.parametrize("seeds", [range(100), pytest.param(range(100, 1200), marks=pytest.mark.slow)], ids=str)
def test_a_part_of_the_sweep(seeds):
    assert list(sweep.faults(seeds)) == []


# Columns that are all but zero in some rows


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("name", ["bumps", "decays"])
def test_a_column_that_fades_within_a_block_of_rows(name, dtype):
    A, b = design(name, 6000, 90 if name == "bumps" else 9, noise=0.1, dtype=dtype)
    assert abs(A[A != 0]).min() < 1e-310
    solution = sketchls.solve(A, b)
    assert solution.backward_error < 10 * U
    assert_fits(A, b, solution.x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("intercept", [False, True])
def test_batches_that_have_not_yet_reached_a_column(intercept, dtype):
    A, b = design("bumps", 2000, 80, dtype=dtype)
    model = SketchedLinearRegression(fit_intercept=intercept)
    for rows in np.array_split(np.arange(len(A)), 25):
        model.partial_fit(A[rows], b[rows])
        assert np.isfinite(model.coef_).all()
    assert_fits(A, b, model.coef_, intercept=model.intercept_ if intercept else None)


@pytest.mark.parametrize("method", ["auto", "gram", "spir"])
def test_a_column_too_faint_for_its_coefficient_counts_as_zero(method):
    A, b = design("splines", 3000, 8)
    distant_bump = np.exp(-(np.linspace(60, 26.9, 3000) ** 2))
    with pytest.warns(RankWarning, match="rank 8"):
        x = sketchls.solve(np.column_stack([A, distant_bump]), b, method=method).x
    assert x[-1] == 0
    assert_fits(A, b, x[:-1])


# The least norm, and the fit


@pytest.mark.parametrize("method", ACCURATE)
@pytest.mark.parametrize("ridge", [0, 1e-9])
@pytest.mark.parametrize("shape", [(2000, 27), (16, 27)])
def test_the_least_norm_gives_way_to_the_fit(shape, ridge, method):
    A, b = design("powers", *shape, span=300)
    with pytest.warns(RankWarning, match="least norm would fit worse"):
        solution = sketchls.solve(A, b, ridge=ridge, method=method)
    assert_fits(A, b, solution.x, ridge=ridge)
    assert solution.residual_norm < 1e-4


def test_the_fit_comes_first_in_every_kind_of_matrix(kind):
    for shape in (400, 26), (16, 26):
        A, b = design("powers", *shape)
        solution = sketchls.solve(kind(A[:, 1:]), b, intercept=True)
        assert_fits(A[:, 1:], b, solution.x, intercept=solution.intercept)


@pytest.mark.parametrize("shape", [(400, 26), (16, 26)])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_fit_comes_first_in_any_units(shape, unit):
    A, b = design("powers", *shape)
    assert_fits(unit * A, b, sketchls.solve(unit * A, b).x)


def test_the_fit_comes_first_in_every_library(library):
    for shape in (400, 26), (16, 26):
        A, b = design("powers", *shape)
        assert_fits(A, b, library.get(sketchls.solve(library.put(A), library.put(b)).x))


def test_the_fit_comes_first_for_later_targets_and_accumulated_rows():
    A, b = design("powers", 800, 26)
    kept = sketchls.factorize(A)
    for target in b, np.cos(b):
        assert_fits(A, target, kept.solve(target).x)
    assert_fits(A, b, sketchls.Accumulator().add(A[:300], b[:300]).add(A[300:], b[300:]).solve().x)


def test_a_repeated_column_keeps_its_least_norm_beside_powers(rng):
    powers, b = design("powers", 800, 26)
    column = rng.standard_normal(800)
    x = sketchls.solve(np.column_stack([powers, column, 1024 * column]), b + column).x
    np.testing.assert_allclose(x[-2:], np.array([1, 1024]) / (1 + 1024**2), rtol=1e-6)


def starts_ends_and_durations(rng):
    """An exact dependence whose least norm puts two thirds of a duration's effect on times 1e6 times as large."""
    starts = 1e8 + np.cumsum(rng.integers(1, 1e5, 500))
    durations = rng.integers(1, 200, 500)
    return np.column_stack([starts, starts + durations, durations])


def test_a_steep_exact_dependence_keeps_its_least_norm_where_that_is_harmless(rng):
    A = starts_ends_and_durations(rng)
    b = 3 * A[:, 2] + rng.standard_normal(500)
    of_starts, of_durations = np.linalg.lstsq(A[:, [0, 2]], b)[0]
    expected = np.array([2 * of_starts - of_durations, of_starts + of_durations, 2 * of_durations - of_starts]) / 3
    with pytest.warns(RankWarning, match="x is the solution of least norm"):
        assert relative_error(sketchls.solve(A, b).x, expected) < 1e-6


def test_a_steep_exact_dependence_loses_its_least_norm_where_that_costs_the_fit(rng):
    A = starts_ends_and_durations(rng)
    b = np.pi * A[:, 2]
    with pytest.warns(RankWarning, match="least norm would fit worse"):
        assert_fits(A, b, sketchls.solve(A, b).x)


def test_a_wide_matrix_with_unequal_columns_keeps_its_least_norm(rng):
    A = rng.standard_normal((20, 60)) * np.geomspace(1, 1e6, 60)
    b = rng.standard_normal(20)
    with warnings.catch_warnings(action="error"):
        assert relative_error(sketchls.solve(A, b).x, np.linalg.lstsq(A, b)[0]) < 1e-10


@pytest.mark.parametrize("ridge", [0, 1e-6])
def test_a_heavy_row_does_not_pass_for_a_loss_of_the_least_norm(rng, ridge):
    for _ in range(8):
        A, b = rng.standard_normal((40, 8)), rng.standard_normal(40)
        b[3] = 0
        with warnings.catch_warnings(action="error"):
            x = sketchls.solve(A, b, weights=np.where(np.arange(40) == 3, 1e30, 1), ridge=ridge).x
        free = scipy.linalg.null_space(A[3:4])
        assert relative_error(x, free @ np.linalg.lstsq(A @ free, b)[0]) < 1e-6


def test_a_wide_matrix_of_low_rank_with_a_large_column_keeps_its_least_norm(rng):
    for _ in range(20):
        A, b, weights = rng.standard_normal((7, 8)), rng.standard_normal(7), np.arange(7) % 3
        A[:, 4] = 2013
        expected = np.linalg.lstsq(A[weights > 0], b[weights > 0])[0]
        assert relative_error(sketchls.solve(A, b, weights=weights).x, expected) < 1e-10


# Corrections


@pytest.mark.parametrize("seed", range(6))
def test_wide_corrections_go_on_after_a_slow_one(seed):
    """Helmholtz's equation on a disc, by plane waves: the rank falls where the condition number reaches 1/u."""
    rng = np.random.default_rng(seed)
    radii, angles = np.meshgrid(np.linspace(0.05, 1, 14), np.linspace(0, 2 * np.pi, 24, endpoint=False))
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    frequencies = rng.uniform(-6, 6, (2, 500))
    waves = np.cos(points @ frequencies + rng.uniform(0, 2 * np.pi, 500))
    is_edge = radii.reshape(-1, 1) == 1
    A = waves * np.where(is_edge, 1, 4 - np.sum(frequencies**2, axis=0))
    b = np.exp(points[:, 0]) * np.where(is_edge[:, 0], 1, 5)
    solution = sketchls.solve(A, b)
    assert solution.converged
    assert_fits(A, b, solution.x)


@pytest.mark.parametrize("name", ["kernels", "decays", "collocation", "powers"])
def test_with_no_cutoff_the_last_x_is_no_worse_than_the_first(name):
    A, b = design(name, 4000, 60, span=1)
    iterates = []
    solution = sketchls.solve(A, b, rcond=0, callback=iterates.append)
    first = iterates[0]
    rounding = U * np.sqrt(60) * np.linalg.norm(np.linalg.norm(A, axis=0) * first)
    assert residual_norm(A, b, solution.x) <= residual_norm(A, b, first) + 2 * rounding


@pytest.mark.parametrize("damage", [np.nan, 1e3])
def test_a_correction_that_goes_wrong_leaves_the_earlier_x(monkeypatch, damage):
    A, b = design("hinges", 5000, 12, noise=0.1)
    start = sketchls.solve(A, b).x * (1 + 1e-6)
    at = Problem.at
    looks = []

    def spoilt(problem, x):
        looks.append(x)
        return at(problem, x if len(looks) == 1 else x * [damage, 1])

    monkeypatch.setattr(Problem, "at", spoilt)
    both, starts = np.column_stack([b, b]), np.column_stack([start, start])
    with pytest.warns(sketchls.ConvergenceWarning):
        solution = sketchls.solve(A, both, method="gram", x0=starts, tol=1e-15)
    np.testing.assert_array_equal(solution.x[:, 0], start)
    monkeypatch.undo()
    assert solution.backward_error[0] == pytest.approx(sketchls.backward_error(A, b, start), rel=0.7)
    assert_fits(A, b, solution.x[:, 1])


@pytest.mark.parametrize("method", ["auto", "spir", "iterative_sketching"])
@pytest.mark.parametrize("size", [0, 1e-200])
def test_a_start_that_dwarfs_b_is_not_corrected_digit_by_digit(method, size):
    A, b = design("splines", 5000, 10, noise=0.1)
    cold = sketchls.solve(A, size * b, method=method)
    warm = sketchls.solve(A, size * b, method=method, x0=np.ones(10))
    assert warm.iterations <= cold.iterations + 1
    np.testing.assert_allclose(warm.x, cold.x, rtol=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(2, 50_000), (3, 5000)], ids=str)
def test_columns_that_are_tiny_by_chance_do_not_cost_the_least_norm(shape, seed):
    A = random_problem(*shape[::-1], cond=1e9, rng=seed).A.T
    b = np.random.default_rng(seed).standard_normal(len(A))
    expected = np.linalg.lstsq(A, b)[0]
    assert np.linalg.norm(sketchls.solve(A, b).x - expected) < 1e-4 * np.linalg.norm(expected)
