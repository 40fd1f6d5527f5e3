"""The problem generators, and the command that races one."""

import re
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import chisquare

from sketchls.__main__ import main
from sketchls._cli.known import exact_problem
from sketchls.problems import kernel_regression, random_problem, sparse_problem


def test_the_random_problem():
    A, b, x, r = random_problem(300, 7, cond=1e6, residual_norm=1e-3)
    np.testing.assert_allclose(np.linalg.svd(A, compute_uv=False), 10.0 ** -np.arange(7), rtol=1e-9)
    np.testing.assert_allclose([np.linalg.norm(x), np.linalg.norm(r)], [1, 1e-3])
    np.testing.assert_allclose(A.T @ r, 0, atol=1e-18)
    np.testing.assert_allclose(b - A @ x, r, atol=1e-16)


def test_kernel_regression_on_given_points(rng):
    points, targets = rng.standard_normal((5000, 3)) * [1, 1e6, 0] + 50, rng.standard_normal(5000)
    problem = kernel_regression(n=20, points=points, targets=targets, bandwidth=2)
    Z = (points[:, :2] - points[:, :2].mean(axis=0)) / points[:, :2].std(axis=0)
    np.testing.assert_allclose(problem.A, np.exp(-cdist(Z, Z[problem.centres], "sqeuclidean") / 8), rtol=1e-12)
    np.testing.assert_array_equal(problem.b, targets)
    np.testing.assert_allclose(problem.H, problem.H.T, rtol=1e-12)
    assert len(set(problem.centres)) == 20
    assert set(kernel_regression(100, 5, points=points, targets=targets).b) < set(targets)


def test_generated_targets_can_be_learnt():
    A, b, _ = kernel_regression(3000, 200)
    assert A.shape == (3000, 200)
    assert np.linalg.lstsq(A, b)[1][0] < 0.7 * b @ b


def test_the_sparse_problem():
    A, b = sparse_problem(20_000, 6)
    dense = A.toarray()
    assert np.all(np.count_nonzero(dense, axis=1) == 3)
    assert set(A.data) == {-1, 1}
    patterns = np.unique(dense, axis=0, return_counts=True)[1]
    assert len(patterns) == 20 * 8
    assert chisquare(patterns).pvalue > 1e-6
    assert b.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("make", [random_problem, kernel_regression, sparse_problem])
def test_seeds_and_senseless_sizes(make):
    np.testing.assert_array_equal(make(50, 5, rng=1).b, make(50, 5, rng=1).b)
    assert np.any(make(50, 5, rng=1).b != make(50, 5, rng=2).b)
    with pytest.raises(ValueError, match="n is 0"):
        make(50, 0)


def digits_shown(shown, solver):
    """Return the solver's correct digits on the easy problem and on the hard one."""
    return [float(digits) for digits in re.findall(rf"  {solver} +\d+\.\d+ +(\S+)", shown)]


def test_the_command(capsys):
    main(["--rows", "5000", "--cols", "30"])
    shown = capsys.readouterr().out
    ours, normal, numpy = (digits_shown(shown, name) for name in ("sketchls.solve", "normal equations", r"numpy\S+"))
    assert ours[0] >= numpy[0] > 12
    assert ours[1] >= numpy[1] > 6
    assert normal[1] < 1
    estimated = digits_shown(shown, r"sketchls.solve +\S+")
    assert np.all((np.array(estimated) > [10, 4]) & (np.array(estimated) <= ours))


@pytest.mark.slow
def test_the_command_shows_a_sketch(capsys):
    main([])
    assert re.search("ill-conditioned .* factors a sketch", capsys.readouterr().out)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (7, 6), (101, 31)])
@pytest.mark.parametrize(("cond", "noise"), [(1e2, 1.0), (1e9, 1e-8)])
def test_the_command_knows_its_x_exactly(m, n, cond, noise):
    A, b, x = map(np.vectorize(Fraction, otypes=[object]), exact_problem(m, n, cond, noise))
    assert not np.any(A.T @ (b - A @ x))
    assert np.linalg.matrix_rank(A.astype(float)) == n


def test_the_command_refuses_a_senseless_shape(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--rows", "5", "--cols", "30"])
    assert "--rows is 5" in capsys.readouterr().err
