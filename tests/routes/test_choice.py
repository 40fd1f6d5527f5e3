"""Which route `auto` takes, and where its fall-backs lead."""

import numpy as np
import pytest
import scipy.sparse
from reference import U32, U, true_backward_error

from sketchls import SparseSign, factorize, solve
from sketchls._backends import CpuBackend
from sketchls._backends.portable import Rates
from sketchls._common import GramTooCoarse, NeedsExactFactor, NeedsFactor, UnluckySketch
from sketchls._inputs import Operand
from sketchls._matrices import PLAIN, Dense
from sketchls._sketches import SignPattern
from sketchls._solver.methods import AUTO
from sketchls._solver.routes import (
    ROUTES,
    ColumnScaled,
    Gram,
    Householder,
    Plan,
    SingleGram,
    Sketched,
    WithinPass,
)
from sketchls.problems import kernel_regression, random_problem, sparse_problem

TWO_CORES = Rates(read=2.1e10, sketch=1.7e10, gram=5.6e10, qr=1.8e10, latency=1e-4, parts=1.7e10, single_gram=9.8e10)


class FixedRates(CpuBackend):
    """The machine that the headline figures come from, wherever the tests run."""

    rates = TWO_CORES


class Taller(Dense):
    """A matrix of m rows that are like the given ones. It takes no memory, and is only for planning."""

    def __init__(self, rows, m, order="C"):
        n = rows.shape[1]
        strides = (0, rows.itemsize) if order == "C" else (rows.itemsize, 0)
        storage = rows if order == "C" else np.empty(m, rows.dtype)
        super().__init__(FixedRates(shape=(m, n)), np.lib.stride_tricks.as_strided(storage, (m, n), strides), PLAIN)
        self._rows = Dense(self.backend, rows, PLAIN)

    def sample(self, count):
        return self._rows.rows(slice(count))

    def part(self, index, count):
        return self._rows


def plan_for(A, k=1, u=U, thrifty=False):
    return Plan(A, k, None, u, AUTO.wishes, None, seed=0, thrifty=thrifty)


def first_route(A, **options):
    return type(AUTO.first_route(plan_for(A, **options)))


def kernel_rows(n):
    return kernel_regression(max(3 * n, 3000), n).A


@pytest.mark.parametrize(
    ("m", "n", "order", "expected"),
    [
        (1_000_000, 100, "C", SingleGram),
        (500_000, 500, "C", (SingleGram, WithinPass)),
        (1_000_000, 1000, "C", WithinPass),
        (500_000, 500, "F", SingleGram),
    ],
)
def test_the_headline_kernel_problems_take_the_quick_routes(m, n, order, expected):
    assert issubclass(first_route(Taller(kernel_rows(n), m, order)), expected)


def test_the_ill_conditioned_headline_problem_is_corrected_within_a_pass():
    assert first_route(Taller(random_problem(3000, 500, cond=1e10).A, 500_000)) is WithinPass


def test_repeated_columns_are_corrected_within_a_pass(rng):
    rows = rng.standard_normal((3000, 300))
    rows[:, ::10] = rows[:, 1::10]
    assert first_route(Taller(rows, 200_000)) is WithinPass


@pytest.mark.parametrize("width", [0.05, 1.0])
def test_a_singular_kernel_is_sketched(rng, width):
    points = rng.standard_normal((3000, 1))
    rows = np.exp(-(((points - points[:300].T) / width) ** 2))
    assert issubclass(first_route(Taller(rows, 200_000)), Sketched)


def test_the_route_follows_the_shape(rng):
    def route(m, n, dtype=float, **options):
        return first_route(Taller(rng.standard_normal((min(m, 3 * n + 3000), n)).astype(dtype), m), **options)

    assert route(50, 3) is route(1000, 1000) is Householder
    assert route(10_000, 10) is Gram
    assert route(200_000, 768, "f4", k=1000, u=U32) is Gram
    assert first_route(Taller(np.ones((1, 5000)), 20_000)) is SingleGram


def test_a_caller_who_limits_the_iterations_gets_a_sure_route():
    A = Taller(kernel_rows(1000), 1_000_000)
    assert first_route(A, thrifty=True) is Sketched


def test_a_wide_well_conditioned_sparse_matrix_is_not_factored():
    assert first_route(Operand.of(sparse_problem(30_000, 1500, nnz=5).A).matrix) is ColumnScaled
    assert first_route(Operand.of(scipy.sparse.random_array((30_000, 20), density=0.1, rng=0)).matrix) is Gram


SAMPLE = SignPattern(seed=0, size=2000, nnz=1)
ONE_OF_EACH = [Householder(), Gram(), SingleGram(), Sketched(SAMPLE, True), WithinPass(SAMPLE, True), ColumnScaled(99)]


def test_every_route_in_the_table_is_followed_below():
    assert {type(route) for route in ONE_OF_EACH} == set(ROUTES)


@pytest.mark.parametrize("start", ONE_OF_EACH, ids=lambda route: type(route).__name__)
@pytest.mark.parametrize("shape", [(1_000_000, 100), (300_000, 1000), (3000, 100)], ids=str)
def test_every_chain_of_fall_backs_ends_at_a_qr_of_a(start, shape, rng):
    m, n = shape
    plan = plan_for(Taller(rng.standard_normal((3 * n + 2500, n)), m))

    def follow(route, before):
        assert route not in before
        assert len(before) < 12
        if isinstance(route, Householder):
            return
        for failure in (GramTooCoarse, UnluckySketch, NeedsExactFactor, NeedsFactor):
            follow(route.fall_back(failure(), plan), [*before, route])

    follow(start, [])


def test_a_sample_spares_a_gram_matrix_that_would_fail(monkeypatch):
    squared = []
    original = Dense.normal_equations
    monkeypatch.setattr(Dense, "normal_equations", lambda A, B: squared.append(A.shape[0]) or original(A, B))
    A, b, _, _ = random_problem(30_000, 100, cond=1e10)
    assert true_backward_error(A, b, solve(A, b).x) <= 10 * U
    assert max(squared) < 1000
    assert solve(*random_problem(30_000, 100, cond=1e3)[:2]).method == "gram"


@pytest.mark.parametrize("cond", np.geomspace(1e5, 1e9, 9))
def test_the_edge_of_the_gram_route(cond):
    A, b, _, _ = random_problem(5000, 40, cond=cond, residual_norm=1e-3)
    solution = solve(A, b)
    assert (solution.method == "gram") == (cond < 1e7) or 3e6 < cond < 2e7
    assert true_backward_error(A, b, solution.x) <= 10 * U


def test_ill_conditioning_that_a_sample_misses(rng):
    A, b = rng.standard_normal((30_000, 50)), rng.standard_normal(30_000)
    A[1] = 1e11
    solution = solve(A, b)
    assert solution.method != "gram"
    assert true_backward_error(A, b, solution.x) <= 10 * U


@pytest.mark.parametrize(("cond", "route"), [(1e3, "gram"), (1e10, "direct")])
def test_the_gram_method_falls_back_as_auto_does(cond, route):
    A, b, _, _ = random_problem(300, 20, cond=cond)
    for solution in (solve(A, b, method="gram"), factorize(A, sketch=SparseSign(100)).solve(b, method="gram")):
        assert (solution.method == "gram") == (route == "gram")
        assert true_backward_error(A, b, solution.x) <= 10 * U
    with pytest.raises(ValueError, match="method='gram' uses none"):
        solve(A, b, method="gram", sketch=SparseSign())
