"""Matrices that are made on demand. test_kinds.py takes them through every feature; here is what is theirs alone."""

import pickle
import re
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import METHODS, U32, U, centred_fit, gaussian, householder, relative_error, true_backward_error
from threadpoolctl import threadpool_info, threadpool_limits

import sketchls
from sketchls import Rows, solve
from sketchls._inputs import Operand
from sketchls._solver.methods import AUTO
from sketchls._solver.routes import Householder, Plan
from sketchls.problems import random_problem

M, N = 3000, 10


class Counted:
    """A stored matrix, served as if it were made. `spoil(block, rows, times)` may change a block."""

    def __init__(self, A, spoil=lambda block, rows, times: block):
        self.A, self.spoil, self.times = A, spoil, np.zeros(len(A), int)
        self.rows = Rows(self, A.shape, A.dtype)

    def __call__(self, rows):
        self.times[rows] += 1
        return self.spoil(self.A[rows].copy(), rows, self.times[rows.start])


@pytest.fixture
def A(rng):
    return gaussian(rng, (M, N))


@pytest.fixture
def b(rng):
    return gaussian(rng, M)


def holds(rows, i):
    return rows.start <= i < rows.stop


class TestCost:
    @pytest.mark.parametrize("residual", [1e-10, 1.0])
    @pytest.mark.parametrize("cond", [1, 1e3, 1e6, 1e11])
    @pytest.mark.parametrize("shape", [(2000, 20), pytest.param((20_000, 200), marks=pytest.mark.slow)], ids=str)
    def test_how_often_a_row_is_made(self, shape, cond, residual):
        A, b, *_ = random_problem(*shape, cond=cond, residual_norm=residual)
        made = Counted(A)
        solution = solve(made.rows, b)
        assert solution.converged
        assert (made.times == 2).all()
        assert true_backward_error(A, b, solution.x) <= 10 * U

    def test_heavy_rows_that_the_sample_misses(self, rng):
        A, b = gaussian(rng, (5000, 30)), gaussian(rng, 5000)
        A[1000:1003] *= 1e11
        assert true_backward_error(A, b, solve(Counted(A).rows, b).x) <= 10 * U

    @pytest.mark.slow
    def test_many_columns_do_not_lead_to_a_sketch(self):
        A = Operand.of(Rows(lambda rows: np.ones((rows.stop - rows.start, 1500)), (10**7, 1500))).matrix
        assert AUTO.first_route(Plan(A, 1, None, U, AUTO.wishes, None, 0, thrifty=False)) == Householder()

    @pytest.mark.parametrize("weights", [None, np.arange(M) % 3 + 1])
    def test_an_intercept_takes_no_pass_of_its_own(self, A, b, weights):
        A[:, 2] += 1e6
        A[:, 5] = 1.7e9 + np.arange(M)
        made = Counted(A)
        solution = solve(made.rows, b + 1e5, intercept=True, weights=weights)
        assert (made.times == 2).all()
        x, _ = centred_fit(A, b + 1e5, np.ones(M) if weights is None else weights, 0.0)
        assert relative_error(solution.x, x) < 1e-13

    @pytest.mark.parametrize("cond", [10, 1e10])
    def test_memory_beside_a_modest_matrix(self, cond):
        A, b, *_ = random_problem(20_000, 60, cond=cond)
        solve(Counted(A).rows, b)
        assert peak_of(Counted(A).rows, b) < 0.15 * A.nbytes

    @pytest.mark.slow
    def test_memory_does_not_grow_with_the_rows(self):
        def peak(m):
            t = np.linspace(-1, 1, m)
            return peak_of(Rows(lambda rows: np.abs(t[rows, None] - np.linspace(-1, 1, 64)), (m, 64)), np.exp(t))

        peak(2**21)  # compiles
        assert peak(2**22) - peak(2**21) < 2 * 8 * 2**21

    def test_a_sample_makes_no_row_again(self, A):
        made = Counted(A)
        matrix = Operand.of(made.rows).matrix
        weighted = matrix.weighted(np.full(M, 2.0))
        np.testing.assert_array_equal(weighted.sample(100), 2 * matrix.sample(100))
        weighted.column_norms()
        assert 100 <= len(matrix.sample(100)) <= 200
        assert (made.times == 1).all()

    @pytest.mark.parametrize("rows", [slice(None), slice(5, 6), slice(170, 2000), slice(3, None, 7)], ids=str)
    def test_any_rows_can_be_had(self, A, rows):
        np.testing.assert_array_equal(Operand.of(Counted(A).rows).matrix.rows(rows), A[rows])


def peak_of(A, b):
    tracemalloc.start()
    try:
        solve(A, b)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class TestRepetition:
    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.parametrize("shape", [(M, N), (3, 2), (1, 1), (N, M)], ids=str)
    def test_fresh_random_rows(self, rng, shape, method):
        fresh = Rows(lambda rows: gaussian(rng, (rows.stop - rows.start, shape[1])), shape)
        with pytest.raises(ValueError, match="same rows each time"):
            solve(fresh, np.ones(shape[0]), method=method)

    @pytest.mark.parametrize("row", [0, 1234, M - 1])
    def test_one_entry_of_a_small_column(self, A, b, row):
        def spoil(block, rows, times):
            if times > 1 and holds(rows, row):
                block[row - rows.start, 4] += 1e-31
            return block

        A[:, 4] *= 1e-20
        with pytest.raises(ValueError, match=r"different values for A\[\d+:\d+\] than before, in column 4"):
            solve(Counted(A, spoil).rows, b)

    def test_rows_in_another_order(self, A, b):
        with pytest.raises(ValueError, match="same rows"):
            solve(Counted(A, lambda block, _, times: np.roll(block, times, axis=0)).rows, b)

    def test_data_that_change_after_factorize(self, A, b):
        factorization = sketchls.factorize(Counted(A).rows)
        A[2000] += 1
        with pytest.raises(ValueError, match="same rows"):
            factorization.solve(b)

    def test_backward_error(self, A, b):
        with pytest.raises(ValueError, match="same rows"):
            sketchls.backward_error(Counted(A, lambda block, _, times: block * times).rows, b, np.ones(N))

    @pytest.mark.parametrize(("dtype", "u"), [(float, U), (np.float32, U32)])
    def test_last_bits_may_differ(self, rng, A, b, dtype, u):
        def jitter(block, *_):
            return np.nextafter(block, gaussian(rng, block.shape, dtype))

        A, b = A.astype(dtype), b.astype(dtype)
        assert true_backward_error(A, b, solve(Counted(A, jitter).rows, b).x) <= 10 * u


class TestTheFunction:
    def test_it_may_reuse_a_buffer_while_several_threads_solve(self, rng, A):
        buffer, running = np.empty_like(A), []

        def function(rows):
            running.append(rows)
            buffer[: rows.stop - rows.start] = A[rows]
            time.sleep(1e-4)
            assert running.pop() is rows
            assert not running
            return buffer[: rows.stop - rows.start]

        shared, B = Rows(function, A.shape), gaussian(rng, (M, 4))
        with ThreadPoolExecutor(4) as pool:
            X = np.column_stack(list(pool.map(lambda b: solve(shared, b).x, B.T)))
        assert relative_error(X, householder(A, B)) < 1e-14

    def test_it_has_the_callers_blas_threads(self, rng):
        def limits():
            return tuple(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

        def note(block, rows, times):
            seen.update([limits()] if holds(rows, 2500) else [])
            return block

        seen = set()
        with threadpool_limits(2, user_api="blas"):
            solve(Counted(gaussian(rng, (5000, 30)), note).rows, np.ones(5000))
            assert seen == {limits()}

    @pytest.mark.parametrize("error", [KeyError("mine"), np.linalg.LinAlgError("mine"), RuntimeError("mine")], ids=repr)
    @pytest.mark.parametrize(("row", "when"), [(0, 1), (1234, 1), (1234, 2)])
    def test_its_own_exception(self, A, b, error, row, when):
        def fail(block, rows, times):
            if holds(rows, row) and times == when:
                raise error
            return block

        with pytest.raises(type(error)) as caught:
            solve(Counted(A, fail).rows, b)
        assert caught.value is error

    @pytest.mark.parametrize(
        ("spoil", "error", "message"),
        [
            (lambda block: block[1:], ValueError, "returned shape"),
            (lambda block: block.T, ValueError, "returned shape"),
            (lambda block: block[0], ValueError, "returned shape"),
            (lambda block: None, TypeError, "NoneType"),
            (lambda block: block.astype(str), TypeError, "text"),
            (lambda block: block * 1j, TypeError, "complex dtype"),
            (lambda block: np.ma.masked_greater(block, 0), ValueError, "masked"),
            (lambda block: block * np.nan, ValueError, "NaN"),
            (lambda block: block * np.inf, ValueError, "infinite"),
            (lambda block: pytest.importorskip("array_api_strict").asarray(block), TypeError, "one library"),
        ],
    )
    def test_a_bad_block_is_reported_with_its_rows(self, A, b, spoil, error, message):
        made = Counted(A, lambda block, rows, _: spoil(block) if holds(rows, 1234) else block)
        with pytest.raises(error, match=message) as caught:
            solve(made.rows, b)
        assert holds(slice(*map(int, re.search(r"A\[(\d+):(\d+)\]", str(caught.value)).groups())), 1234)
        assert made.times.max() == 1

    def test_blocks_of_any_library(self, library, A, b):
        x = solve(Rows(lambda rows: library.put(A[rows]), A.shape), library.put(b)).x
        assert relative_error(library.get(x), householder(A, b)) < 1e-14

    def test_blocks_are_converted(self, A, b):
        counts = (10 * A).astype(int)
        for dtype, u in [(np.float32, U32), (complex, U), (int, U)]:
            x = solve(Rows(counts.__getitem__, A.shape, dtype), b.astype(np.float32)).x
            assert x.dtype == (float if dtype is int else dtype)
            assert relative_error(x, householder(counts.astype(float), b.astype(np.float32))) < 100 * u

    def test_the_rounding_of_single_precision_blocks_is_not_fitted(self, A, b):
        A[:, 0] = A[:, 1] + A[:, 2]
        with pytest.warns(sketchls.RankWarning):
            assert solve(Rows(A.astype(np.float32).__getitem__, A.shape), b).rank == N - 1


@pytest.mark.parametrize(
    ("arguments", "error", "name"),
    [
        ((np.ones((3, 2)), (3, 2)), TypeError, "function"),
        ((len, 3), TypeError, "shape"),
        ((len, (1e6, 2)), TypeError, "shape"),
        ((len, (3,)), ValueError, "shape"),
        ((len, (3, -2)), ValueError, "shape"),
        ((len, (3, 2), str), TypeError, "dtype"),
        ((len, (3, 2), "double precision"), TypeError, "dtype"),
    ],
)
def test_bad_arguments(arguments, error, name):
    with pytest.raises(error, match=f"^{name} is"):
        Rows(*arguments)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_an_empty_matrix_makes_nothing(shape):
    np.testing.assert_array_equal(solve(Rows(pytest.fail, shape), np.ones(shape[0])).x, np.zeros(shape[1]))


def test_a_wide_matrix_that_cannot_be_held(monkeypatch):
    monkeypatch.setattr("sketchls._backends.cpu.machine.free_memory", lambda: 10**7)
    with pytest.raises(MemoryError, match="more rows than columns"):
        solve(Rows(lambda rows: np.ones((rows.stop - rows.start, 10**4)), (1000, 10**4)), np.ones(1000))


def test_the_progress_bar(A, b, capsys):
    solve(Counted(A).rows, b, progress=True)
    assert "solved: 100%" in capsys.readouterr().err


def test_pickling(A, b):
    copy = pickle.loads(pickle.dumps(Rows(A.__getitem__, A.shape)))
    assert repr(copy) == "Rows(<3000×10 float64>)"
    assert relative_error(solve(copy, b).x, householder(A, b)) < 1e-14
