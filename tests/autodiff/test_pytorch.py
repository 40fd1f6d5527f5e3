"""Gradients in PyTorch. The mathematics, which JAX shares, is tested here."""

import gc
import subprocess
import sys
import tracemalloc
import weakref
from functools import partial

import numpy as np
import pytest
import scipy.sparse
from gradient_cases import NAMES, case, errors
from reference import ACCURATE, gaussian, relative_error

import sketchls
from sketchls import lstsq, solve
from sketchls._backends import Backend
from sketchls._solver.factor import Reduction
from sketchls.problems import random_problem

torch = pytest.importorskip("torch")

TALL, SQUARE, WIDE = (7, 3), (3, 3), (4, 6)
shapes = pytest.mark.parametrize("shape", [TALL, WIDE], ids=["tall", "wide"])
intercepts = pytest.mark.parametrize("intercept", [False, True])


def followed(*arrays):
    return [torch.tensor(x, requires_grad=True) for x in arrays]


def outputs(A, b, weights, ridge, **options):
    solution = solve(A, b, weights=weights, ridge=ridge, **options)
    return solution.x, solution.intercept, solution.residual_norm


def gradients(problem, **options):
    inputs = followed(*problem.inputs)
    results = outputs(*inputs, intercept=problem.intercept, **options)
    bars = [torch.tensor(bar).to(y.dtype) for bar, y in zip(problem.bars, results, strict=True)]
    return [gradient.numpy() for gradient in torch.autograd.grad(results, inputs, bars)]


def by_qr(A, b):
    Q, R = torch.linalg.qr(A)
    return torch.linalg.solve_triangular(R, Q.mH @ b[:, None], upper=True)[:, 0]


class TestAccuracy:
    @intercepts
    @pytest.mark.parametrize("ridge", [0.0, 0.3])
    @pytest.mark.parametrize("types", ["dd", "DD", "dD", "Dd"])
    @pytest.mark.parametrize("shape", [TALL, SQUARE, (4, 3), WIDE], ids=str)
    def test_against_differences_in_many_digits(self, rng, shape, types, ridge, intercept):
        problem = case(rng, shape, types, ridge, intercept, columns=(2,) if types[1] == "d" else ())
        found, fits = gradients(problem), shape[0] - intercept <= shape[1] and not ridge
        assert np.delete(errors(problem, found, rng), [2] if fits else []).max() < 1e-11
        assert not fits or abs(found[2]).max() < 1e-15  # an exact fit does not depend on the weights

    @shapes
    @intercepts
    @pytest.mark.parametrize("types", ["dd", pytest.param("DD", marks=pytest.mark.slow)])
    def test_gradcheck(self, rng, shape, intercept, types):
        inputs = followed(*case(rng, shape, types, columns=()).inputs)
        assert torch.autograd.gradcheck(partial(outputs, intercept=intercept), inputs)

    @shapes
    def test_gradcheck_of_lstsq(self, rng, shape):
        inputs = followed(*case(rng, shape).inputs[:2])
        assert torch.autograd.gradcheck(lambda a, b: lstsq(a, b)[: 2 if shape == TALL else 1], inputs)
        for ours, numpys in zip(lstsq(*inputs)[:2], np.linalg.lstsq(*(x.detach() for x in inputs)), strict=False):
            np.testing.assert_allclose(ours.detach().numpy(), numpys, rtol=1e-12, strict=True)

    @shapes
    @intercepts
    @pytest.mark.parametrize("light", [0, 1e-16, 1e-30])
    def test_weights_at_or_near_zero(self, rng, shape, intercept, light):
        problem = case(rng, shape, intercept=intercept)
        problem.inputs[2][1] = light
        found = gradients(problem)
        assert errors(problem, found, rng).max() < 1e-11
        problem.inputs[2][1] = 0
        assert found[2][1] == pytest.approx(gradients(problem)[2][1], rel=1e-9)

    @intercepts
    @pytest.mark.parametrize("weight", [1e6, 1e12, 1e20])
    def test_a_heavy_row(self, rng, weight, intercept):
        problem = case(rng, TALL, ridge=0.0, intercept=intercept)
        problem.inputs[2][4] = weight
        assert errors(problem, gradients(problem), rng).max() < 1e-9

    @shapes
    @intercepts
    @pytest.mark.parametrize("ridge", [1e-3, 1e-12, 1e-18])
    def test_a_ridge_makes_up_for_the_rank(self, rng, shape, intercept, ridge):
        problem = case(rng, shape, ridge=ridge, intercept=intercept)
        A = problem.inputs[0] if shape == TALL else problem.inputs[0].T
        A[:, 2] = A[:, 0]
        *others, of_ridge = errors(problem, gradients(problem), rng)
        assert max(others) < 1e-9
        # A ridge that is large enough to show is solved as it stands. Then rounding A moves its gradient by κ⁴u.
        assert of_ridge < (1e-9 if ridge < 1e-9 else (np.linalg.norm(A) ** 2 * 20 / ridge) ** 2 * 2.0**-53)

    def test_a_wide_problem_with_a_tiny_ridge(self, rng):
        problem = case(rng, WIDE, ridge=1e-20)
        assert errors(problem, gradients(problem), rng).max() < 1e-11

    @shapes
    def test_means_that_dwarf_the_spread(self, rng, shape):
        problem = case(rng, shape, intercept=True)
        problem.inputs[0][:, 1] += 1e10
        problem.inputs[1][:] += 1e10
        problem.bars[1][:] = 0
        assert errors(problem, gradients(problem), rng).max() < 1e-11

    @shapes
    @pytest.mark.parametrize(("of_A", "of_b", "of_w"), [(1e-9, 1e60, 1), (1e9, 1e-60, 1e-12), (1, 1, 1e12)])
    def test_units(self, rng, shape, of_A, of_b, of_w):
        problem = case(rng, shape, intercept=True)
        A, b, w, ridge = problem.inputs
        scaled = problem._replace(
            inputs=(A * of_A, b * of_b, w * of_w, np.asarray(ridge * of_A**2 * of_w)),
            bars=(problem.bars[0] * of_A, problem.bars[1], problem.bars[2] / of_w**0.5),
        )
        factors = of_b / of_A, 1, of_b / of_w, of_b / of_A**2 / of_w
        for found, expected, factor in zip(gradients(scaled), gradients(problem), factors, strict=True):
            assert relative_error(found / factor, expected) < 1e-12

    @shapes
    def test_single_precision(self, rng, shape):
        problem = case(rng, shape, "ff", intercept=True)
        found = gradients(problem)
        assert [gradient.dtype.char for gradient in found] == list("ffdd")
        assert errors(problem, found, rng).max() < 2e-5

    @pytest.mark.parametrize("cond", [1e4, 1e8, 1e11])
    def test_ill_conditioned(self, rng, cond):
        """With a small residual, rounding A changes the gradient by about κu."""
        A, b, *_ = random_problem(12, 4, cond=cond, residual_norm=1 / cond)
        problem = case(rng, A.shape, ridge=0.0, columns=())
        problem = problem._replace(inputs=(A, b, np.ones(12), np.asarray(0.0)))
        assert errors(problem, gradients(problem)[:2], rng).max() < 100 * cond * 2.0**-53

    @pytest.mark.parametrize("method", ACCURATE)
    @pytest.mark.parametrize("wide", [False, True])
    def test_every_method(self, rng, method, wide):
        A, b = followed(gaussian(rng, (600, 5)), gaussian(rng, 5 if wide else 600))
        M = A.T if wide else A
        found = torch.autograd.grad(solve(M, b, method=method).x.sin().sum(), (A, b))
        expected = torch.autograd.grad((torch.linalg.pinv(M) @ b).sin().sum(), (A, b))
        assert max(relative_error(f, e.numpy()) for f, e in zip(found, expected, strict=True)) < 1e-12

    @shapes
    @pytest.mark.parametrize("ridge", ["vector", "matrix"])
    def test_a_constant_ridge_of_any_form(self, rng, shape, ridge):
        L = gaussian(rng, (shape[1],) * 2)
        ridge = L.T @ L if ridge == "matrix" else L[0] ** 2
        inputs = followed(*case(rng, shape, columns=()).inputs[:3])
        assert torch.autograd.gradcheck(partial(outputs, ridge=ridge, intercept=True), inputs, fast_mode=True)

    @pytest.mark.parametrize("kind", ["numpy", "sparse", "rows", "dask"])
    @pytest.mark.parametrize("shape", [(300, 4), (4, 300)], ids=str)
    def test_a_constant_matrix_of_any_kind(self, rng, kind, shape):
        A, *rest = case(rng, shape).inputs
        given = {
            "numpy": lambda: A,
            "sparse": lambda: scipy.sparse.csr_array(A),
            "rows": lambda: sketchls.Rows(A.__getitem__, A.shape),
            "dask": lambda: pytest.importorskip("dask.array").from_array(A, (150, 150)),
        }[kind]()
        rest = followed(*rest)
        found, expected = (
            torch.autograd.grad(sum(y.sin().sum() for y in outputs(M, *rest, intercept=True)), rest)
            for M in (given, torch.tensor(A))
        )
        assert max(relative_error(f, e.numpy()) for f, e in zip(found, expected, strict=True)) < 1e-11


class TestCost:
    @pytest.mark.parametrize("method", ["auto", "spir"])
    @pytest.mark.parametrize("shape", [(600, 5), (5, 600)], ids=str)
    def test_the_factor_is_used_again(self, rng, monkeypatch, shape, method):
        inputs = followed(*case(rng, shape).inputs)
        x = outputs(*inputs, intercept=True, method=method)[0]
        monkeypatch.setattr(Reduction, "__init__", lambda *_, **__: pytest.fail("A was factored again"))
        assert all(gradient.any() for gradient in torch.autograd.grad(x.sum(), inputs))

    @pytest.mark.parametrize("name", NAMES)
    def test_only_the_gradient_of_A_is_as_large_as_A(self, rng, monkeypatch, name):
        monkeypatch.setattr(Backend, "block_elements", 2**15)  # or one block would be most of this A
        inputs = [torch.tensor(x) for x in case(rng, (10_000, 150), columns=()).inputs]
        wanted = inputs[NAMES.index(name)].requires_grad_()
        loss = outputs(*inputs)[0].sum()
        tracemalloc.start()
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            loss.backward()
        numpys = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        torchs = sum(max(event.self_cpu_memory_usage, 0) for event in profile.function_events)
        assert wanted.grad.any()
        assert (numpys + torchs) / inputs[0].nbytes < (1.25 if name == "A" else 0.25)

    def test_the_graph_lets_go_of_A(self, rng):
        A, b = followed(*case(rng, TALL).inputs[:2])
        gc.disable()
        try:
            M = 2 * A
            reference, solution = weakref.ref(M.untyped_storage()), solve(M, b)
            solution.x.sum().backward()
            del M, solution
            assert reference() is None
        finally:
            gc.enable()

    @pytest.mark.slow
    def test_numpy_alone_imports_neither_library(self):
        code = "import sys, sketchls; sketchls.solve([[1.0]], [2.0]); assert not {'torch', 'jax'} & set(sys.modules)"
        subprocess.run([sys.executable, "-c", code], check=True)


class TestTheGraph:
    @pytest.fixture
    def inputs(self, rng):
        return followed(*case(rng, TALL, columns=()).inputs)

    def test_the_solution(self, inputs):
        solution, plain = (solve(*arrays, intercept=True) for arrays in (inputs[:2], [x.detach() for x in inputs[:2]]))
        assert torch.equal(solution.x, plain.x)
        assert (solution.intercept.item(), solution.residual_norm.item()) == (plain.intercept, plain.residual_norm)
        assert repr(solution) == repr(plain)

    def test_without_gradients(self, inputs):
        with torch.no_grad():
            x, _, norm = outputs(*inputs)
        assert not x.requires_grad
        assert isinstance(norm, float)

    @pytest.mark.parametrize("name", NAMES)
    def test_an_input_changed_in_place(self, inputs, name):
        x = outputs(*inputs)[0]
        inputs[NAMES.index(name)].detach().mul_(2)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            x.sum().backward()

    def test_x_changed_in_place_and_a_second_backward_pass(self, inputs):
        x = solve(*inputs[:2]).x.mul_(3)
        expected = torch.autograd.grad(3 * by_qr(*inputs[:2]).sum(), inputs[0])[0].numpy()
        for _ in range(2):
            assert relative_error(torch.autograd.grad(x.sum(), inputs[0], retain_graph=True)[0], expected) < 1e-13

    def test_a_start_from_an_earlier_solution(self, inputs):
        A, b, *_ = inputs
        found = torch.autograd.grad(solve(A, b, x0=solve(A, 2 * b).x).x.sum(), b)[0]
        assert relative_error(found, torch.autograd.grad(by_qr(A, b).sum(), b)[0].numpy()) < 1e-13

    def test_torch_func(self, inputs):
        A, b = (x.detach() for x in inputs[:2])
        found = torch.func.grad(lambda A: solve(A, 2 * b).x.sum())(A)
        assert relative_error(found, torch.func.grad(lambda A: by_qr(A, 2 * b).sum())(A).numpy()) < 1e-13

    def test_a_conjugate_view_and_half_precision(self, rng):
        A, b = followed(*case(rng, TALL, "DD", columns=()).inputs[:2])
        found, expected = (
            torch.autograd.grad(f(A.conj(), b).conj().imag.sum(), A)[0].resolve_conj()
            for f in (lambda *x: solve(*x).x, by_qr)
        )
        assert relative_error(found, expected.numpy()) < 1e-13
        half = A.real.detach().bfloat16().requires_grad_()
        found = torch.autograd.grad(solve(half, b.real).x.sum(), half)[0]
        expected = torch.autograd.grad(by_qr(half.double(), b.real).sum(), half)[0]
        assert relative_error(found.double(), expected.double().numpy()) < 2.0**-8

    def test_the_norm_of_a_zero_residual(self, rng):
        for shape in (SQUARE, WIDE):
            inputs = followed(*case(rng, shape).inputs[:2])
            assert not any(g.any() for g in torch.autograd.grad(solve(*inputs).residual_norm.sum(), inputs))


class TestRefusals:
    @pytest.fixture
    def inputs(self, rng):
        return followed(*case(rng, (40, 3), columns=()).inputs)

    @shapes
    @pytest.mark.parametrize("ridge", [0.0, 1e-40])
    def test_deficient_rank(self, rng, shape, ridge):
        A, b = case(rng, shape).inputs[:2]
        A[:, 2], A[2] = A[:, 0], A[0]
        A[2, 2] = A[0, 0]
        with pytest.warns(sketchls.RankWarning):
            x = solve(*followed(A, b), ridge=ridge).x
        with pytest.raises(ValueError, match=r"has rank .* no gradient"):
            x.sum().backward()

    def test_an_rcond_that_truncates(self, inputs):
        with pytest.raises(ValueError, match="by rcond"):
            lstsq(inputs[0] * torch.tensor([1, 1, 1e-3]), inputs[1], rcond=0.1)[0].sum().backward()

    def test_a_solve_that_did_not_converge(self, rng):
        inputs = followed(*case(rng, (600, 5)).inputs[:2])
        with pytest.warns(sketchls.ConvergenceWarning):
            x = solve(*inputs, method="spir", max_iter=1).x
        with pytest.raises(ValueError, match="did not converge"):
            x.sum().backward()

    @pytest.mark.parametrize("loss", [torch.sum, torch.linalg.norm])
    def test_second_derivatives(self, inputs, loss):
        A, b, *_ = inputs
        (gradient,) = torch.autograd.grad(loss(solve(A, b).x), A, create_graph=True)
        with pytest.raises(NotImplementedError, match="second derivatives"):
            (gradient.square().sum() + A.sum()).backward()

    @pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # PyTorch's own, on its first dual tensor
    @pytest.mark.parametrize("requires_grad", [False, True])
    def test_forward_mode(self, inputs, requires_grad):
        A, b = inputs[0].detach().requires_grad_(requires_grad), inputs[1].detach()
        with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
            solve(A, torch.autograd.forward_ad.make_dual(b, b))
        with pytest.raises(NotImplementedError, match="forward-mode"):
            torch.func.jvp(lambda b: solve(A, b).x, (b,), (b,))

    @pytest.mark.parametrize(
        ("call", "error", "message"),
        [
            (lambda A, b: solve(A, b, ridge=b[:3] ** 2), NotImplementedError, "only a scalar ridge"),
            (lambda A, b: solve(A, b, ridge=A.T @ A), NotImplementedError, "only a scalar ridge"),
            (lambda A, b: solve(A, b, method="sketch_and_solve"), ValueError, "sketch_and_solve"),
            (lambda A, b: solve(A.to_sparse(), b), NotImplementedError, "sparse"),
            (lambda A, b: solve(A, [*b]), (ValueError, TypeError, RuntimeError), "grad"),
            (lambda A, b: solve(sketchls.Rows(A.__getitem__, A.shape), b), ValueError, "requires gradients"),
            (lambda A, b: solve(A[:1], b[:1], intercept=True).intercept.backward(), ValueError, "no equation"),
            (lambda A, b: solve(1e-150 * A, b).x.sum().backward(), ValueError, "too small for a gradient"),
            (lambda A, b: lstsq(A, b, singular_values=True), NotImplementedError, "singular_values"),
            (lambda A, b: sketchls.factorize(A), ValueError, "A.detach"),
            (lambda A, b: sketchls.factorize(A.detach()).solve(b), ValueError, "b.detach"),
            (lambda A, b: sketchls.backward_error(A, b, b[:3]), ValueError, "A.detach"),
            (lambda A, b: sketchls.SparseSign().apply(A), ValueError, "A.detach"),
        ],
    )
    def test_what_is_not_built(self, inputs, call, error, message):
        with pytest.raises(error, match=message):
            call(*inputs[:2])
