"""A followed solve has the `forward_error` of a plain one, in the shape of its `backward_error`."""

import numpy as np
import pytest

from sketchls import solve

targets = pytest.mark.parametrize("columns", [(), (2,)], ids=["vector", "matrix"])


def problems(rng, columns):
    """Three polynomial fits, each worse conditioned than the last; and the errors of their plain solves."""
    A = np.stack([np.vander(np.linspace(start, start + 1, 40), 4) for start in (0, 2, 6)]).astype(np.float32)
    b = rng.normal(size=(3, 40, *columns)).astype(np.float32)
    return A, b, np.array([solve(*pair, callback=lambda x: None).forward_error for pair in zip(A, b, strict=True)])


def errors(A, b):
    solution = solve(A, b)
    assert np.shape(solution.forward_error) == np.shape(solution.backward_error)
    assert "forward_error" in repr(solution) + solution._repr_html_()
    return solution.forward_error


@targets
def test_in_pytorch(rng, columns):
    torch = pytest.importorskip("torch")
    A, b, expected = problems(rng, columns)
    A, b = torch.tensor(A, requires_grad=True), torch.tensor(b)
    np.testing.assert_allclose(errors(A[0], b[0]), expected[0], rtol=1e-3)
    batched = torch.vmap(errors)(A, b)
    assert not batched.requires_grad
    np.testing.assert_allclose(batched, expected, rtol=1e-3)


@targets
def test_in_jax(rng, columns):
    jax = pytest.importorskip("jax")
    A, b, expected = problems(rng, columns)
    np.testing.assert_allclose(jax.jit(errors)(A[0], b[0]), expected[0], rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.vmap(errors))(A, b), expected, rtol=1e-3)
    _, beside_gradient = jax.grad(lambda A: (solve(A, b[0]).x.sum(), errors(A, b[0])), has_aux=True)(A[0])
    np.testing.assert_allclose(beside_gradient, expected[0], rtol=1e-3)
    assert "forward_error" in repr(jax.vmap(solve)(A, b))
