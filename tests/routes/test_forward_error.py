"""The distance from the true x, over Householder QR's, on every route and for every kind of problem."""

from functools import cache
from statistics import geometric_mean

import exact
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse.linalg
from forced import force_route
from reference import ITERATIVE_SKETCHING, U32, U, gaussian, true_backward_error

from sketchls import SparseSign, factorize, solve
from sketchls._matrices import Dense
from sketchls._sketches import SignPattern
from sketchls._solver.routes import Gram, Householder, SingleGram, Sketched, WithinPass
from sketchls.problems import sparse_problem

M, N = 16_000, 16
SEEDS = range(5)
ROUTES = {
    "QR": Householder(),
    "Gram": Gram(),
    "single Gram": SingleGram(),
    "sketch": Sketched(SignPattern(0, 20 * N, 4), by_cholesky=True),
    "within a pass": WithinPass(SignPattern(0, 1000, 1), by_cholesky=True),
}
GRID = [(cond, residual) for cond in (1, 1e3, 1e6, 1e12) for residual in (0, 1e-4, 1)]


def problem(cond, residual, seed, dtype=float, m=M, n=N):
    rng = np.random.default_rng(seed)
    double = np.result_type(dtype, float)
    left = np.linalg.qr(gaussian(rng, (m, n + 1), double))[0]
    right = np.linalg.qr(gaussian(rng, (n, n), double))[0]
    A = left[:, :n] * np.geomspace(1, 1 / cond, n) @ right
    fit = A @ gaussian(rng, n, double)
    b = fit / np.linalg.norm(fit) + residual * left[:, n]
    return np.ascontiguousarray(A, dtype), b.astype(dtype)


class Judge:
    """Knows a problem's true solution, and Householder's error in the problem's own precision."""

    def __init__(self, A, b):
        self.A = A
        self.b = b
        self._true = exact.true_solution(A, b)
        z, R = scipy.linalg.qr_multiply(A, b, conjugate=True)
        self._householder = self._true.distance(scipy.linalg.solve_triangular(R, z))

    def ratio(self, x):
        """An error within two roundings of x is as good as any can be, so QR is given no credit below that."""
        two_roundings = np.finfo(self.A.dtype).eps * np.linalg.norm(self._true.high)
        return max(self._true.distance(x), 1e-3 * two_roundings) / max(self._householder, two_roundings)


@cache
def judge(*arguments):
    return Judge(*problem(*arguments))


def assert_nearer_than_qr(solver, cases, dtype=float):
    means = []
    for case in cases:
        judges = [judge(*case, seed, dtype) for seed in SEEDS]
        means.append(geometric_mean(one.ratio(solver(one.A, one.b)) for one in judges))
    assert max(means) <= 2
    assert geometric_mean(means) <= 0.7


@pytest.mark.parametrize("route", ROUTES)
def test_every_route(monkeypatch, route):
    force_route(monkeypatch, ROUTES[route])
    assert_nearer_than_qr(lambda A, b: solve(A, b).x, GRID)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("route", ["single Gram", "within a pass"])
def test_the_kernels(kernels, monkeypatch, route, order):
    force_route(monkeypatch, ROUTES[route])
    assert_nearer_than_qr(lambda A, b: solve(np.asarray(A, order=order), b).x, GRID[3:9])


@pytest.mark.parametrize("route", ["Gram", "sketch"])
@pytest.mark.parametrize("dtype", ["float32", "complex128", "complex64"])
def test_other_types(monkeypatch, dtype, route):
    force_route(monkeypatch, ROUTES[route])
    assert_nearer_than_qr(lambda A, b: solve(A, b).x, [(30, 0), (1e3, 1), (1e5, 1e-4)], dtype)


def test_every_library(monkeypatch, library):
    force_route(monkeypatch, Gram())  # Untuned libraries would take so small a problem to their own QR.
    assert_nearer_than_qr(lambda A, b: library.get(solve(library.put(A), library.put(b)).x), [(1e3, 1), (1e6, 0)])


def test_every_kind_of_matrix(monkeypatch, kind):
    """The rounding in an operator's products is its owner's affair, and here is that of BLAS's long sums."""
    force_route(monkeypatch, Householder())
    one = judge(1e4, 1, 0, float, 3000)
    A = kind(one.A)
    assert one.ratio(solve(A, one.b).x) <= (20 if isinstance(A, scipy.sparse.linalg.LinearOperator) else 0.7)


def test_a_sparse_matrix():
    assert_nearer_than_qr(lambda A, b: solve(scipy.sparse.csr_array(A), b).x, GRID[3:9])


def test_a_sparse_matrix_with_no_factor():
    A, b = sparse_problem(12_000, 1000, nnz=5)
    solution = solve(A, b)
    assert solution.sketch_size == 0
    assert Judge(A.toarray(), b).ratio(solution.x) <= 0.7


@pytest.mark.parametrize("k", [3, 40])
def test_many_right_hand_sides(k):
    def first_column(A, b):
        return solve(A, np.column_stack([b, A[:, np.arange(k - 1) % N] ** 2])).x[:, 0]

    assert_nearer_than_qr(first_column, GRID[3:9])


def test_a_factorization():
    assert_nearer_than_qr(lambda A, b: factorize(A).solve(b).x, GRID[3:])


@pytest.mark.parametrize("extra", ["weights", "ridge", "intercept"])
def test_weights_a_ridge_and_an_intercept(extra):
    def ratio(seed):
        A, b = problem(1e5, 1, seed)
        if extra == "weights":
            roots = 2.0 ** np.random.default_rng(seed).integers(-2, 3, M)
            return Judge(roots[:, None] * A, roots * b).ratio(solve(A, b, weights=roots**2).x)
        if extra == "ridge":
            stacked = Judge(np.vstack([A, 2.0**-15 * np.eye(N)]), np.append(b, np.zeros(N)))
            return stacked.ratio(solve(A, b, ridge=2.0**-30).x)
        fit = solve(A + 0.01, b, intercept=True)
        return Judge(np.column_stack([np.ones(M), A + 0.01]), b).ratio(np.append(fit.intercept, fit.x))

    assert geometric_mean(map(ratio, SEEDS)) <= 0.7


@pytest.mark.parametrize("sketch", [None, SparseSign(300)], ids=str)
def test_a_polynomial_fit_on_which_qr_does_unusually_well(sketch):
    def ratio(seed):
        rng = np.random.default_rng(seed)
        A = np.vander(rng.random(M), 13)
        b = A @ rng.standard_normal(13) + rng.standard_normal(M)
        return Judge(A, b).ratio(solve(A, b, sketch=sketch).x)

    assert geometric_mean(map(ratio, SEEDS)) <= 0.7


@pytest.mark.parametrize(("name", "target"), [("CASP", "y"), ("california_housing", "median_house_value")])
def test_real_tables(data, name, target):
    table = pd.read_csv(data / "tables" / f"{name}.csv").select_dtypes("number").dropna()

    def ratio(seed):
        rows = table.sample(frac=0.9, random_state=seed)
        b = rows.pop(target).to_numpy(float)
        A = np.column_stack([np.ones(len(b)), rows.to_numpy(float)])
        return Judge(A, b).ratio(solve(A, b).x)

    assert geometric_mean(map(ratio, SEEDS)) <= 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("cond", "residual"), [(1e3, 1), (1e9, 1e-4)])
def test_ten_million_rows(cond, residual):
    one = Judge(*problem(cond, residual, 0, m=10**7, n=5))
    assert one.ratio(solve(one.A, one.b).x) <= 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("cond", "residual"), [(1e3, 1), (1e6, 1e-8), (1e10, 1e-3)])
def test_iterative_sketching_is_like_qr_at_a_large_size(cond, residual):
    judges = [Judge(*problem(cond, residual, seed, m=120_000, n=36)) for seed in SEEDS]
    for method in ITERATIVE_SKETCHING:
        solutions = [solve(one.A, one.b, method=method) for one in judges]
        assert all(solution.sketch_size < 120_000 for solution in solutions)
        assert geometric_mean(one.ratio(solution.x) for one, solution in zip(judges, solutions, strict=True)) <= 3


@pytest.mark.parametrize("dtype", [float, "float32"])
@pytest.mark.parametrize("route", ROUTES)
def test_what_a_solution_reports_is_true_of_the_x_that_it_returns(monkeypatch, route, dtype):
    force_route(monkeypatch, ROUTES[route])
    u = U if dtype is float else U32
    for cond, residual in GRID if dtype is float else GRID[:6]:
        A, b = problem(cond, residual, 0, dtype)
        solution = solve(A, b)
        assert true_backward_error(A, b, solution.x) <= max(1.5 * solution.backward_error, u / 2)
        assert solution.backward_error <= 2 * u
        x = solution.x.astype(float)
        _, true_norm = exact.exact_gradient(A, b, exact.Doubled(x, 0 * x))
        assert abs(solution.residual_norm - true_norm) <= 8 * u * (np.linalg.norm(b) + np.linalg.norm(x))


def test_the_misfit_is_carried_apart_from_the_penalty():
    A, b = problem(1e5, 1e-9, 0)
    for ridge in (1e-20, 1e-9, 1e3):
        solution = solve(A, b, ridge=ridge)
        assert solution.residual_norm == pytest.approx(np.linalg.norm(b - A @ solution.x), rel=1e-9, abs=1e-15)


@pytest.mark.parametrize(("dtype", "passes"), [("float64", 1), ("float32", 0)])
def test_the_last_correction_takes_no_pass(monkeypatch, dtype, passes):
    A, b = problem(10, 1, 0, dtype)
    calls = []
    for name in ("gradient", "exact_gradient"):
        original = getattr(Dense, name)
        monkeypatch.setattr(Dense, name, lambda *arguments, original=original: calls.append(1) or original(*arguments))
    assert solve(A, b, method="gram").converged
    assert len(calls) == passes
