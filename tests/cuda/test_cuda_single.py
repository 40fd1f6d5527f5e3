"""The Gram matrix in single precision, and the accuracy of the solves that it preconditions."""

import numpy as np
import pytest
from cuda_passes import TYPES, arrange, draw
from cuda_problems import assert_solves, conditioned
from forced import force_route

import sketchls
from sketchls._backends.cuda import CudaBackend
from sketchls._solver.routes import SingleGram

U32 = 2.0**-24


@pytest.mark.parametrize("layout", ["rows", "columns", "reversed"])
@pytest.mark.parametrize("dtype", [*TYPES, "int32"])
@pytest.mark.parametrize(("shape", "weighted"), [((150, 70), True), ((45, 1), False)], ids=str)
def test_single_normal_equations(cupy, backend, shape, weighted, dtype, layout):
    backend.block_elements = 7000
    rng = np.random.default_rng(0)
    A = draw(rng, shape, dtype)
    B = draw(rng, (len(A), 2), np.result_type(dtype, float))
    s = rng.random(len(A)) if weighted else np.ones(len(A))
    weights = cupy.asarray(s) if weighted else None
    G, H = backend.single_normal_equations(arrange(cupy, A, layout), weights, cupy.asarray(B))
    assert G.dtype == H.dtype == B.dtype

    Z = s[:, None] * A
    both = np.hstack([Z, B])
    errors = abs(np.hstack([G.get(), H.get()]) - Z.conj().T @ both)
    assert np.all(errors <= 20 * U32 * abs(Z).T @ abs(both))  # A chain has 16 terms.


def test_its_errors_average_out_over_the_rows(cupy, backend):
    m = 10_000
    A = draw(np.random.default_rng(0), (m, 20), "float32")
    G, _ = backend.single_normal_equations(cupy.asarray(A), None, cupy.zeros((m, 1)))
    exact = A.T.astype(float) @ A
    norms = np.sqrt(exact.diagonal())
    errors = (G.get() - exact) / np.outer(norms, norms)
    assert np.sqrt(np.mean(errors**2)) <= 2 * U32 / np.sqrt(m)


def test_single_data_is_not_copied(stand_in, gpu):
    backend = CudaBackend(stand_in.cuda.Device())
    A = stand_in.ones((4000, 20), dtype="float32")
    B = stand_in.ones((4000, 1))
    gpu.reset()
    backend.single_normal_equations(A, None, B)
    assert gpu.largest_allocation < A.nbytes / 4
    assert len(gpu.launches) + len(gpu.operations) <= 6
    assert gpu.synchronisations == 0


@pytest.fixture
def solve(cupy, monkeypatch):
    """Return a function that solves by the single-precision Gram matrix, and lists any fall-back from it."""
    force_route(monkeypatch, SingleGram())
    failures = []
    fall_back = SingleGram.fall_back

    def spy(route, failure, plan):
        failures.append(failure)
        return fall_back(route, failure, plan)

    def solve(A, b, **options):
        solution = sketchls.solve(cupy.asarray(A), cupy.asarray(b), **options)
        assert solution.converged
        return solution, failures

    monkeypatch.setattr(SingleGram, "fall_back", spy)
    return solve


@pytest.mark.parametrize("cond", [1e2, 3e3])
@pytest.mark.parametrize("dtype", TYPES)
def test_the_answer_and_its_certificate_keep_their_accuracy(cupy, solve, dtype, cond):
    A, b = conditioned(cond, dtype)
    solution, failures = solve(A, b)
    assert not failures
    assert_solves(cupy, solution.x, A, b)
    assert sketchls.backward_error(A, b, solution.x.get()) <= 2 * np.finfo(dtype).eps


@pytest.mark.parametrize("hosted_columns", [0, 256])
def test_weights_a_ridge_and_a_complex_b(cupy, solve, monkeypatch, hosted_columns):
    monkeypatch.setattr(CudaBackend, "hosted_columns", hosted_columns)
    A, b = conditioned(1e2)
    b = b + 1j * b[::-1]
    roots = np.arange(len(A)) % 4.0
    solution, failures = solve(A, b, weights=roots**2, ridge=1e-8)
    assert not failures
    assert solution.iterations <= 5
    stacked = np.vstack([roots[:, None] * A, 1e-4 * np.eye(20)])
    assert_solves(cupy, solution.x, stacked, np.append(roots * b, np.zeros(20)))


def test_it_gives_way_to_a_large_condition_number(solve):
    A, b = conditioned(1e11)
    solution, failures = solve(A, b)
    assert failures
    assert sketchls.backward_error(A, b, solution.x.get()) <= 2 * np.finfo(float).eps


@pytest.mark.parametrize("seed", range(4))
def test_a_dependent_column_does_not_hide_in_its_rounding(cupy, solve, seed):
    """For about half of the seeds, that rounding leaves the Gram matrix positive definite."""
    A, b = conditioned(10, seed=seed)
    A[:, 3] = A[:, 0] - A[:, 1]
    with pytest.warns(sketchls.RankWarning):
        solution, _ = solve(A, b)
    assert_solves(cupy, solution.x, A, b, rank=19)


@pytest.mark.filterwarnings("ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize("ridge", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [1e-28, 3e-18, 1e25])
def test_a_column_whose_squares_leave_the_range(solve, size, dtype, ridge):
    A, b = conditioned(10, dtype)
    scale = np.append(size, np.ones(19))
    expected = sketchls.solve(A, b, ridge=0.01 * ridge).x
    solution, _ = solve(A * scale.astype(dtype), b, ridge=0.01 * ridge * scale**2)
    np.testing.assert_allclose(solution.x.get() * scale, expected, rtol=0, atol=100 * np.finfo(dtype).eps)
