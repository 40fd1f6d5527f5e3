"""What is particular to sparse matrices: formats, index arrays, the kernels, and memory."""

import copy
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reference import U, gaussian, householder, relative_error, true_backward_error

import sketchls
from sketchls._backends.cpu import sparse
from sketchls._backends.pattern import SignPattern
from sketchls.problems import sparse_problem

FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]


def messy(rng, m=600, n=10, dtype=float, index=np.int32):
    """A CSR matrix with unsorted and repeated entries, empty rows, and one row longer than it is wide."""
    lengths = rng.integers(6, size=m)
    lengths[[0, 7, -1]] = 0, 3 * n, 0
    indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(index)
    A = scipy.sparse.csr_array(
        (gaussian(rng, indptr[-1], dtype), rng.integers(n, size=indptr[-1], dtype=index), indptr), shape=(m, n)
    )
    assert A.indices.dtype == index
    return A


def peak_bytes(function):
    function()  # loads the kernels
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_tall_and_wide(rng, form, family):
    A, b = messy(rng, 80, 6).toarray(), gaussian(rng, 80)
    make = getattr(scipy.sparse, f"{form}_{family}")
    options = {"blocksize": (2, 2)} if form == "bsr" else {}
    assert relative_error(sketchls.solve(make(A, **options), b).x, householder(A, b)) < 1e-14
    assert relative_error(sketchls.solve(make(A.T, **options), b[:6]).x, np.linalg.pinv(A.T) @ b[:6]) < 1e-14


@pytest.mark.parametrize("method", ["auto", "spir", "direct"])
@pytest.mark.parametrize("form", ["coo", "csc", "csr"])
@pytest.mark.parametrize("dtype", [float, np.int8, bool])
def test_duplicates_are_summed_and_left_in_place(rng, dtype, form, method):
    A, b = messy(rng), gaussian(rng, 600)
    A.data = (4 * A.data).astype(dtype)
    A = A.asformat(form)
    before = copy.deepcopy(A)
    assert relative_error(sketchls.solve(A, b, method=method).x, householder(1.0 * before.toarray(), b)) < 1e-14
    for name in ("data", "row", "col") if form == "coo" else ("data", "indices", "indptr"):
        assert np.array_equal(getattr(A, name), getattr(before, name))


def test_strided_data(rng):
    A, b = messy(rng), gaussian(rng, 600)
    A.data = np.repeat(A.data, 2)[::2]
    assert relative_error(sketchls.solve(A, b).x, householder(A.toarray(), b)) < 1e-14


@pytest.mark.parametrize(("dtype", "index"), [(float, np.int32), (float, np.int64), (complex, np.int32)])
@pytest.mark.parametrize("weighted", [False, True])
def test_passes_match_dense_algebra_on_any_number_of_threads(rng, monkeypatch, dtype, index, weighted):
    pytest.importorskip("numba")
    monkeypatch.setattr("sketchls._backends.cpu.compiled.sparse._ENTRIES_FOR_A_TASK", 1000)
    monkeypatch.setattr("sketchls._backends.cpu.compiled.chunks._ENTRIES_FOR_A_THREAD", 1000)
    m, n, S = 70_000, 10, SignPattern(seed=3, size=40, nnz=3, offset=11)
    A, X, B = messy(rng, m, n, dtype, index), gaussian(rng, (3, n), dtype).T, gaussian(rng, (3, m), dtype).T
    s = rng.random(m) if weighted else None
    D = A.toarray() * (s[:, None] if weighted else 1)
    R, SD, (rows, values) = B - D @ X, np.zeros((S.size, n), dtype), S.entries(0, m)
    np.add.at(SD, rows, values[:, :, None] * D[:, None, :])
    H = D.conj().T
    expected = [R, -D @ X, H @ R, np.sum(abs(R) ** 2, axis=0), -H @ D @ X, H @ D, H @ B, SD, D[5:900]]

    def passes(threads):
        backend = sparse.SparseCpuBackend(threads)
        return [
            backend.csr_residual(A, s, X, B),
            backend.csr_residual(A, s, X, None),
            *backend.csr_gradient(A, s, X, B),
            backend.csr_gradient(A, s, X, None)[0],
            *backend.csr_normal_equations(A, s, B),
            backend.csr_sparse_sign(A, s, S),
            backend.csr_block(A, s, slice(5, 900)),
        ]

    for alone, threaded, truth in zip(passes(1), passes(3), expected, strict=True):
        assert np.array_equal(alone, threaded)
        assert relative_error(alone, truth) < np.sqrt(m) * U


def test_a_full_column_and_a_sorted_residual_stay_backward_stable():
    """The intercept's term of the gradient is a long sum that grows for half its length and then cancels."""
    A, _ = sparse_problem(200_000, 8, nnz=1)
    A = scipy.sparse.hstack([np.ones((200_000, 1)), A], format="csr")
    b = np.repeat([0.1, 0.9], 100_000)
    assert true_backward_error(A.toarray(), b, sketchls.solve(A, b).x) < 10 * U


def read(data, name):
    A = scipy.io.mmread(data / "sparse" / f"{name}.mtx.gz")
    rhs = data / "sparse" / f"{name}_rhs1.mtx.gz"
    return A, scipy.io.mmread(rhs).ravel() if rhs.exists() else np.cos(np.arange(A.shape[0]))


@pytest.mark.parametrize(
    ("name", "residual"),
    [("illc1033", 0.7521578687), ("well1033", 0.7521578692), ("illc1850", 1.278139346), ("well1850", 1.278139346)],
)
def test_surveying_problems(data, name, residual):
    A, b = read(data, name)
    solution = sketchls.solve(A, b)
    assert solution.rank == A.shape[1]
    assert np.linalg.norm(b - A @ solution.x) == pytest.approx(residual, rel=1e-9)
    assert solution.residual_norm == pytest.approx(residual, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "rank", "norm"),
    [
        ("Maragal_1", 10, 1.462610335),
        ("Maragal_2", 171, 3.973555954),
        ("Maragal_3", 613, 3.107783284),
        ("abb313", 128, None),
    ],
)
def test_rank_deficient_problems(data, name, rank, norm):
    A, b = read(data, name)
    with pytest.warns(sketchls.RankWarning, match=f"rank {rank},"):
        x = sketchls.solve(A, b).x
    assert np.linalg.norm(x) == pytest.approx(norm or np.linalg.norm(np.linalg.lstsq(A.toarray(), b)[0]), rel=1e-9)


def test_second_difference_problem_is_solved_stably_through_its_gram_matrix():
    A, b = sparse_problem(8000, 200)
    A = A @ scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200))
    solution = sketchls.solve(A, b)
    assert solution.method == "gram"
    assert true_backward_error(A.toarray(), b, solution.x) < 10 * U


@pytest.mark.parametrize("method", ["auto", "spir", "iterative_sketching"])
def test_memory_is_far_below_that_of_the_dense_matrix(method):
    A, b = sparse_problem(300_000, 100)
    assert peak_bytes(lambda: sketchls.solve(A, b, method=method)) < 8 * 300_000 * 100 / 10


@pytest.mark.parametrize("method", ["gram", "spir", "direct"])
def test_a_factor_that_cannot_fit_is_refused_before_it_is_allocated(method):
    A, b = scipy.sparse.eye_array(1_000_000, 900_000, format="csr"), np.ones(1_000_000)

    def refused():
        with pytest.raises(MemoryError, match=r"900,000×900,000 factor.* GB.*lsmr"):
            sketchls.solve(A, b, method=method)

    assert peak_bytes(refused) < 4 * b.nbytes


def test_nan_is_found_without_dense_blocks(monkeypatch):
    monkeypatch.delattr(sparse.SparseCpuBackend, "csr_block")
    A, b = sparse_problem(20_000, 100)
    A.data[3 * 777] = np.nan
    with pytest.raises(ValueError, match=rf"A\[777, {A.indices[3 * 777]}\] is NaN"):
        sketchls.solve(A, b)


@pytest.mark.parametrize(
    ("form", "name", "position", "value"),
    [
        *((form, "indices", 3, value) for form in ("csr", "csc", "bsr") for value in (-1, 600)),
        *((form, "indptr", *change) for form in ("csr", "csc") for change in [(0, -1), (2, 10**6), (-1, 10**6)]),
        ("csr", "indices", 3, 10),
        ("coo", "row", 3, 600),
        ("coo", "col", 3, -1),
    ],
)
def test_an_index_out_of_bounds_is_an_error(rng, form, name, position, value):
    A = messy(rng).asformat(form)
    getattr(A, name)[position] = value
    with pytest.raises(ValueError, match=f"A is a malformed {form.upper()} matrix"):
        sketchls.solve(A, np.ones(600))


@pytest.mark.parametrize(("form", "name"), [("csr", "data"), ("csr", "indices"), ("csc", "indptr"), ("coo", "data")])
def test_an_array_cut_short_is_an_error(rng, form, name):
    A = messy(rng).asformat(form)
    setattr(A, name, getattr(A, name)[:-1])
    with pytest.raises(ValueError, match="malformed"):
        sketchls.solve(A, np.ones(600))


def test_a_sparse_vector_is_not_a_matrix():
    with pytest.raises(ValueError, match="must be a matrix"):
        sketchls.solve(scipy.sparse.coo_array(np.ones(5)), np.ones(5))
