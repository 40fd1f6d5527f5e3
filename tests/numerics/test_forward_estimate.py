"""`Solution.forward_error`, against the true error in problems that were rounded from extended precision."""

import dataclasses
import itertools
from functools import cache, partial

import numpy as np
import pytest
import rounded
import scipy.sparse
from designs import DESIGNS, design
from forced import force_route
from reference import METHODS, U
from scipy.sparse.linalg import LinearOperator

import sketchls
from sketchls._solver.routes import Gram, Householder

pytestmark = [rounded.needs_long_double, pytest.mark.filterwarnings("ignore::sketchls.RankWarning")]

both_ways = pytest.mark.parametrize("short_cut", [False, True], indirect=True)

TALL = (400, 6), (2500, 12)
WIDE = (6, 40), (18, 300)


@cache
def problems(maker, shapes=TALL, dtype=float):
    rng = np.random.default_rng(0)
    conds = [1, 30, 1e3] if dtype is np.float32 else [1, 1e3, 1e7]
    cases = itertools.product(shapes, conds, [0, 1e-6, 1e-2, 1])
    return [maker(rng, *shape, cond, residual, dtype) for shape, cond, residual in cases]


def by_solve(problem, form=np.asarray, **options):
    return sketchls.solve(form(problem.A), problem.b, **problem.options, **options)


def by_accumulator(problem):
    options = dict(problem.options)
    weights = options.pop("weights", None)
    total = sketchls.Accumulator(intercept=options.pop("intercept", False))
    for rows in np.array_split(np.arange(len(problem.b)), 5):
        total.add(problem.A[rows], problem.b[rows], None if weights is None else weights[rows])
    return total.solve(**options)


def ratios(solve, cases):
    """Return the estimate over the true error, for each problem."""
    solutions = map(solve, cases)
    return [fit.forward_error / problem.error(fit.x) for fit, problem in zip(solutions, cases, strict=True)]


def assert_is_on_the_high_side(estimates_over_errors):
    values = np.array(estimates_over_errors)
    summary = np.sort(values).round(2).tolist()
    assert np.mean(values < 1) <= 0.05, summary
    assert values.min() > 0.1, summary
    assert np.median(values) <= 30, summary


KINDS = [
    rounded.even,
    rounded.uneven_columns,
    rounded.uneven_rows,
    rounded.weighted,
    rounded.with_ridge,
    rounded.with_intercept,
    rounded.low_rank,
    rounded.repeated_column,
    rounded.sparse,
    rounded.heavy_rows,
]


@both_ways
@pytest.mark.parametrize("maker", KINDS)
def test_tall_problems(maker):
    assert_is_on_the_high_side(ratios(by_solve, problems(maker)) + ratios(by_solve, problems(maker, dtype=np.float32)))


@pytest.mark.parametrize("maker", [maker for maker in KINDS if maker is not rounded.heavy_rows])
def test_accumulated_problems(maker):
    cases = problems(maker) + problems(maker, dtype=np.float32)
    assert_is_on_the_high_side(ratios(by_accumulator, cases))


@both_ways
@pytest.mark.parametrize("maker", [*KINDS[:3], *KINDS[4:7], partial(rounded.heavy_rows, orders=12)])
def test_wide_problems(maker):
    assert_is_on_the_high_side(ratios(by_solve, problems(maker, WIDE)))


@pytest.mark.parametrize("shapes", [TALL, WIDE])
def test_complex_problems(shapes):
    assert_is_on_the_high_side(ratios(by_solve, problems(rounded.even, shapes, complex)))


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    assert_is_on_the_high_side(ratios(partial(by_solve, method=method), problems(rounded.uneven_columns)))


@pytest.mark.parametrize("route", [Householder(), Gram()], ids=str)
def test_routes_that_small_problems_would_not_take(monkeypatch, route):
    force_route(monkeypatch, route)
    assert_is_on_the_high_side(ratios(by_solve, problems(rounded.even)))


@pytest.mark.filterwarnings("ignore::sketchls.ConvergenceWarning")
@pytest.mark.parametrize("stop", [{"tol": 1e-6}, {"max_iter": 0}, {"max_iter": 3}], ids=str)
@pytest.mark.parametrize("shapes", [TALL, WIDE])
def test_an_early_stop(shapes, stop):
    assert_is_on_the_high_side(ratios(partial(by_solve, method="spir", **stop), problems(rounded.even, shapes)))


def test_a_sparse_matrix():
    assert_is_on_the_high_side(ratios(partial(by_solve, form=scipy.sparse.csr_array), problems(rounded.sparse)))


def test_a_sparse_matrix_with_no_factor(rng):
    n = 3000
    A = scipy.sparse.vstack([scipy.sparse.diags_array(rng.uniform(0.5, 2, n)) for _ in range(3)], format="csr")
    A += scipy.sparse.eye_array(3 * n, n, k=1) * 0.3
    unrounded = scipy.sparse.csr_array((rounded.unrounded(A.data, rng), A.indices, A.indptr))
    x = rounded.unrounded(rng.standard_normal(n), rng)
    for tol in None, 1e-8:
        solution = sketchls.solve(A, (unrounded @ x).astype(float), tol=tol)
        assert solution.sketch_size == 0
        assert 1 < solution.forward_error / (np.linalg.norm(solution.x - x) / np.linalg.norm(x)) < 30


def test_every_library(library):
    def solve(problem):
        solution = sketchls.solve(library.put(problem.A), library.put(problem.b), **problem.options)
        return dataclasses.replace(solution, x=library.get(solution.x))

    cases = problems(rounded.with_ridge)[::6] + problems(rounded.with_intercept, WIDE)[::12]
    assert min(ratios(solve, cases)) > 1


@both_ways
@pytest.mark.parametrize("way", [by_solve, by_accumulator])
def test_design_matrices(rng, way):
    cases = []
    for name, noise, span in itertools.product(sorted(DESIGNS.keys() - {"dummies"}), [0, 1e-3, 1], [1, 100]):
        A, b = design(name, 700, 10, noise=noise, span=span)
        cases.append(rounded.Rounded.of(rounded.unrounded(A, rng), rounded.unrounded(b, rng)))
    assert_is_on_the_high_side(ratios(way, cases))


@pytest.mark.parametrize("shapes", [TALL, WIDE])
def test_each_target_has_its_own(shapes):
    problem = problems(rounded.even, shapes)[7]
    targets = [problem.b, problem.A @ np.ones(problem.A.shape[1]), 0 * problem.b, 1e200 * problem.b]
    together = sketchls.solve(problem.A, np.column_stack(targets), method="spir")
    alone = [sketchls.solve(problem.A, b, method="spir").forward_error for b in targets]
    assert together.forward_error.shape == together.backward_error.shape
    np.testing.assert_allclose(together.forward_error, alone, rtol=0.7)
    assert alone[2] == 0


@pytest.mark.parametrize("coarse", ["A", "b"])
def test_the_coarser_type_counts(coarse):
    cases = [dataclasses.replace(p, **{coarse: np.float32(getattr(p, coarse))}) for p in problems(rounded.even)[:8]]
    assert_is_on_the_high_side(ratios(by_solve, cases))


@pytest.mark.parametrize("size", [1e-250, 1e250])
@pytest.mark.parametrize("shapes", [TALL, WIDE])
def test_it_does_not_depend_on_the_units_of_the_whole(shapes, size):
    problem = problems(rounded.low_rank, shapes)[6]
    expected = by_solve(problem, method="direct").forward_error
    assert sketchls.solve(size * problem.A, problem.b, method="direct").forward_error == pytest.approx(expected, 0.7)


def test_it_takes_no_product(monkeypatch):
    problem = problems(rounded.even)[-1]
    products = []

    def counted(matrix):
        return lambda x: products.append(x) or matrix @ x

    operator = LinearOperator(problem.A.shape, counted(problem.A), counted(problem.A.T), dtype=float)
    assert sketchls.solve(operator, problem.b).forward_error > U
    with_estimate = len(products)
    monkeypatch.setattr("sketchls._fit.report.forward_error", lambda fit, rhs: fit.misfit)
    sketchls.solve(operator, problem.b)
    assert len(products) == 2 * with_estimate


@both_ways
def test_an_x_with_no_correct_digit_says_so_without_a_warning(rng):
    problem = rounded.even(rng, 2000, 10, 1e12, 1)
    solution = by_solve(problem)
    assert solution.converged
    assert solution.backward_error < 10 * U
    assert solution.forward_error > problem.error(solution.x) > 0.5
    assert f"forward_error={solution.forward_error:.1e} (NO DIGIT IS SURE)" in repr(solution)
    assert f">{solution.forward_error:.1e} (NO DIGIT IS SURE)</strong>" in solution._repr_html_()


@pytest.mark.parametrize(
    ("error", "shown"),
    [
        (3e-12, "3.0e-12 (11 digits)"),
        (0.05, "5.0e-02 (1 digit)"),
        (0.2, "2.0e-01 (NO DIGIT IS SURE)"),
        (0.0, "0.0e+00 (15 digits)"),
        (np.array([1e-15, 2e-9]), "<1.0e-15 to 2.0e-09> (at least 8 digits)"),
        (np.array([[1e-15, np.inf], [0.3, 0.01]]), "<1.0e-15 to inf> (NO DIGIT IS SURE in 2 of 4)"),
    ],
)
def test_how_it_is_printed(error, shown):
    solution = dataclasses.replace(sketchls.solve([[1.0], [2.0]], [1.0, 2.0]), forward_error=error)
    assert f"forward_error={shown}, " in repr(solution)
    assert ("<strong" in solution._repr_html_()) == ("NO DIGIT" in shown)
    assert "forward_error" not in repr(dataclasses.replace(solution, forward_error=None))


def test_heavy_rows_in_every_kind_of_matrix(kind):
    for problem in problems(partial(rounded.heavy_rows, orders=14), TALL[:1])[:4]:
        solution = by_solve(problem, form=kind)
        assert problem.error(solution.x) < solution.forward_error < 1e-13
