"""Gradients where a design matrix has dependent columns, or where the fit costs nothing."""

import numpy as np
import pytest
import scipy.sparse
from designs import design
from reference import relative_error
from scipy.interpolate import BSpline

from sketchls import RankWarning, solve

torch = pytest.importorskip("torch")

RIDGES = 10.0 ** np.arange(0, -9, -1)


def two_sets_of_dummies(m=240):
    i = np.arange(m)
    return np.hstack([np.eye(3)[i % 3], np.eye(6)[6 * i // m]])


def parts_beside_their_total(m=240):
    parts = np.random.default_rng(0).integers(0, 20, (m, 4)).astype(float)
    return np.column_stack([parts, parts.sum(axis=1)])


def ridge_derivative(A, b, weights, intercept, ridge):
    """dx/dλ, from the singular values that are not zero."""
    if intercept:
        A, b = (Z - np.average(Z, axis=0, weights=weights) for Z in (A, b))
    root = np.sqrt(weights)
    U, sigma, Vh = np.linalg.svd(root[:, None] * A, full_matrices=False)
    sigma = np.where(sigma > 1e-10 * sigma[0], sigma, 0)
    return -(sigma / (sigma**2 + ridge) ** 2 * (root * b @ U)) @ Vh


@pytest.mark.parametrize("make", [two_sets_of_dummies, parts_beside_their_total])
@pytest.mark.parametrize("form", ["tall", "wide", "sparse"])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_ridge_beside_dependent_columns(rng, make, form, intercept):
    A = make().T if form == "wide" else make()
    m, n = A.shape
    b, weights, bar = rng.normal(size=m), rng.uniform(1, 5, m), rng.normal(size=n)
    given = scipy.sparse.csr_array(A) if form == "sparse" else A
    for value in RIDGES:
        ridge = torch.tensor(value, requires_grad=True)
        x = solve(given, b, weights=weights, intercept=intercept, ridge=ridge).x
        (x @ torch.tensor(bar)).backward()
        expected = ridge_derivative(A, b, weights, intercept, value)
        assert abs(ridge.grad.item() - bar @ expected) < 1e-6 * np.linalg.norm(expected), value


def test_the_same_in_jax(rng):
    jax = pytest.importorskip("jax")
    A = two_sets_of_dummies()
    b = rng.normal(size=len(A))
    found = jax.jacrev(lambda ridge: solve(A, b, ridge=ridge).x)(np.float32(1e-5))
    assert relative_error(np.asarray(found), ridge_derivative(A, b, np.ones(len(A)), False, 1e-5)) < 1e-5


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("strength", [1e-3, 1, 1e4])
def test_a_smoother_that_meets_its_data_at_no_cost(order, strength):
    """Both the residual and the differences of x are only rounding."""
    n = 9
    knots = np.r_[0, 0, 0, np.linspace(0, 1, n - 2), 1, 1, 1]
    splines = BSpline.design_matrix(np.linspace(0, 1, 50), knots, 3).toarray()
    D = np.diff(np.eye(n), order, axis=0)
    ridge = strength * D.T @ D
    A = torch.tensor(splines, requires_grad=True)
    b = torch.tensor(splines @ (7.3 * np.arange(1, n + 1) ** (order - 1)))
    solution = solve(A, b, ridge=ridge)
    [expected] = torch.autograd.grad(torch.linalg.solve(A.T @ A + torch.tensor(ridge), A.T @ b)[0], A)
    [found] = torch.autograd.grad(solution.x[0], A, retain_graph=True)
    assert relative_error(found.numpy(), expected.numpy()) < 1e-9
    assert not torch.autograd.grad(solution.residual_norm, A)[0].any()


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_an_x_that_gave_up_the_least_norm_is_refused(library):
    A, b = design("powers", 8, 30)

    def in_torch():
        solve(A, torch.tensor(b, requires_grad=True)).x[0].backward()

    def in_jax():
        pytest.importorskip("jax").grad(lambda b: solve(A, b).x[0])(b)

    with (
        pytest.warns(RankWarning, match="would fit worse"),
        pytest.raises(ValueError, match="not the solution of least"),
    ):
        {"torch": in_torch, "jax": in_jax}[library]()
