"""Whole solves through the real CUDA back end."""

import numpy as np
import pytest
from cuda_passes import TYPES, arrange
from cuda_problems import ITERATIVE, SKETCH, assert_solves, problem, routes

import sketchls
from sketchls._backends.cuda import CudaBackend
from sketchls._matrices import PLAIN, Dense
from sketchls._solver.methods import METHODS
from sketchls._solver.routes import Plan


def solve(cupy, A, b, **options):
    return sketchls.solve(cupy.asarray(A), cupy.asarray(b), **options)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("method", ["auto", "direct", *ITERATIVE])
def test_every_method(cupy, method, dtype):
    A, b = problem(dtype)
    solution = solve(cupy, A, b, method=method, sketch=SKETCH if method in ITERATIVE else None)
    assert solution.converged
    assert method == "auto" or solution.method == method
    assert_solves(cupy, solution.x, A, b)


def test_sketch_and_solve_uses_the_same_sketch_as_the_cpu(cupy):
    A, b = problem()
    x = solve(cupy, A, b, method="sketch_and_solve", sketch=SKETCH).x
    on_cpu = sketchls.solve(A, b, method="sketch_and_solve", sketch=SKETCH).x
    np.testing.assert_allclose(x.get(), on_cpu, rtol=0, atol=1e-12 * np.linalg.norm(on_cpu))


@pytest.mark.parametrize("sketch", [SKETCH, sketchls.Gaussian(200), sketchls.SRTT(200)], ids=repr)
def test_every_sketch(cupy, sketch):
    A, b = problem("complex128")
    expected = sketch.apply(A, rng=3)
    SA = sketch.apply(cupy.asarray(A), rng=3).get()
    np.testing.assert_allclose(SA, expected, rtol=0, atol=1e-13 * abs(expected).max())
    assert_solves(cupy, solve(cupy, A, b, sketch=sketch).x, A, b)


def test_an_ill_conditioned_solve_is_backward_stable(cupy):
    """More than 96 columns, so that the condition number is estimated by triangular solves."""
    rng = np.random.default_rng(0)
    Q, V = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in [(3000, 101), (100, 100)])
    A = Q[:, :-1] * np.logspace(0, -10, 100) @ V
    b = A @ np.ones(100) + 1e-3 * Q[:, -1]
    x = solve(cupy, A, b, method="spir", sketch=sketchls.SparseSign(1500)).x
    assert sketchls.backward_error(A, b, x.get()) < 1e-15
    assert sketchls.backward_error(cupy.asarray(A), cupy.asarray(b), x) < 1e-15


@routes
@pytest.mark.parametrize("layout", ["columns", "strided", "reversed"])
def test_views_and_several_right_hand_sides(cupy, layout, route):
    A, b = problem(k=(3,))
    assert_solves(cupy, sketchls.solve(arrange(cupy, A, layout), arrange(cupy, b, layout), **route).x, A, b)


@routes
def test_a_real_matrix_with_many_complex_right_hand_sides(cupy, route):
    A, b = problem()[0], problem("complex128", k=(5,))[1]
    assert_solves(cupy, solve(cupy, A, b, **route).x, A, b)


@routes
@pytest.mark.parametrize(("dtype", "solved_as"), [("float16", "float32"), ("int32", "float64")])
def test_other_types(cupy, dtype, solved_as, route):
    A, b = problem(dtype)
    assert_solves(cupy, solve(cupy, A, b, **route).x, A.astype(solved_as), b.astype(solved_as))


@routes
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_rank_deficiency(cupy, dtype, route):
    A, b = problem(dtype)
    A[:, 3], A[:, 7] = 2 * A[:, 0], 0
    with pytest.warns(sketchls.RankWarning):
        solution = solve(cupy, A, b, **route)
    assert solution.rank == 10
    assert_solves(cupy, solution.x, A, b, rank=10)


@routes
def test_a_zero_matrix(cupy, route):
    A, b = problem()
    with pytest.warns(sketchls.RankWarning):
        assert not solve(cupy, 0 * A, b, **route).x.get().any()


@routes
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_wide_matrix(cupy, dtype, route):
    A, b = problem(dtype, m=12, n=1500)
    assert_solves(cupy, solve(cupy, A, b, **route).x, A, b)


@routes
@pytest.mark.parametrize("ridge", [np.array(900.0), 100 * np.arange(12.0), 100 * (np.eye(12) + 1)], ids=np.ndim)
def test_weights_and_ridge(cupy, ridge, route):
    A, b = problem()
    weights = np.arange(len(b)) % 4.0
    x = solve(cupy, A, b, weights=cupy.asarray(weights), ridge=cupy.asarray(ridge), **route).x
    L = np.linalg.cholesky(ridge).T if ridge.ndim == 2 else np.sqrt(ridge) * np.eye(12)
    roots = np.sqrt(weights)
    assert_solves(cupy, x, np.vstack([roots[:, None] * A, L]), np.append(roots * b, np.zeros(12)))


@routes
@pytest.mark.parametrize("scale", [2.0**-700, 2.0**700])
def test_extreme_scales(cupy, scale, route):
    A, b = problem()
    assert_solves(cupy, solve(cupy, scale * A, scale * b, **route).x, A, b)


@pytest.mark.parametrize("sketch", [None, SKETCH])
def test_factorize(cupy, sketch):
    A, B = problem(k=(2,))
    factorization = sketchls.factorize(cupy.asarray(A), sketch=sketch)
    for b in B.T:
        assert_solves(cupy, factorization.solve(cupy.asarray(b), x0=cupy.ones(12)).x, A, b)


def test_lstsq(cupy):
    A, b = problem(k=(2,))
    x, residuals, rank, sigma = sketchls.lstsq(cupy.asarray(A), cupy.asarray(b), singular_values=True)
    expected = np.linalg.lstsq(A, b)
    assert_solves(cupy, x, A, b)
    assert rank == 12
    np.testing.assert_allclose(residuals.get(), expected[1], rtol=1e-12)
    np.testing.assert_allclose(sigma.get(), expected[3], rtol=1e-12)


@routes
def test_a_nan_is_located(cupy, route):
    A, b = problem()
    A[1200, 5] = np.nan
    with pytest.raises(ValueError, match=r"A\[1200, 5\] is NaN"):
        solve(cupy, A, b, **route)


def test_a_host_b_is_refused(cupy):
    A, b = problem()
    with pytest.raises(ValueError, match=r"different places.*Move b"):
        sketchls.solve(cupy.asarray(A), b)


def test_another_stream_on_hardware(hardware):
    A, b = problem(m=200_000)
    with hardware.cuda.Stream(non_blocking=True):
        assert_solves(hardware, solve(hardware, A, b, method="spir").x, A, b)


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("own_stream", [False, True])
def test_torch_tensors_on_hardware(hardware, number, own_stream):
    torch = pytest.importorskip("torch")
    if torch.cuda.device_count() <= number:
        pytest.skip(f"needs a GPU {number} that PyTorch can use")
    A, b = problem(m=200_000)
    device = torch.device("cuda", number)
    with torch.cuda.stream(torch.cuda.Stream(device) if own_stream else None), torch.cuda.device(0):
        doubled = [2 * torch.asarray(x, device=device) for x in (A, b)]
        x = sketchls.solve(*doubled, sketch=SKETCH).x
        assert x.device == device
        assert_solves(hardware, hardware.asarray(x.cpu().numpy()), A, b)


# What only the stand-in can see


@pytest.mark.parametrize("layout", ["rows", "columns", "strided"])
@pytest.mark.parametrize("method", ["auto", "direct", "spir", "sketch_and_precondition"])
def test_the_matrix_is_neither_copied_nor_downloaded(stand_in, gpu, monkeypatch, method, layout):
    monkeypatch.setattr(CudaBackend, "block_elements", 4000)
    A, b = (arrange(stand_in, x, layout) for x in problem("float32", m=6000, n=20))
    gpu.reset()
    sketchls.solve(A, b, method=method, sketch=SKETCH if method in ITERATIVE else None)
    assert gpu.largest_allocation < A.nbytes / 4
    assert gpu.largest_download <= 20 * 21 * 8  # the triangle and its right-hand side


def test_the_work_goes_to_the_matrixs_device(stand_in, gpu):
    A, b = problem()
    with stand_in.cuda.Device(1):
        on_device = stand_in.asarray(A), stand_in.asarray(b)
    x = sketchls.solve(*on_device, sketch=SKETCH, weights=np.ones(len(b))).x
    assert (x.device.id, gpu.current) == (1, 0)
    assert {"sparse_sign", "gradient"} <= set(gpu.launches)
    assert_solves(stand_in, x, A, b)
    with pytest.raises(ValueError, match=r"Device 1.*Device 0.*Move b"):
        sketchls.solve(on_device[0], stand_in.asarray(b))


def test_a_full_device_is_explained(stand_in, gpu):
    A, b = map(stand_in.asarray, problem())
    gpu.capacity = gpu.used + 30_000
    with pytest.raises(MemoryError, match="GPU 0 has too little free memory"):
        sketchls.solve(A, b, sketch=SKETCH)


def test_the_sketch_shrinks_to_fit_the_free_memory(stand_in, gpu):
    A = stand_in.broadcast_to(stand_in.ones((1, 500)), (10**7, 500))
    method = METHODS["spir"]
    tall = Dense(CudaBackend(A.device), A, PLAIN)
    plan = Plan(tall, 1, None, 2.0**-53, method.wishes, None, seed=0, thrifty=False)
    roomy = method.first_route(plan).sample.size
    gpu.capacity = gpu.used + roomy * 500 * 8
    assert 4 * 500 <= method.first_route(plan).sample.size <= roomy / 2
