"""The routes that only `auto` takes: updates within a pass, a Gram matrix in single precision, and no factor at all."""

import warnings

import numpy as np
import pytest
import scipy.sparse.linalg
from forced import force_route
from reference import U32, U, gaussian, relative_error, true_backward_error
from threadpoolctl import threadpool_limits

import sketchls
from sketchls import solve
from sketchls._backends import CPU
from sketchls._matrices import PLAIN, Dense
from sketchls._sketches import SignPattern
from sketchls._solver.routes import SingleGram, Sketched, WithinPass
from sketchls._solver.routes.preview import Preview
from sketchls.problems import random_problem, sparse_problem

M, N = 22_000, 20
SAMPLE = SignPattern(seed=0, size=20 * N, nnz=1)
ROUTES = {"within a pass": WithinPass(SAMPLE, by_cholesky=False), "single Gram": SingleGram()}
CHANGES = ["sorted", "period 24", "period 11", "heavy-tailed", "high leverage", "rare dummies"]


@pytest.fixture
def force(monkeypatch, kernels):
    return lambda name: force_route(monkeypatch, ROUTES[name])


@pytest.fixture(params=ROUTES)
def route(request, force):
    force(request.param)


def passes(A, b):
    """The solution, and how many times A was read for a gradient."""
    rows_read = []
    gradient = Dense.gradient
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dense, "gradient", lambda A, X, B: rows_read.append(A.shape[0]) or gradient(A, X, B))
        return solve(A, b), sum(rows_read) / len(A)


@pytest.mark.parametrize("residual_norm", [1e-10, 1])
@pytest.mark.parametrize("cond", [1e2, 1e10])
def test_updates_within_a_pass_save_passes(force, monkeypatch, cond, residual_norm):
    A, b, _, _ = random_problem(M, N, cond=cond, residual_norm=residual_norm)
    force("within a pass")
    solution, count = passes(A, b)
    assert true_backward_error(A, b, solution.x) <= 4 * U
    force_route(monkeypatch, Sketched(SAMPLE, by_cholesky=False))
    assert count < passes(A, b)[1]


def test_a_single_precision_gram_matrix_takes_few_passes(force):
    A, b, _, _ = random_problem(M, N, cond=1e2, residual_norm=1)
    force("single Gram")
    solution, count = passes(A + 1e-2, b)
    assert (solution.method, count <= 5) == ("gram", True)
    assert true_backward_error(A + 1e-2, b, solution.x) <= 4 * U


@pytest.mark.parametrize("bandwidth", [4, 60])
@pytest.mark.parametrize("change", CHANGES)
def test_rows_that_are_not_shuffled_cost_no_accuracy(route, benchmarks, change, bandwidth):
    """A route is forced here even where the plan's sample would have ruled it out."""
    A, b = benchmarks("real_rows").problem(change, M, N, bandwidth)
    assert true_backward_error(A, b, solve(A, b).x) <= 4 * U


@pytest.mark.filterwarnings("ignore::sketchls.RankWarning")
@pytest.mark.parametrize("name", ["CASP", "california_housing"])
def test_real_tables(route, benchmarks, data, name):
    A, b = benchmarks("real_rows").from_table(data, name, N)
    assert true_backward_error(A, b, solve(A, b).x) <= 4 * U


@pytest.mark.parametrize("change", ["high leverage", "rare dummies"])
def test_a_sample_rules_out_updates_within_a_pass(benchmarks, change):
    plain, changed = (benchmarks("real_rows").problem(name, 5000, 100)[0] for name in ("shuffled", change))
    with CPU.context():
        assert (
            Preview(Dense(CPU, changed, PLAIN), None).unevenness
            > 10 * Preview(Dense(CPU, plain, PLAIN), None).unevenness
        )


@pytest.mark.parametrize("dtype", "fdD")
def test_weights_a_ridge_and_several_right_hand_sides(route, rng, dtype):
    A, B, w = gaussian(rng, (M, N), dtype), gaussian(rng, (M, 3), dtype), rng.integers(4, size=M)
    X = solve(A, B, weights=w**2, ridge=400.0).x
    stacked = np.vstack([w[:, None] * A, 20 * np.eye(N)])
    for x, b in zip(X.T, B.T, strict=True):
        assert true_backward_error(stacked, np.append(w * b, np.zeros(N)), x) <= 4 * (U32 if dtype == "f" else U)


def test_a_null_vector_is_not_hidden(route, rng):
    A, b = gaussian(rng, (M, N)), gaussian(rng, M)
    A[:, 3] = A[:, 0] - A[:, 1]
    with pytest.warns(sketchls.RankWarning):
        assert relative_error(solve(A, b).x, np.linalg.lstsq(A, b)[0]) < 1e-12


def test_the_bits_do_not_depend_on_the_threads(route):
    A, b, _, _ = random_problem(60_000, N, cond=100)
    found = set()
    for threads in (1, 2):
        with threadpool_limits(threads, user_api="blas"):
            found.add(solve(A, b).x.tobytes())
    assert len(found) == 1


class TestColumnScaling:
    @pytest.fixture
    def problem(self, rng):
        A, b = sparse_problem(30_000, 1500, nnz=5)
        return A @ scipy.sparse.diags_array(10 ** rng.uniform(-5, 5, 1500)), b

    @pytest.mark.parametrize("ridge", [0, 0.5])
    def test_a_well_conditioned_sparse_matrix_is_not_factored(self, problem, ridge):
        A, b = problem
        solution, by_gram = (solve(A, b, ridge=ridge, method=method) for method in ("auto", "gram"))
        assert (solution.sketch_size, solution.rank, solution.converged) == (0, 1500, True)
        scale = scipy.sparse.linalg.norm(A, axis=0)
        assert relative_error(scale * solution.x, scale * by_gram.x) < 1e-13

    def test_its_certificate_is_an_upper_bound(self, problem):
        A, b = problem
        solution = solve(A, b, tol=1e-8)
        assert solution.sketch_size == 0
        assert sketchls.backward_error(A, b, solution.x) / 1.5 <= solution.backward_error <= 1e-8

    @pytest.mark.parametrize("gap", [0, 1e-9, 1e-3])
    def test_one_weak_direction_calls_for_a_factor(self, problem, gap):
        A, b = problem
        A = scipy.sparse.hstack([A, A[:, [7]] + gap * abs(A[:, [7]])], format="csr")
        with warnings.catch_warnings(action="ignore", category=sketchls.RankWarning):
            solution = solve(A, b)
        assert (solution.sketch_size > 0, solution.rank) == (True, 1500 + (gap > 0))


def test_heavy_rows_that_the_sample_misses_are_noticed(kernels, rng):
    A = gaussian(rng, (M, N))
    assert not Preview(Dense(CPU, A, PLAIN), None).missed_heavy_rows
    A[1::100] *= 300
    A[:: M // (2 * N + 100)] = gaussian(rng, A[:: M // (2 * N + 100)].shape)  # the sample
    assert Preview(Dense(CPU, A, PLAIN), None).missed_heavy_rows
