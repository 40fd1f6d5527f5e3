"""Which problems are solved by levels, and what the repair keeps. `test_own_problem.py` has its accuracy."""

import warnings

import numpy as np
import pytest
from reference import U32, U, gaussian, relative_error, true_backward_error

from sketchls import RankWarning, SparseSign, factorize, solve
from sketchls._solver import heavy_rows
from sketchls._solver.heavy_rows import levels


@pytest.fixture
def calls(monkeypatch):
    """The names of the repair's dear steps, as they are taken."""
    taken = []
    for name in ("_level_triangles", "nested_basis"):
        original = getattr(levels, name)
        monkeypatch.setattr(levels, name, lambda *a, name=name, original=original: taken.append(name) or original(*a))
    return taken


def constrained_solution(A, b, pins):
    """The x that fits these rows exactly, by eliminating them."""
    particular = np.linalg.lstsq(A[pins], b[pins])[0]
    free = np.linalg.svd(A[pins])[2][len(pins) :].T
    return particular + free @ np.linalg.lstsq(A @ free, b - A @ particular)[0]


def pinned_fit(weight):
    """A quartic that must pass through two points, and its solution."""
    t = np.linspace(0, 1, 2000)
    A = np.vander(t, 5)
    b = np.sin(5 * t)
    pins = [500, -1]
    weights = np.ones(len(t))
    weights[pins] = weight
    return A, b, weights, constrained_solution(A, b, pins)


@pytest.mark.parametrize("sketch", [None, SparseSign(200)], ids=str)
@pytest.mark.parametrize("tol", [1e-6, 1e-10, 1e-14])
@pytest.mark.parametrize("weight", [1e20, 1e40])
def test_a_tolerance_does_not_turn_it_off(weight, tol, sketch):
    A, b, weights, x = pinned_fit(weight)
    solution = solve(A, b, weights=weights, tol=tol, sketch=sketch)
    assert (solution.rank, solution.converged) == (5, True)
    assert relative_error(solution.x, x) < 1e-12


def test_a_second_b_reuses_the_levels_and_their_basis(calls):
    A, b, weights, x = pinned_fit(1e40)
    factorization = factorize(A, weights=weights)
    for multiple in (1, -3, 1j):
        assert relative_error(factorization.solve(multiple * b).x, multiple * x) < 1e-12
        if multiple == -3:
            assert calls.count("nested_basis") == 1


def kernel(rng, features, width, dtype):
    points = rng.standard_normal((20_000, features))
    squares = ((points[:, None] - points[:100]) ** 2).sum(axis=2)
    return np.exp(-squares / (2 * width**2)).astype(dtype)


def heavy_tailed(rng, cond, dtype):
    mixing = np.geomspace(1, 1 / cond, 40)[:, None] * np.linalg.qr(gaussian(rng, (40, 40)))[0]
    return (gaussian(rng, (20_000, 40)) / abs(gaussian(rng, (20_000, 1))) @ mixing).astype(dtype)


ORDINARY = {
    "a smooth kernel": lambda rng: kernel(rng, 2, 2.0, "f8"),
    "a smooth kernel in single precision": lambda rng: kernel(rng, 3, 2.0, "f4"),
    "a narrow kernel": lambda rng: kernel(rng, 1, 0.1, "f8"),
    "a narrow kernel in single precision": lambda rng: kernel(rng, 1, 0.1, "f4"),
    "a narrow kernel in many units": lambda rng: kernel(rng, 1, 0.1, "f8") * 10 ** rng.uniform(-3, 3, 100),
    "heavy tails": lambda rng: heavy_tailed(rng, 1e9, "f8"),
    "heavy tails in single precision": lambda rng: heavy_tailed(rng, 1e3, "f4"),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ORDINARY)
def test_kernels_and_heavy_tails_are_not_taken_for_constraints(calls, rng, name, weighted):
    A = ORDINARY[name](rng)
    b = (A @ gaussian(rng, A.shape[1]) + gaussian(rng, len(A))).astype(A.dtype)
    with warnings.catch_warnings(action="ignore", category=RankWarning):
        solution = solve(A, b, weights=rng.uniform(0.1, 10, len(A)) if weighted else None)
    assert solution.converged
    assert not calls
    if not weighted and solution.rank == A.shape[1]:
        assert true_backward_error(A, b, solution.x) <= 10 * (U32 if A.dtype == "f4" else U)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_zero_coefficient_is_not_taken_for_a_lost_one(calls, rng, dtype):
    A = (rng.lognormal(0, 4, (20_000, 1)) * gaussian(rng, (20_000, 10))).astype(dtype)
    b = (A[:, 1:].sum(axis=1) + gaussian(rng, len(A))).astype(dtype)
    x = solve(A, b).x
    assert not calls
    assert relative_error(x, np.linalg.lstsq(A.astype(float), b.astype(float))[0]) < 10 * np.finfo(dtype).eps


def test_a_repair_that_gives_up_leaves_the_fit_as_it_was(calls, monkeypatch):
    A, b, weights, _ = pinned_fit(1e20)
    monkeypatch.setattr(heavy_rows, "is_repaired", lambda point: False)
    solution = solve(A, b, weights=weights, sketch=SparseSign(200))
    assert "nested_basis" in calls
    assert (solution.method, solution.sketch_size) == ("spir", 200)


def test_heavy_weights_beside_a_dummy_that_the_sample_misses(rng):
    A = np.column_stack([np.vander(np.linspace(0, 1, 3000), 4), np.arange(3000) == 1501])
    b = np.sin(5 * A[:, 2]) + 0.1 * gaussian(rng, 3000)
    pins = [500, -1]
    weights = np.ones(3000)
    weights[pins] = 1e40
    assert relative_error(solve(A, b, weights=weights).x, constrained_solution(A, b, pins)) < 1e-12
