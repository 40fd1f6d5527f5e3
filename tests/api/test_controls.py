"""`tol`, `max_iter`, `x0`, `callback`, `rng`, `progress`, and how a solution shows itself."""

import dataclasses

import numpy as np
import pytest
from reference import ACCURATE, METHODS, SKETCHING, U, true_backward_error

from sketchls import ConvergenceWarning, SparseSign, factorize, solve
from sketchls.problems import random_problem

ITERATING = [method for method in ACCURATE if method not in ("direct", "gram")]
SKETCH = SparseSign(400)
A, b, x, _ = random_problem(2000, 20, cond=1e4, residual_norm=1e-2)


@pytest.mark.parametrize("max_iter", [0, 3])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("method", ITERATING)
def test_running_out_of_iterations(method, wide, max_iter):
    problem = (A.T, x) if wide else (A, b)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        solution = solve(*problem, method=method, sketch=SKETCH, max_iter=max_iter)
    assert caught[0].filename == __file__
    assert not solution.converged
    assert solution.iterations == max_iter
    assert wide or solution.backward_error == pytest.approx(true_backward_error(A, b, solution.x), rel=0.5)


@pytest.mark.parametrize("method", ITERATING)
def test_a_loose_tolerance_is_met_sooner(method):
    loose, full = (solve(A, b, method=method, sketch=SKETCH, tol=tol) for tol in (1e-8, None))
    assert 1e-12 < true_backward_error(A, b, loose.x) <= 1.5e-8
    assert loose.converged
    assert loose.iterations < full.iterations


@pytest.mark.parametrize("method", METHODS)
def test_an_unreachable_tolerance_ends_with_a_warning(method):
    with pytest.warns(ConvergenceWarning, match="cannot reach tol"):
        solution = solve(A, b, method=method, sketch=SKETCH if method in SKETCHING else None, tol=0)
    assert method not in SKETCHING or solution.sketch_size < len(A)
    assert solution.iterations < 150
    assert method == "sketch_and_solve" or solution.backward_error < 100 * U


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("method", ITERATING)
def test_the_callback_sees_every_iterate(method, wide):
    iterates = []
    solution = solve(*((A.T, x) if wide else (A, b)), method=method, sketch=SKETCH, callback=iterates.append)
    assert len(iterates) == len(solution.history) == solution.iterations + 1
    np.testing.assert_allclose(iterates[-1], solution.x, rtol=1e-9)
    assert solution.history[-1] == solution.backward_error
    assert solution.history[0] > 1e6 * solution.history[-1]


def test_a_callback_cannot_spoil_the_solve():
    solution = solve(A, b, method="spir", callback=lambda iterate: iterate.fill(np.nan))
    np.testing.assert_array_equal(solution.x, solve(A, b, method="spir").x)


@pytest.mark.parametrize("method", ITERATING)
def test_a_good_start_saves_iterations(method):
    iterates = []
    warm = solve(A, b, method=method, sketch=SKETCH, x0=x + 1e-11, callback=iterates.append)
    np.testing.assert_array_equal(iterates[0], x + 1e-11)
    assert warm.iterations < 0.6 * solve(A, b, method=method, sketch=SKETCH).iterations


@pytest.mark.parametrize("size", [0, 1e12, 1e300])
@pytest.mark.parametrize("method", ["auto", "spir", "fossils", "iterative_sketching_momentum"])
def test_a_bad_start_costs_only_time(method, size):
    assert true_backward_error(A, b, solve(A, b, method=method, x0=np.full(20, size)).x) < 100 * U


def test_rng():
    def rough(rng):
        return tuple(solve(A, b, method="sketch_and_solve", rng=rng).x)

    assert rough(3) == rough(np.random.default_rng(3)) == rough(np.random.SeedSequence(3)) != rough(4)
    assert rough(None) != rough(None)
    generator = np.random.default_rng(3)
    assert rough(generator) != rough(generator)


def test_progress_covers_the_sketch_and_the_iterations(capsys):
    solution = solve(A, b, method="spir", progress=True)
    shown = capsys.readouterr().err
    assert shown.index("sketching") < shown.index("iterating") < shown.index("solved: 100%")
    assert f"{solution.iterations + 2}/{solution.iterations + 2}" in shown
    factorize(A, progress=True)
    assert "100%" in capsys.readouterr().err
    solve(A, b)
    assert capsys.readouterr() == ("", "")


def test_a_solution_is_frozen_and_shows_itself_briefly():
    solution = solve(A, b, method="spir")
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.rank = 0
    assert repr(solution).startswith(f"Solution(x=[{x[0]:.6g}, {x[1]:.6g}, {x[2]:.6g}, ..., ")
    assert "] (20), method='spir', converged=True, residual_norm=0.01," in repr(solution)
    assert len(repr(solution)) < 240
    table = solve(A, np.column_stack([b, 2 * b]))._repr_html_()
    assert "(20×2)" in table
    assert "0.01 to 0.02" in table
