"""The back end's dense algebra, its launch geometry, and its errors."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from cuda_passes import U, arrange, assert_rounded, dense_case, draw
from hypothesis import given
from hypothesis import strategies as st

from sketchls._backends.cuda import CudaBackend, geometry, require_cupy
from sketchls._backends.pattern import SignPattern

each_type = pytest.mark.parametrize("dtype", ["float64", "complex128"])
each_layout = pytest.mark.parametrize("layout", ["rows", "columns", "strided"])


def matrix(shape, dtype):
    return draw(np.random.default_rng(0), shape, dtype)


def assert_factors(R, M):
    """R is the triangle of a backward stable factorization of M."""
    assert R.shape == (min(M.shape), M.shape[1])
    np.testing.assert_array_equal(R, np.triu(R))
    norms = np.linalg.norm(M, axis=0)
    assert np.all(abs(R.conj().T @ R - M.conj().T @ M) <= 4 * M.size * U * np.outer(norms, norms))


@each_type
@each_layout
@pytest.mark.parametrize("shape", [(30, 7), (1, 4), (4, 1), (5, 0)], ids=str)
def test_gram(cupy, backend, shape, dtype, layout):
    M = matrix(shape, dtype)
    assert_rounded(backend.gram(arrange(cupy, M, layout)), M.conj().T @ M, abs(M).T @ abs(M), len(M))


@each_type
@pytest.mark.parametrize("shape", [(50, 6), (4, 6)], ids=str)
@pytest.mark.parametrize("qr_elements", [CudaBackend.qr_elements, 20])
def test_triangle(cupy, backend, shape, dtype, qr_elements):
    backend.qr_elements = qr_elements
    M = matrix(shape, dtype)
    R = backend.triangle(cupy.asarray(M))
    assert R.flags.f_contiguous
    assert_factors(R.get(), M)


def test_the_triangle_does_not_keep_the_workspace_alive(stand_in, gpu):
    M = stand_in.asarray(matrix((500, 6), float))
    before = gpu.used
    R = CudaBackend(M.device).triangle(M)
    assert gpu.used - before <= R.nbytes


@each_type
def test_cholesky(cupy, backend, dtype):
    M = matrix((30, 7), dtype)
    G = M.conj().T @ M
    assert_factors(backend.cholesky(cupy.asarray(G)).get(), M)
    for corner in (-1, np.nan):
        G[-1, -1] = corner
        assert backend.cholesky(cupy.asarray(G)) is None


@each_type
@each_layout
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("shape", [(7, 3), (1, 1), (0, 2)], ids=str)
def test_solve_triangular(cupy, backend, shape, dtype, layout, adjoint):
    n = shape[0]
    R, B = np.triu(matrix((n, n), dtype)), matrix(shape, dtype)
    on_device = arrange(cupy, B, layout)
    X = backend.solve_triangular(arrange(cupy, R, layout), on_device, adjoint=adjoint).get()
    R = R.conj().T if adjoint else R
    assert_rounded(on_device, R @ X, abs(R) @ abs(X), n)


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_small_algebra_neither_copies_nor_waits(stand_in, gpu, layout, adjoint):
    R = arrange(stand_in, np.triu(matrix((50, 50), complex)), layout)
    M = arrange(stand_in, matrix((50, 2), complex), layout)
    backend = CudaBackend(R.device)
    gpu.reset()
    backend.gram(M)
    assert gpu.largest_allocation < M.nbytes
    backend.solve_triangular(R, M, adjoint=adjoint)
    assert (gpu.largest_allocation, gpu.synchronisations) == (M.nbytes, 0)


@pytest.mark.parametrize("dtype", ["float16", "float32", "complex128"])
@each_layout
def test_passes_copy_at_most_a_block_and_never_wait(stand_in, gpu, dtype, layout):
    backend = CudaBackend(stand_in.cuda.Device())
    backend.block_elements = 2000
    case = dense_case(backend, (900, 40), dtype, layout)
    X, B = case.device["X"], case.device["B"]
    gpu.reset()
    case.run("sparse_sign", SignPattern(seed=0, size=50, nnz=2))
    case.run("gradient", X, B)
    case.run("residual", X, B)
    case.run("normal_equations", B)
    assert gpu.largest_allocation <= backend.block_elements * X.itemsize
    assert gpu.synchronisations == 0


@given(
    shape=st.tuples(st.integers(1, 2**40), st.integers(1, 2000) | st.integers(1, 2**24)),
    k=st.integers(1, CudaBackend.fused_columns),
    dtype=st.sampled_from(["float32", "float64", "complex64", "complex128"]),
    column_major=st.booleans(),
)
def test_the_gradient_fits_the_smallest_gpu(shape, k, dtype, column_major):
    t4 = {"MultiProcessorCount": 40, "MaxSharedMemoryPerMultiprocessor": 64 << 10, "L2CacheSize": 4 << 20}
    dtype = np.dtype(dtype)
    strides = (1, 2) if column_major else (2, 1)
    A = SimpleNamespace(shape=shape, strides=strides, dtype=dtype, itemsize=dtype.itemsize)
    X = SimpleNamespace(shape=(shape[1], k), itemsize=np.result_type(dtype, float).itemsize)
    kernel, height, width = geometry.gradient(A, X, t4)
    assert kernel.shared_bytes <= 48 << 10
    assert 1 <= kernel.blocks <= 40 * ((64 << 10) // kernel.shared_bytes)
    assert 1 <= width <= shape[1]
    assert width == shape[1] or shape[1] > 750
    assert not column_major or height * dtype.itemsize % geometry.SECTOR_BYTES == 0


def test_kernels_follow_the_array_to_its_device(stand_in, gpu):
    for number in (0, 1):
        backend = CudaBackend(stand_in.cuda.Device(number))
        with backend.context():
            assert gpu.current == number
            dense_case(backend, (20, 3)).check()
    assert gpu.current == 0


def test_free_memory_respects_the_pools_limit(stand_in, gpu):
    backend = CudaBackend(stand_in.cuda.Device())
    gpu.capacity = gpu.used + 5000
    assert backend.free_memory() == 5000
    gpu.pool_limit = gpu.used + 300
    assert backend.free_memory() == 300


def test_running_out_of_memory_says_what_to_do(cupy):
    backend = CudaBackend(cupy.cuda.Device())
    with pytest.raises(MemoryError, match=r"GPU 0 has too little.*Out of memory.*float32"), backend.context():
        raise cupy.cuda.memory.OutOfMemoryError(2**40, 0)


def test_without_cupy_the_back_end_imports_and_says_what_to_install():
    script = "import sys; sys.modules['cupy'] = None; import sketchls._backends.cuda as c; c.require_cupy()"
    stderr = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True).stderr
    assert stderr.splitlines()[-1].startswith("ImportError: Solving on a GPU needs CuPy")
    assert "sketchls[cuda13]" in stderr


def test_a_missing_driver_is_explained(monkeypatch):
    cupy = pytest.importorskip("cupy", reason="needs CuPy installed, though no GPU")

    def no_driver():
        raise cupy.cuda.runtime.CUDARuntimeError(35)

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", no_driver)
    with pytest.raises(RuntimeError, match=r"InsufficientDriver.*nvidia-smi"):
        require_cupy()


def test_missing_libraries_are_explained(stand_in, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy.cublas", None)
        with pytest.raises(ImportError, match=r"cannot load CUDA's libraries.*sketchls\[cuda13\]"):
            require_cupy()
