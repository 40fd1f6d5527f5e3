"""A wide problem with a ridge for each column, which is solved with scaled columns where that is safe."""

import numpy as np
import pytest
from reference import U, centred_fit, gaussian, relative_error
from test_own_problem import exact

from sketchls import solve
from sketchls._fit.tall import TallSystem


@pytest.fixture
def never_tall(monkeypatch):
    monkeypatch.setattr(TallSystem, "fit", lambda *_: pytest.fail("The problem was made tall"))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_every_library(library, rng, never_tall, dtype, intercept):
    A, B = gaussian(rng, (8, 50), dtype), gaussian(rng, (8, 2), dtype)
    ridge, weights = rng.uniform(0.1, 10, 50), rng.uniform(0.5, 2, 8)
    solution = solve(library.put(A), library.put(B), ridge=ridge, weights=weights, intercept=intercept)
    if intercept:
        x, c = centred_fit(A, B, weights, ridge)
        assert relative_error(library.get(solution.intercept), c) < 100 * np.finfo(dtype).eps
    else:
        weighted = A.conj().T * weights
        x = np.linalg.solve(weighted @ A + np.diag(ridge), weighted @ B)
    assert solution.rank == 50
    assert relative_error(library.get(solution.x), x) < 100 * np.finfo(dtype).eps


def test_every_kind_of_matrix(kind, rng, never_tall):
    A, b, ridge = gaussian(rng, (8, 200)), gaussian(rng, 8), rng.uniform(0.1, 10, 200)
    x = np.linalg.solve(A.T @ A + np.diag(ridge), A.T @ b)
    assert relative_error(solve(kind(A), b, ridge=ridge).x, x) < 1e-13


@pytest.mark.filterwarnings("ignore::sketchls.RankWarning")  # The least ridge is below the rounding of the powers.
@pytest.mark.parametrize("span", [1e2, 1e8, 1e20])
@pytest.mark.parametrize("size", [1e-10, 1, 1e10])
@pytest.mark.parametrize("basis", ["raw powers", "bumps", "waves"])
def test_ordered_designs_lose_no_digits_to_it(basis, size, span):
    t, j = np.linspace(0, 10, 6)[:, None], np.arange(14)
    A = {"raw powers": t**j, "bumps": np.exp(-((t - j) ** 2)), "waves": np.cos(j * t / 3)}[basis]
    b, ridge = np.sin(t[:, 0]) + 1, size * np.geomspace(1, span, 14)
    expected = exact(A, b, ridge=ridge)
    solution = solve(A, b, ridge=ridge)
    error = relative_error(solution.x, expected)
    assert error <= max(10 * relative_error(solve(A, b, ridge=np.diag(ridge)).x, expected), 1000 * U)
    assert solution.rank < 14 or error <= solution.forward_error
