"""The gradients of a stack, against those that the library finds for the normal equations."""

import numpy as np
import pytest
from many_cases import draw

import sketchls

torch = pytest.importorskip("torch")


def by_normal_equations(A, B, weights, ridge, intercept):
    """Return x, the intercept and the residual norm of well-conditioned members."""
    w = weights[..., None]
    A = A.to(B.dtype)
    A_mean, B_mean = (intercept * (w * M).sum(-2, keepdim=True) / w.sum(-2, keepdim=True) for M in (A, B))
    A, B = A - A_mean, B - B_mean
    if ridge.any():
        penalty = ridge * torch.eye(A.shape[-1], dtype=ridge.dtype) if ridge.ndim < 2 else ridge
        x = torch.linalg.solve(A.mH @ (w * A) + penalty, A.mH @ (w * B))
    else:
        x = torch.linalg.pinv(w.sqrt() * A, rtol=1e-10) @ (w.sqrt() * B)
    r = B - A @ x
    return x, (B_mean - A_mean @ x)[..., 0, :], (w * (r * r.conj()).real).sum(-2).sqrt()


def loss(x, intercept, residual_norm):
    return (abs(x + 0.3) ** 3).sum() + (abs(intercept - 1) ** 2).sum() + (residual_norm**2).sum()


def our_loss(A, B, weights, ridge, intercept):
    fits = sketchls.solve(A, B, weights=weights, ridge=ridge, intercept=intercept)
    return loss(fits.x, fits.intercept, fits.residual_norm)


def inputs(rng, m, ridge, types=("f8", "f8")):
    weights = rng.uniform(0.5, 2, (3, m))
    weights[1, 0] *= not ridge
    return draw(rng, (2, 1, m, 5), types[0]), draw(rng, (3, m, 2), types[1]), weights, np.array(ridge)


def gradients(function, arrays, wanted=4):
    tensors = [torch.tensor(array, requires_grad=i < wanted) for i, array in enumerate(arrays)]
    return torch.autograd.grad(function(*tensors), tensors[:wanted])


@pytest.mark.parametrize("types", [("f8", "f8"), ("c16", "c16"), ("f8", "c16")])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("m", "ridge"), [(12, 0.0), (12, 0.7), (3, 0.0), (3, 0.7)])
def test_pytorch(rng, m, ridge, intercept, types):
    arrays = inputs(rng, m, ridge, types)
    wanted = 4 if ridge else 3 if m > 5 else 2  # With no residual, the peer's square root has no gradient.

    def peer(*tensors):
        x, c, norm = by_normal_equations(*tensors, intercept)
        return loss(x, c, norm if wanted > 2 else norm.detach())

    ours = gradients(lambda *tensors: our_loss(*tensors, intercept), arrays, wanted)
    torch.testing.assert_close(ours, gradients(peer, arrays, wanted), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("ridge", [np.diag(np.arange(1.0, 6)), np.eye(5) + 1])
def test_a_constant_ridge_matrix(rng, ridge):
    arrays = *inputs(rng, 4, 1.0)[:3], ridge
    ours = gradients(lambda *tensors: our_loss(*tensors, True), arrays, 3)
    torch.testing.assert_close(ours, gradients(lambda *each: loss(*by_normal_equations(*each, True)), arrays, 3))


def test_vectors_and_finite_differences(rng):
    A, b = (torch.tensor(draw(rng, shape), requires_grad=True) for shape in [(2, 4, 2), (4,)])
    assert torch.autograd.gradcheck(lambda A, b: sketchls.solve(A, b, ridge=0.1).residual_norm, (A, b))
    assert torch.autograd.gradcheck(lambda b: sketchls.solve(A.detach().numpy(), b).x, (b,))


def test_single_precision_and_the_fields_without_gradients(rng):
    A = torch.tensor(draw(rng, (3, 9, 2), "f4"), requires_grad=True)
    fits = sketchls.solve(A, torch.ones(9))
    assert (fits.x.dtype, fits.residual_norm.dtype, fits.rank.tolist()) == (torch.float32, torch.float32, [2, 2, 2])
    assert not fits.cond.requires_grad
    fits.x.mul_(2).sum().backward()
    expected = torch.autograd.grad(2 * (torch.linalg.pinv(A) @ torch.ones(9)).sum(), A)[0]
    torch.testing.assert_close(A.grad, expected)


def test_vmap_and_jacobians(rng):
    A, b = torch.tensor(draw(rng, (2, 3, 6, 2))), torch.tensor(draw(rng, 6))
    torch.testing.assert_close(torch.vmap(lambda A: sketchls.solve(A, b).x)(A), sketchls.solve(A, b).x)
    torch.testing.assert_close(torch.func.jacrev(lambda b: sketchls.solve(A[0], b).x)(b), torch.linalg.pinv(A[0]))


@pytest.mark.parametrize("types", [("f8", "f8"), ("c16", "c16")])
@pytest.mark.parametrize("m", [12, 3])
def test_jax(rng, m, types):
    jax = pytest.importorskip("jax")
    arrays = inputs(rng, m, 0.7, types)
    with jax.enable_x64(True):
        ours = jax.grad(our_loss, (0, 1, 2, 3))(*map(jax.numpy.asarray, arrays), True)
    for found, expected in zip(
        ours, gradients(lambda *each: loss(*by_normal_equations(*each, True)), arrays), strict=True
    ):
        np.testing.assert_allclose(np.conj(np.asarray(found)), expected, atol=1e-9)


def test_jax_compiled_and_batched(rng):
    jax = pytest.importorskip("jax")
    A, b = draw(rng, (2, 3, 6, 2), "f4"), draw(rng, 6, "f4")
    fits = jax.jit(jax.vmap(lambda A: sketchls.solve(A, b)))(A)
    np.testing.assert_allclose(fits.x, sketchls.solve(A, b).x, atol=1e-6)
    assert fits.rank.shape == fits.forward_error.shape == (2, 3)
    gradient = jax.jit(jax.grad(lambda b: sketchls.solve(A, b).x.sum()))(b)
    np.testing.assert_allclose(gradient, np.linalg.pinv(A).sum(axis=(0, 1, 2)), atol=1e-5)
    with pytest.raises(NotImplementedError, match="with by"):
        jax.grad(lambda b: sketchls.solve(A[0, 0], b, by=np.arange(6) // 3).x.sum())(b)


def test_refusals(rng):
    A, b = draw(rng, (3, 6, 2)), torch.tensor(draw(rng, 6), requires_grad=True)
    with pytest.raises(NotImplementedError, match="with by"):
        sketchls.solve(A[0], b, by=np.arange(6) // 3)
    with pytest.raises(NotImplementedError, match="with weights for each target"):
        sketchls.solve(A[0], torch.stack([b, b], 1), weights=np.ones((6, 2)))
    with pytest.raises(NotImplementedError, match="only a scalar ridge"):
        sketchls.solve(A, b, ridge=torch.ones(2, requires_grad=True))
    (first,) = torch.autograd.grad(sketchls.solve(A, b).x.square().sum(), b, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        first.sum().backward()

    x = sketchls.solve(A, b).x
    A[1, :, 0] = 0
    with pytest.raises(ValueError, match="A was changed in place"):
        x.sum().backward()
    with pytest.warns(sketchls.RankWarning):
        x = sketchls.solve(A, b).x
    with pytest.raises(ValueError, match=r"1 of the 3 fits, of which the first is \[1\], A has a low rank"):
        x.sum().backward()
    A[1] = A[0]
    A[2, 4, 1] = np.nan
    with pytest.raises(ValueError, match=r"A\[2, 4, 1\] is NaN"):
        sketchls.solve(A, b, weights=np.arange(6) != 4)
