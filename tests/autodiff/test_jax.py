"""`grad`, `jit` and `vmap` in JAX."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from gradient_cases import case, errors
from reference import relative_error

import sketchls
from sketchls import lstsq, solve
from sketchls._matrices import Dense

jax = pytest.importorskip("jax")
jnp = jax.numpy

TALL, WIDE = (7, 3), (4, 6)


@pytest.fixture(autouse=True)
def _double():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def loss_of(problem, **options):
    def loss(A, b, weights, ridge):
        s = solve(A, b, weights=weights, ridge=ridge, intercept=problem.intercept, **options)
        pairs = zip(problem.bars, (s.x, s.intercept, s.residual_norm), strict=True)
        return sum(jnp.vdot(bar, y).real for bar, y in pairs)

    return loss


def gradients(problem, transform=lambda f: f, **options):
    """Conjugated, as JAX's own convention needs."""
    found = transform(jax.grad(loss_of(problem, **options), (0, 1, 2, 3)))(*map(jnp.asarray, problem.inputs))
    return [np.conj(gradient) for gradient in found]


@pytest.mark.parametrize(("types", "intercept", "columns"), [("dd", False, ()), ("DD", True, (2,)), ("dD", True, ())])
@pytest.mark.parametrize("shape", [TALL, WIDE], ids=str)
@pytest.mark.parametrize(
    "transform", [jax.jit, pytest.param(lambda f: f, marks=pytest.mark.slow)], ids=["jit", "eager"]
)
def test_against_differences_in_many_digits(rng, transform, shape, types, intercept, columns):
    problem = case(rng, shape, types, intercept=intercept, columns=columns)
    assert errors(problem, gradients(problem, transform), rng).max() < 1e-11


def test_without_double_precision(rng):
    problem = case(rng, TALL, "ff", ridge=0.25, intercept=True)
    with jax.enable_x64(False):
        found = gradients(problem, jax.jit)
    assert {gradient.dtype.char for gradient in found} == {"f"}
    assert errors(problem, found, rng).max() < 2e-5


def test_double_precision_in_this_thread_only(rng):
    """Compiled code may call back on another thread, where JAX rounds the arrays. That must not pass unnoticed."""
    A, b = case(rng, (3000, 50)).inputs[:2]
    jax.config.update("jax_enable_x64", False)
    with jax.enable_x64(True):
        try:
            outcome = np.asarray(jax.jit(lambda A, b: solve(A @ jnp.eye(50), b).x)(A, b))
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            outcome = str(error)
    if isinstance(outcome, str):
        assert "Set jax_enable_x64 for the whole process" in outcome
    else:
        assert relative_error(outcome, np.linalg.lstsq(A, b)[0]) < 1e-13


@pytest.mark.parametrize("shape", [(600, 5), (5, 600)], ids=str)
@pytest.mark.parametrize("method", ["auto", "spir"])
def test_the_factor_is_used_again(rng, monkeypatch, shape, method):
    problem = case(rng, shape, intercept=True)
    expected = gradients(problem, jax.jit, method="direct")
    _, pull_back = jax.vjp(loss_of(problem, method=method), *map(jnp.asarray, problem.inputs))
    for factoring in ("triangle", "normal_equations"):  # of A, or of a sketch
        monkeypatch.setattr(Dense, factoring, lambda *_: pytest.fail("A was factored again"))
    assert max(map(relative_error, pull_back(1.0), expected)) < 1e-11


def test_a_factor_that_cannot_be_stored(rng):
    problem = case(rng, TALL, ridge=1e-12)
    problem.inputs[0][:, 2] = problem.inputs[0][:, 0]
    assert errors(problem, gradients(problem, jax.jit), rng).max() < 1e-9


def test_the_fields_under_jit(rng):
    A, b = case(rng, TALL).inputs[:2]
    traced, plain = jax.jit(lambda A, b: solve(A, b, intercept=True))(A, b), solve(A, b, intercept=True)
    for name in ("x", "intercept", "residual_norm", "backward_error", "rank", "converged", "iterations"):
        np.testing.assert_array_equal(getattr(traced, name), getattr(plain, name))
    assert (traced.method, traced.cond, traced.sketch_size, traced.history) == ("auto", None, None, None)
    assert "rank=3" in repr(traced)
    assert f"{float(plain.x[0, 0]):.6g}" in traced._repr_html_()


def test_a_solution_prints_while_it_is_traced(rng):
    shown = []
    jax.eval_shape(lambda A, b: shown.append(repr(solve(A, b))), *case(rng, TALL).inputs[:2])
    assert shown[0].startswith("Solution(x=<3×2 traced>, intercept=<traced>, method='auto', converged=<traced>")


def test_vmap(rng):
    A, b = jnp.asarray(rng.standard_normal((4, *TALL))), jnp.asarray(rng.standard_normal((4, TALL[0], 2)))
    solutions = jax.vmap(solve)(A, b)
    assert relative_error(solutions.x, np.linalg.pinv(A) @ b) < 1e-13
    assert solutions.converged.tolist() == [True] * 4
    assert "(4×3×2)" in repr(solutions)

    def both_orders(solver):
        inner = jax.vmap(jax.grad(lambda A, b: solver(A, b).sum()), (0, None))
        outer = jax.grad(lambda A, b: jax.vmap(solver, (None, 0))(A, b).sum())
        return jax.jit(lambda: (inner(A, b[0]), outer(A[0], b), jax.jacrev(solver, 1)(A[0], b[0])))()

    found, expected = both_orders(lambda A, b: solve(A, b).x), both_orders(lambda A, b: jnp.linalg.pinv(A) @ b)
    assert max(map(relative_error, found, expected)) < 1e-12


def test_grad_outside_jit_and_scan(rng):
    A, b = case(rng, TALL).inputs[:2]

    def loss(solver, ridges):
        return jax.lax.scan(lambda total, ridge: (total + jax.jit(solver)(ridge).sum(), None), 0.0, ridges)[0]

    ridges = jnp.array([0.1, 2.0])
    found = jax.grad(loss, 1)(lambda ridge: solve(scipy.sparse.csr_array(A), b, ridge=ridge).x, ridges)
    expected = jax.grad(loss, 1)(lambda ridge: jnp.linalg.solve(A.T @ A + ridge * np.eye(3), A.T @ b), ridges)
    assert relative_error(found, expected) < 1e-12


@pytest.mark.parametrize("shape", [TALL, WIDE], ids=str)
def test_lstsq(rng, shape):
    a, b = case(rng, shape, columns=()).inputs[:2]
    for ours, numpys in zip(jax.jit(lstsq)(a, b)[:3], np.linalg.lstsq(a, b), strict=False):
        np.testing.assert_allclose(ours, numpys, rtol=1e-12)
        assert ours.shape == np.shape(numpys)

    def loss(solver, a):
        x, residuals, *_ = solver(a, b)
        return x.sum() + residuals.sum()

    found, expected = (jax.jit(jax.grad(loss, 1), static_argnums=0)(f, a) for f in (lstsq, jnp.linalg.lstsq))
    assert relative_error(found, expected) < 1e-12


def test_a_failure_to_converge(rng):
    A, b = case(rng, (600, 5)).inputs[:2]

    def short(b):
        return solve(A, b, method="spir", max_iter=1)

    with pytest.warns(sketchls.ConvergenceWarning):
        solution = jax.block_until_ready(jax.jit(short)(b))
    assert not solution.converged
    assert solution.backward_error.min() > 1e-6
    with pytest.warns(sketchls.ConvergenceWarning), pytest.raises(ValueError, match="did not converge"):
        jax.grad(lambda b: short(b).x.sum())(b)


def test_deficient_rank(rng):
    gradient, A = jax.grad(lambda A: lstsq(A, jnp.ones(7))[0].sum()), jnp.ones(TALL)
    with pytest.raises(ValueError, match="no gradient"):
        gradient(A)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="no gradient"):
        jax.jit(gradient)(A).block_until_ready()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A, b: jax.hessian(lambda b: solve(A, b).residual_norm)(b), NotImplementedError, "second derivatives"),
        (lambda A, b: jax.grad(jax.grad(lambda t: solve(A, t * b).x[0]))(1.0), NotImplementedError, "second deriv"),
        (lambda A, b: jax.jacfwd(lambda b: solve(A, b).x)(b), TypeError, "forward-mode"),
        (lambda A, b: jax.grad(lambda r: solve(A, b, ridge=r).x[0])(jnp.ones(3)), NotImplementedError, "scalar ridge"),
        (lambda A, b: jax.grad(lambda b: solve(A, b, method="sketch_and_solve").x[0])(b), ValueError, "minimiser"),
        (lambda A, b: jax.jit(lambda b: solve(A, b, callback=print))(b), NotImplementedError, "callback"),
        (lambda A, b: jax.eval_shape(solve, A, b[1:]), ValueError, "b has shape"),
        (lambda A, b: jax.jit(sketchls.factorize)(A), TypeError, "only solve and lstsq"),
    ],
)
def test_what_is_refused(rng, call, error, message):
    with pytest.raises(error, match=message):
        call(*case(rng, TALL, columns=()).inputs[:2])


def test_constant_arrays_inside_jit(rng):
    A, b = map(jnp.asarray, case(rng, TALL, columns=()).inputs[:2])
    half = A.astype(jnp.bfloat16)
    found = jax.jit(lambda t: t * lstsq(half, b)[0])(2.0)
    assert relative_error(found, 2 * np.linalg.lstsq(np.asarray(half, float), b)[0]) < 1e-13


ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, sketchls

memory = np.random.default_rng(0).random(500_016, np.float32)
start = (16 - memory.ctypes.data) % 64 // 4  # as most large arrays are aligned: JAX would copy it for a callback
A = memory[start : start + 500_000].reshape(-1, 10)
gradient = jax.jit(jax.grad(lambda b, A: sketchls.solve(A, b).x.sum()))
expected = np.linalg.pinv(A.astype(float)).sum(axis=0)
for _ in range(30):  # a deadlock is a race, which one call may win
    np.testing.assert_allclose(gradient(A[:, 0], A), expected, atol=1e-9)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs an affinity mask")
def test_jit_on_one_core():
    subprocess.run([sys.executable, "-c", ONE_CORE], check=True, timeout=300)


def test_a_scaled_loss_and_a_ridge_of_one_entry(rng):
    A, b = case(rng, TALL).inputs[:2]
    gradient = jax.jit(jax.grad(lambda b, ridge, scale: (solve(A, b, ridge=ridge).x * scale).sum(), (0, 1)))
    of_b, of_ridge = gradient(b, jnp.ones(1), jnp.ones(2))
    assert of_ridge.shape == (1,)
    np.testing.assert_allclose(gradient(b, jnp.ones(1), jnp.full(2, 1e300))[1], 1e300 * of_ridge, rtol=1e-12)
    spoilt, of_ridge = gradient(b, jnp.ones(1), jnp.array([1, np.inf]))
    np.testing.assert_allclose(spoilt, of_b * np.array([1, np.nan]), rtol=1e-12)
    assert np.isnan(of_ridge).all()
