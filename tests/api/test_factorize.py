import numpy as np
import pytest
from reference import ACCURATE, U, gaussian, relative_error, true_backward_error

from sketchls import RankWarning, SparseSign, factorize
from sketchls._matrices import Dense
from sketchls._solver.factor import Preconditioner
from sketchls.problems import random_problem


@pytest.fixture
def reductions(monkeypatch):
    """The shapes of the matrices that are sketched, squared or factored."""
    shapes = []
    for name in ("sketch", "normal_equations", "triangle"):

        def spy(self, argument, original=getattr(Dense, name)):  # noqa: B008
            shapes.append(self.shape)
            return original(self, argument)

        monkeypatch.setattr(Dense, name, spy)
    return shapes


@pytest.mark.parametrize("sketch", [None, SparseSign(600)])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("method", [method for method in ACCURATE if method not in ("direct", "gram")])
def test_new_right_hand_sides_and_ridges_need_no_new_reduction(method, wide, sketch, reductions, rng):
    A = random_problem(3000, 20, cond=1e3).A
    A = A.T if wide else A
    weights = rng.random(len(A)) + 0.1
    factorization = factorize(A, weights=weights, sketch=sketch)
    assert (3000, 20) in reductions
    reductions.clear()
    left, s, Vh = np.linalg.svd(A * np.sqrt(weights)[:, None], full_matrices=False)
    for ridge, dtype in [(0, float), (1e-4, complex), (10, float), (0, complex)]:
        b = gaussian(rng, len(A), dtype)
        expected = Vh.T @ (s / (s**2 + ridge) * (left.T @ (np.sqrt(weights) * b)))
        assert relative_error(factorization.solve(b, ridge=ridge, method=method).x, expected) < 1e-10
    assert (3000, 20) not in reductions


@pytest.mark.parametrize("residual_norm", [1e-12, 1])
@pytest.mark.parametrize("sketch", [None, SparseSign()])
def test_stability_without_q(sketch, residual_norm):
    A, b, _, _ = random_problem(cond=1e12, residual_norm=residual_norm)
    factorization = factorize(A, sketch=sketch)
    for method in ("auto", "fossils", "direct"):
        assert true_backward_error(A, b, factorization.solve(b, method=method).x) <= 10 * U
    assert factorization.solve(b, method="sketch_and_solve").residual_norm <= 2 * residual_norm


def test_a_ridge_restores_the_rank(rng):
    A, b = gaussian(rng, (900, 3)) @ gaussian(rng, (3, 6)), gaussian(rng, 900)
    factorization = factorize(A, sketch=SparseSign())
    with pytest.warns(RankWarning):
        factorization.solve(b)
    ridge = np.arange(1.0, 7.0)
    solution = factorization.solve(b, ridge=ridge)
    assert solution.rank == 6
    assert relative_error(solution.x, np.linalg.solve(A.T @ A + np.diag(ridge), A.T @ b)) < 1e-10


def test_a_bad_call_does_not_spoil_it(rng):
    A, b = gaussian(rng, (900, 3)), gaussian(rng, 900)
    factorization = factorize(A, sketch=SparseSign())
    before = factorization.solve(b).x
    with pytest.raises(ValueError, match="NaN"):
        factorization.solve(b * np.nan)
    np.testing.assert_array_equal(factorization.solve(b).x, before)


@pytest.mark.parametrize("ridge", [2.0, np.arange(1.0, 5), np.eye(4) + 1], ids=["number", "vector", "matrix"])
def test_an_equal_ridge_is_not_factored_again(rng, monkeypatch, ridge):
    A, b, ridge = gaussian(rng, (900, 4)), gaussian(rng, 900), np.array(ridge)
    factorization = factorize(A)
    factorization.solve(b, ridge=ridge)

    def expected():
        return np.linalg.solve(A.T @ A + (ridge if ridge.ndim == 2 else ridge * np.eye(4)), A.T @ b)

    with monkeypatch.context() as patch:
        patch.setattr(Preconditioner, "__init__", lambda *_, **__: pytest.fail("The ridge was factored again"))
        patch.setattr(np.linalg, "eigh", lambda *_: pytest.fail("The ridge's root was taken again"))
        assert relative_error(factorization.solve(b, ridge=ridge.copy()).x, expected()) < 1e-13
    ridge *= 50  # The same array, with other values.
    assert relative_error(factorization.solve(b, ridge=ridge).x, expected()) < 1e-13
