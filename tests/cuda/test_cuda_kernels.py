"""The shipped kernels, launched by the real back end, against NumPy."""

import mmap

import numpy as np
import pytest
import scipy.sparse
from cuda_passes import LAYOUTS, TYPES, Case, arrange, assert_rounded, csr_case, dense_case, draw, sparse_class

from sketchls._backends.cuda import CudaBackend
from sketchls._backends.pattern import SignPattern


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", TYPES)
def test_every_type_and_layout(backend, dtype, layout):
    dense_case(backend, (531, 45), dtype, layout, k=3).check()


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (1801, 1), (31, 33), (64, 32), (257, 2), (130, 257)], ids=str)
def test_awkward_shapes(backend, shape, layout):
    dense_case(backend, shape, layout=layout, k=1).check()


@pytest.mark.parametrize(
    ("dtype", "layout", "n", "k"),
    [
        ("float32", "rows", 100, 1),
        ("float32", "columns", 100, 1),
        ("float32", "columns", 1000, 1),
        ("float32", "columns", 131, 2),
        ("float64", "rows", 2048, 1),  # The widest row that a block's registers hold.
        ("float64", "rows", 2049, 1),
        ("float32", "columns", 3301, 3),
        ("complex64", "rows", 3301, 2),
        ("complex128", "columns", 3301, 2),
    ],
)
def test_every_tiling(backend, dtype, layout, n, k):
    """Enough rows that a block takes several tiles, of which the last is not full."""
    dense_case(backend, (37 + 60_000 // n, n), dtype, layout, k=k).check_packed_gradient(layout)


@pytest.mark.parametrize(("dtype", "k"), [("float16", 2), ("float64", 9)])
def test_the_packed_gradient_beyond_the_kernel(backend, dtype, k):
    backend.block_elements = 500
    dense_case(backend, (211, 7), dtype, k=k).check_packed_gradient("strided")


def test_the_gradient_is_two_launches_into_one_buffer(stand_in, gpu):
    case = dense_case(CudaBackend(stand_in.cuda.Device()), (531, 45))
    gpu.reset()
    G, squares = case.run("gradient", case.device["X"], case.device["B"])
    assert gpu.launches == ["gradient", "reduce_columns"]
    assert squares.data.ptr == G.data.ptr + G.nbytes


@pytest.mark.parametrize("layout", ["rows", "columns", "reversed"])
@pytest.mark.parametrize("shape", [(0, 2), (3, 0), (1, 1), (20_001, 1), (9000, 3), (300, 33)], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_column_norms(cupy, backend, dtype, shape, layout):
    M = draw(np.random.default_rng(0), shape, dtype)
    squares, norms = (abs(M) ** 2).sum(axis=0), 2.0**700 * np.linalg.norm(M, axis=0)
    assert_rounded(backend.squares(arrange(cupy, M, layout)), squares, squares, len(M))
    assert_rounded(backend.safe_norms(arrange(cupy, 2.0**700 * M, layout)), norms, norms, len(M))


def test_the_norm_of_a_complex_column_of_subnormal_numbers(cupy, backend):
    M = 2.0**-1060 * np.array([[3j], [4]])
    assert backend.safe_norms(cupy.asarray(M)).get().tolist() == [5 * 2.0**-1060]


def test_a_nan_reaches_its_columns_norm(cupy, backend):
    M = np.zeros((9000, 2))
    M[4321, 1] = np.nan
    np.testing.assert_array_equal(backend.safe_norms(cupy.asarray(M)).get(), [0, np.nan])


@pytest.mark.parametrize("k", [1, 4, 8, 9, 40])
@pytest.mark.parametrize("optional", [True, False], ids=["s and B", "neither"])
def test_right_hand_sides(backend, k, optional):
    dense_case(backend, (300, 11), "complex64", k=k, optional=optional).check()
    csr_case(backend, (90, 11), "complex64", k=k, optional=optional).check()


@pytest.mark.parametrize(("size", "nnz"), [(1, 1), (8, 8), (1000, 2), (41, 13)])
def test_sketch_patterns(backend, size, nnz):
    S = SignPattern(seed=7, size=size, nnz=nnz)
    dense_case(backend, (100, 5)).check_sparse_sign(S)
    csr_case(backend, (100, 5)).check_sparse_sign(S)


@pytest.mark.parametrize("dtype", ["float16", "int8", "int64", "bool"])
def test_other_types_go_through_blocks(backend, dtype):
    backend.block_elements = 500
    dense_case(backend, (211, 7), dtype).check()


@pytest.mark.parametrize("index", ["int32", "int64"])
@pytest.mark.parametrize("dtype", TYPES)
def test_every_csr_type(backend, dtype, index):
    csr_case(backend, (301, 9), dtype, index).check()


@pytest.mark.parametrize(("shape", "per_row"), [((1, 1), 1), ((70, 3), 0), ((600, 40), 1), ((21, 90), 80)], ids=str)
def test_awkward_csr_rows(backend, shape, per_row):
    csr_case(backend, shape, per_row=per_row).check()


def test_csr_passes_leave_the_matrix_alone(backend):
    case = csr_case(backend, (50, 4))
    A = case.matrix
    before = [x.get() for x in (A.data, A.indices, A.indptr)]
    assert backend.csr(A) is A
    case.check()
    for old, new in zip(before, (A.data, A.indices, A.indptr), strict=True):
        np.testing.assert_array_equal(new.get(), old)


@pytest.mark.parametrize("dtype", ["bool", "float32"])
@pytest.mark.parametrize("name", ["coo_matrix", "csc_array", "csr_matrix", "dia_matrix"])
def test_conversion_to_csr(backend, name, dtype):
    dense = np.tri(6, 4, dtype=dtype)
    A = sparse_class(name)(getattr(scipy.sparse, name)(dense))
    converted = backend.csr(A)
    assert (converted.format, converted.dtype.kind, A.dtype) == ("csr", "f", dtype)
    np.testing.assert_array_equal(backend.csr_block(converted, None, slice(0, 6)).get(), dense)


def test_the_gradient_repeats_to_the_last_bit(backend):
    case = dense_case(backend, (2000, 30))
    first, second = (case.run("gradient", case.device["X"], case.device["B"]) for _ in range(2))
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a.get(), b.get())


@pytest.mark.parametrize("transpose", [False, True])
def test_offsets_beyond_32_bits(stand_in, transpose):
    """The entries are spread over 20 GiB of address space, of which only a few pages are touched."""
    no_reserve = 0x4000
    memory = mmap.mmap(-1, 20 << 30, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve)
    spread = np.ndarray((40, 35), "float32", memory, strides=(1 << 29, 4))
    spread[...] = np.random.default_rng(0).standard_normal(spread.shape)
    A = stand_in.ndarray(spread.T if transpose else spread)
    dense = A.get().astype(float)
    Case(CudaBackend(A.device), A, dense, dense, k=1, layout="rows", optional=True).check()


def test_more_than_2_to_the_31_rows_on_hardware(hardware):
    m = 2**31 + 5
    A = hardware.broadcast_to(hardware.ones((1, 2), "float32"), (m, 2))
    backend = CudaBackend(A.device)
    with backend.context():
        G, squares = backend.gradient(A, None, hardware.ones((2, 1)), None)
        whole = backend.sparse_sign(A, None, SignPattern(seed=1, size=4096, nnz=1))
        first = backend.sparse_sign(A[: 2**30], None, SignPattern(seed=1, size=4096, nnz=1))
        rest = backend.sparse_sign(A[2**30 :], None, SignPattern(seed=1, size=4096, nnz=1, offset=2**30))
    # Sums of small integers are exact.
    assert (G.get().tolist(), squares.get().tolist()) == ([[-2 * m], [-2 * m]], [4 * m])
    np.testing.assert_array_equal(whole.get(), (first + rest).get())
