"""An accumulator with fewer rows than columns."""

import tracemalloc

import numpy as np
import pytest
from reference import gaussian, relative_error

import sketchls
from sketchls.sklearn import SketchedRidge

pytestmark = pytest.mark.filterwarnings("ignore::sketchls.RankWarning")


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [4, 20])
@pytest.mark.parametrize("options", [{}, {"ridge": 0.5}, {"ridge": 1e-40}, {"rcond": 0.3}])
@pytest.mark.parametrize("intercept", [False, True])
def test_it_is_what_solve_gives(rng, dtype, rank, options, intercept):
    A = gaussian(rng, (20, rank), dtype) @ gaussian(rng, (rank, 90), dtype)
    B = gaussian(rng, (20, 2), dtype)
    weights = np.arange(20) % 4
    found = sketchls.Accumulator(intercept=intercept).add(A, B, weights).solve(**options)
    expected = sketchls.solve(A, B, weights=weights, intercept=intercept, **options)
    # At a low rank, rounding A moves a ridge's x by u‖A‖‖r‖/λ, which is 2e-12 of its norm here.
    assert relative_error(found.x, expected.x) < (2e-11 if options.get("ridge") == 0.5 else 1e-12)
    np.testing.assert_allclose(found.residual_norm, expected.residual_norm, atol=1e-12)
    np.testing.assert_allclose(found.intercept, expected.intercept, atol=1e-12)
    if options.get("ridge") != 1e-40:  # In a wide solve, any ridge gives a row of no weight a rank.
        assert found.rank == expected.rank


def test_every_library(rng, library):
    A, b = gaussian(rng, (12, 3)) @ gaussian(rng, (3, 40)), gaussian(rng, 12)
    solution = sketchls.Accumulator().add(library.put(A), library.put(b)).solve()
    assert relative_error(library.get(solution.x), np.linalg.lstsq(A, b)[0]) < 1e-13


@pytest.mark.parametrize("options", [{"alpha": 0}, {"alpha": 1}, {"alpha": [0, 1]}, {"alpha": 1, "positive": True}])
def test_no_square_matrix_is_made(rng, options):
    n = 2000
    X, Y = gaussian(rng, (10, n)), gaussian(rng, (10, 2))
    expected = SketchedRidge(**options).fit(X, Y).coef_
    SketchedRidge(**options).partial_fit(X, Y)  # loads the kernels
    tracemalloc.start()
    try:
        coef = SketchedRidge(**options).partial_fit(X, Y).coef_
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert relative_error(coef, expected) < 1e-11
    assert peak < 8 * n * n / 4
