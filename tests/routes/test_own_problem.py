"""The returned x against the caller's own problem in extended precision, over mixtures of all that can be hard.

Matrices are built from small whole numbers and powers of two, so that their rank is exact in every type.
"""

import warnings

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from reference import U32, U, relative_error

import sketchls
import sketchls.problems
from sketchls import NoiseWarning, RankWarning, RidgeWarning, SparseSign, solve


def exact(A, b, weights=1.0, ridge=0.0, free=0):
    """The normal equations in 400 digits. A vanishing ridge, but for the first `free` entries, picks the least norm."""
    with mpmath.workdps(400):
        number = np.vectorize(mpmath.mpmathify, otypes=[object])
        A, b, weights, ridge = (number(np.asarray(v, np.result_type(v, float))) for v in (A, b, weights, ridge))
        n, weighted = A.shape[1], A.conj().T * weights
        least = np.diag((np.arange(n) >= free) * np.full(n, mpmath.mpf("1e-200")))
        N = weighted @ A + (ridge if ridge.ndim == 2 else np.diag(ridge * np.ones(n, int))) + least
        x = mpmath.lu_solve(mpmath.matrix(N.tolist()), mpmath.matrix((weighted @ b).tolist()))
        return np.real_if_close(np.array(x.tolist(), complex)[:, 0], tol=1e-300)


def whole(rng, shape, dtype):
    values = rng.integers(-9, 10, shape) + (1j * rng.integers(-9, 10, shape) if np.dtype(dtype).kind == "c" else 0)
    return values.astype(dtype)


def draw(seed):
    """A problem that is well conditioned once its rows and columns are scaled, and the scale of its columns."""
    rng = np.random.default_rng(seed)
    dtype = rng.choice(list("ddfDF"))
    wide, reach = rng.random() < 0.3, 24 if dtype in "fF" else 70
    long, short = rng.choice([30, 30, 300] if not wide else [14, 22]), rng.integers(2, 7)
    A = whole(rng, (long, short), dtype)
    A[A[:, 0] == 0, 0] = 1  # a heavy row of zeros would be only an outlier in b
    if rng.random() < 0.4:
        A[:, -1] = A[:, 0] - (A[:, 1] if short > 2 else 0)
    heavy = np.ones(long)
    if hard := rng.choice(["", "few", "graded"]):
        rows = rng.choice(long, rng.integers(1, short) if hard == "few" else long // 2, replace=False)
        heavy[rows] = 2.0 ** (reach if hard == "few" else rng.integers(reach, size=len(rows)))
    units = 2.0 ** rng.integers(-reach // 2, reach // 2, short) if rng.random() < 0.4 and not wide else np.ones(short)
    options, A = {}, A * units
    if wide or rng.random() < 0.5:
        A = A * heavy[:, None]
        b = rng.standard_normal(short) if wide else heavy * rng.standard_normal(long)
    else:
        b, options["weights"] = rng.standard_normal(long), heavy**2 * (rng.random(long) < 0.9)
    A = A.T if wide else A
    m, n = A.shape
    if wide and rng.random() < 0.3:
        options["weights"] = 2.0 ** rng.integers(-4, 4, m)
    if kind := rng.choice(["", "", "number", "vector"]):
        pattern = 1 if kind == "number" else 2.0 ** rng.integers(-3, 3, n) * (rng.random(n) < 0.8)
        options["ridge"] = rng.choice([1.0, 1e-6, 1e-18]) * pattern
    options["method"] = rng.choice(["auto", "auto", "spir", "direct", "gram", "fossils"])
    if options["method"] == "spir" and long > 100:
        options["sketch"] = SparseSign(100)
    if options["method"] != "direct" and rng.random() < 0.3:
        options["x0"] = 1e7 * rng.standard_normal(n) / (1 if wide else units)
    return A.astype(dtype), b.astype(dtype), options, np.ones(n) if wide else units


def seeds(count):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 100)) for seed in range(count)]


@pytest.mark.parametrize("seed", seeds(500))
def test_mixtures(seed):
    A, b, options, units = draw(seed)
    expected = exact(A, b, options.get("weights", 1.0), options.get("ridge", 0.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RankWarning)
        warnings.simplefilter("ignore", NoiseWarning)
        x = solve(scipy.sparse.csr_array(A) if seed % 5 == 0 else A, b, **options).x
    u = U32 if x.dtype.char in "fF" else U
    # An ordinary solver is kept up to κ = u^−0.4, so the last digits may go, but never the first half.
    assert relative_error(x * units, expected * units) < u**0.5


@pytest.mark.parametrize("seed", seeds(500))
def test_mixtures_with_an_intercept(seed):
    A, b, options, units = draw(seed)
    rng, single = np.random.default_rng([seed, 1]), A.dtype.char in "fF"
    if abs(A / units).max() < 100:  # so that the sums are exact
        A = (A + units * 2.0 ** rng.integers(18 if single else 40, size=len(units))).astype(A.dtype)
    ridge = np.append(0, options.get("ridge", 0.0) * np.ones(len(units)))
    expected = exact(np.column_stack([np.ones(len(A)), A]), b, options.get("weights", 1.0), ridge, free=1)[1:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RankWarning)
        warnings.simplefilter("ignore", NoiseWarning)
        x = solve(scipy.sparse.csr_array(A) if seed % 5 == 0 else A, b, intercept=True, **options).x
    size = np.linalg.norm(expected * units) if expected.any() else np.linalg.norm(b) / np.linalg.norm(A)
    assert np.linalg.norm((x - expected) * units) < (U32 if single else U) ** 0.5 * size


@pytest.mark.parametrize(("dtype", "size"), [("f4", 1e7), ("f8", 1.7e15), ("f8", 1e60), ("c16", 1e20)])
@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("heavy", [1, 5])
def test_a_wide_problem_with_heavy_columns(rng, dtype, size, ridge, heavy):
    A, b = whole(rng, (9, 20), dtype), whole(rng, 9, dtype)
    A[:, :heavy] = size * rng.uniform(1, 2, (9, heavy))
    expected = exact(A, b, ridge=ridge)
    for solution in (solve(A, b, ridge=ridge), sketchls.factorize(A).solve(b, ridge=ridge)):
        assert solution.rank == 9
        np.testing.assert_allclose(solution.x, expected, rtol=3000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("ridge", [1e-6, 1, 1e3])
def test_equations_that_contradict_leave_no_rounding_in_the_light_columns(library, rng, dtype, ridge):
    A, b = whole(rng, (5, 20), dtype), whole(rng, 5, dtype)
    A[-1] = A[0] - A[1]
    A[:, :6] *= 2.0 ** np.arange(44, 68, 4)
    x = library.get(solve(library.put(A), library.put(b), ridge=ridge).x)
    assert relative_error(x, exact(A, b, ridge=ridge)) < 1e-10


@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_heavy_columns_beside_equations_of_every_size_and_one_of_zeros(seed, ridge):
    rng = np.random.default_rng(seed)
    sizes = 2.0 ** np.array([0, 0, -10, -30, -60, -70, 0])
    A = whole(rng, (7, 24), float) * sizes[:, None]
    A[:, :2] *= 2.0**45
    A[-1] = 0
    b = sizes * rng.standard_normal(7)
    with warnings.catch_warnings(action="ignore", category=RankWarning):
        x = solve(A, b, ridge=ridge).x
    assert relative_error(x, exact(A, b, ridge=ridge)) < 1e-10


@pytest.mark.parametrize(("dtype", "power"), [("f4", 24), ("f4", 27), ("f8", 53), ("f8", 70)])
def test_a_light_equation_counts_in_a_dependence_between_heavy_ones(rng, dtype, power):
    A, b = whole(rng, (4, 20), dtype), whole(rng, 4, dtype)
    A[:, :2] = 2.0**power * np.array([[8, -9], [0, 0], [4, 1], [0, 0]])
    A[3] = A[0] - A[1]
    with pytest.warns(RankWarning, match="rank 3"):
        solution = solve(A, b)
    assert relative_error(solution.x, exact(A, b)) < 100 * np.finfo(dtype).eps
    assert solution.residual_norm == pytest.approx(abs(b @ [1, -1, 0, -1]) / 3**0.5, rel=1e-5)


@pytest.mark.parametrize(("dtype", "span"), [("f4", 1e12), ("f4", 1e30), ("f8", 1e24), ("f8", 1e100)])
@pytest.mark.parametrize("options", [{}, {"sketch": SparseSign(200)}], ids=str)
@pytest.mark.parametrize("in_rows", [False, True])
def test_heavy_rows_pin_a_fit_and_lose_nothing(library, dtype, span, options, in_rows):
    t = np.linspace(0, 1, 400)
    A, b, weights = np.vander(t, 5).astype(dtype), np.sin(5 * t).astype(dtype), np.ones(400)
    weights[[100, -1]] = span
    if in_rows:
        A, b, weights = (A * weights[:, None] ** 0.5).astype(dtype), (b * weights**0.5).astype(dtype), np.ones(400)
    solution = solve(library.put(A), library.put(b), weights=weights, **options)
    assert solution.rank == 5
    assert relative_error(library.get(solution.x), exact(A, b, weights)) < 1000 * np.finfo(dtype).eps


def test_a_heavy_constraint_on_two_of_the_columns(rng):
    A, b = np.vstack([[1e18, -1e18, 0, 0], rng.standard_normal((50, 4))]), np.append(0, rng.standard_normal(50))
    assert relative_error(solve(A, b).x, exact(A, b)) < 1e-13


def test_a_row_of_rounding_error_is_not_taken_for_rank(rng):
    A, b = whole(rng, (60, 2), float) @ whole(rng, (2, 4), float), rng.standard_normal(60)
    expected = exact(A[1:], b[1:])
    A[0] = 1e-16 * rng.standard_normal(4)
    with pytest.warns(RankWarning, match="rank 2"):
        assert relative_error(solve(A, b).x, expected) < 1e-12


@pytest.mark.parametrize("size", [1e-10, 1e-18, 1e-25])
@pytest.mark.parametrize("kind", ["number", "vector", "matrix"])
@pytest.mark.parametrize("method", ["auto", "spir", "direct"])
def test_a_tiny_ridge_decides_the_null_space(rng, size, kind, method):
    A, b, L = whole(rng, (300, 4), float), rng.standard_normal(300), whole(rng, (9, 6), float)
    A = np.column_stack([A, A[:, 0], A[:, 1] + 2 * A[:, 2]])
    ridge = 300 * size * {"number": 1, "vector": np.arange(6.0), "matrix": L.T @ L}[kind]
    assert relative_error(solve(A, b, ridge=ridge, method=method).x, exact(A, b, ridge=ridge)) < 1e-10


def smoothing_problem(rng):
    D = np.diff(np.eye(40), 4, axis=0)
    return np.eye(40)[rng.integers(40, size=200)], rng.standard_normal(200), D.T @ D


@pytest.mark.parametrize("power", [20, 44, 70])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_stiff_ridge_with_exact_entries_is_solved(rng, power, dtype):
    A, b, ridge = smoothing_problem(rng)
    phases = 1j ** np.arange(40) if dtype is complex else np.ones(40)
    ridge = 2.0**power * phases.conj()[:, None] * ridge * phases
    assert relative_error(solve(A, b, ridge=ridge).x, exact(A, b, ridge=ridge)) < 1e-8


def test_a_stiff_ridge_with_rounded_entries_is_named(rng):
    A, b, ridge = smoothing_problem(rng)
    solve(A, b, ridge=1e3 * np.pi * ridge)
    with pytest.warns(RidgeWarning, match="stack √λ·D under A"):
        solve(A, b, ridge=1e13 * np.pi * ridge)


@pytest.mark.filterwarnings("ignore::sketchls.RankWarning", "ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize("seed", range(25))
def test_null_spaces_among_wildly_scaled_columns(seed):
    rng = np.random.default_rng(seed)
    blocks = [sketchls.problems.random_problem(300, 10, cond=1e15, rng=rng).A for _ in range(5)]
    units = 10 ** rng.uniform(-40, 40, 50)
    A, b = scipy.linalg.block_diag(*blocks), rng.standard_normal(1500)
    b = A @ rng.standard_normal(50) if seed % 2 else b
    solution = solve(A * units, b, ridge=1e-40 * (rng.random(50) < 0.7) * units**2 * (seed % 3 > 0))
    least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b, 1e-11)[0])
    assert np.linalg.norm(b - A @ (units * solution.x)) <= 1.001 * least + 1e-10


@pytest.mark.parametrize("seed", range(10))
def test_a_start_that_is_already_the_solution_is_no_failure(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((512, 8)), rng.standard_normal(8)
    solution = solve(A, A @ x, method="iterative_sketching", sketch=SparseSign(40, 4), rng=seed)
    assert relative_error(solution.x, x) < 100 * U
