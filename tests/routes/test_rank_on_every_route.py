"""One table of rank-deficient problems, which every route must solve alike or hand on."""

import numpy as np
import pytest
from forced import force_route
from reference import gaussian, relative_error

from sketchls import RankWarning, solve
from sketchls._sketches import SignPattern
from sketchls._solver.routes import ColumnScaled, Gram, Householder, SingleGram, Sketched, WithinPass

M = 4000
ROUTES = [
    Householder(),
    Gram(),
    SingleGram(),
    Sketched(SignPattern(0, 400, 4), by_cholesky=True),
    Sketched(SignPattern(0, 400, 4), by_cholesky=False),
    WithinPass(SignPattern(0, 1000, 1), by_cholesky=True),
    ColumnScaled(400),
]


def with_column(make):
    def problem(rng):
        A = rng.integers(-9, 10, (M, 8)).astype(float)
        return np.column_stack([A, make(A)]), 8, None

    return problem


def dummies(rng):
    return np.hstack([np.eye(5)[rng.integers(5, size=M)], np.eye(7)[rng.integers(7, size=M)]]), 11, None


def product(dtype):
    return lambda rng: (gaussian(rng, (M, 6), dtype) @ gaussian(rng, (6, 15), dtype), 6, None)


def below_a_cutoff(rng):
    return gaussian(rng, (M, 8)) * [1, 1, 1, 1, 1, 1e-3, 1e-7, 1e-8], 6, 1e-5


PROBLEMS = {
    "a repeated column": with_column(lambda A: A[:, 0]),
    "a sum of columns": with_column(lambda A: A.sum(axis=1)),
    "a zero column": with_column(lambda A: 0 * A[:, 0]),
    "two sets of dummies": dummies,
    "a product": product(float),
    "a complex product": product(complex),
    "a cutoff": below_a_cutoff,
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("route", ROUTES, ids=lambda route: type(route).__name__)
def test_the_rank_and_the_least_norm(monkeypatch, rng, route, name):
    A, rank, rcond = PROBLEMS[name](rng)
    b = gaussian(rng, M, A.dtype)
    force_route(monkeypatch, route)
    with pytest.warns(RankWarning, match=f"rank {rank},"):
        solution = solve(A, b, rcond=rcond)
    assert relative_error(solution.x, np.linalg.pinv(A, rcond or 1e-10) @ b) < 1e-11
