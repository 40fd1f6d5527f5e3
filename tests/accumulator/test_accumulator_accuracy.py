"""A backward error of at most 10u, whatever the rows, their order, the blocks and the merges."""

import numpy as np
import pytest
from accumulated import KINDS, accumulated, backward_error, mixed, parts, rows_of, target
from reference import U32, U, centred_fit, gaussian, nist, relative_error, true_backward_error

import sketchls
from sketchls._common import tree_reduce
from sketchls._fit.accumulation import buffer

pytestmark = pytest.mark.filterwarnings("ignore::sketchls.RankWarning")


@pytest.fixture(params=["blas", "kernels"])
def _either_pass(request, monkeypatch):
    monkeypatch.setattr(buffer, "_ENTRIES", 2**12)
    if request.param == "kernels":
        request.getfixturevalue("kernels")


@pytest.mark.usefixtures("_either_pass")
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("cond", [1, 1e6, 1e12, 1e15])
@pytest.mark.parametrize("kind", KINDS)
def test_any_rows(rng, kind, cond, intercept):
    A = rows_of(kind, rng, 12_000, 14)
    A = A if cond == 1 else mixed(rng, A, cond)
    for residual, height in [(1.0, 500), (1e-10, 5000)]:
        b = target(rng, A, residual)
        # Like `solve`, it would drop singular values of up to a hundred u as noise, and count them as error.
        fit = accumulated(A, b, height=height, intercept=intercept).solve(rcond=0.0 if cond > 1e13 else None)
        assert backward_error(A, b, fit, intercept=intercept) < 10 * U


@pytest.mark.parametrize(
    "merge", [sum, lambda totals: tree_reduce(lambda x, y: x + y, totals), lambda totals: sum(totals[::-1])]
)
@pytest.mark.parametrize(("kind", "height"), [("even", 3), ("rare dummies", 7), ("growing", 40), ("sorted groups", 9)])
def test_any_tree_of_merges(rng, kind, height, merge):
    A = mixed(rng, rows_of(kind, rng, 1500, 8), 1e8)
    b = target(rng, A)
    fit = merge([accumulated(*part, intercept=True) for part in parts(A, b, None, height)]).solve()
    assert backward_error(A, b, fit, intercept=True) < 10 * U
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ fit.x - fit.intercept), rel=1e-6)


@pytest.mark.parametrize("count", [2000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_long_chain_of_merges_does_not_drift(rng, count):
    """The same rows every time, so that roundings which were repeated would all lean one way."""
    A = rng.standard_normal((30, 3))
    one = accumulated(A, A[:, 0])
    R = sum([one] * count).reduce()[0].astype(np.longdouble)
    exact = count * (A.T.astype(np.longdouble) @ A)
    assert abs(R.T @ R - exact).max() < 20 * U * exact.max()


@pytest.mark.parametrize("height", [1, 2, 33])
def test_a_few_rows_at_a_time(rng, height):
    A = mixed(rng, rng.standard_normal((3000, 20)), 1e10)
    b = target(rng, A)
    assert backward_error(A, b, accumulated(A, b, height=height).solve()) < 10 * U


@pytest.mark.usefixtures("_either_pass")
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("order", ["random", "rising", "falling", "one heavy row", "zeros first"])
def test_very_unequal_weights(rng, order, intercept):
    A = mixed(rng, rng.standard_normal((12_000, 8)), 1e6) + 100 * intercept
    b = target(rng, A)
    weights = 10 ** rng.uniform(-30, 30, len(A))
    if order in ("rising", "falling"):
        weights = np.sort(weights)[:: 1 if order == "rising" else -1]
    elif order == "one heavy row":
        weights = np.where(np.arange(len(A)) == 10_500, 1e20, 1.0)
    elif order == "zeros first":
        weights = 1.0 * (np.arange(len(A)) > 9000)
    fit = accumulated(A, b, weights, height=700, intercept=intercept).solve()
    assert backward_error(A, b, fit, weights, intercept=intercept) < 10 * U


@pytest.mark.usefixtures("_either_pass")
@pytest.mark.parametrize("start", ["typical", "one stray row", "light stray rows", "drifting"])
@pytest.mark.parametrize("merged", [False, True])
def test_means_that_dwarf_the_spreads(rng, start, merged):
    spread = rng.standard_normal((20_000, 4))
    A = spread + np.array([1.7e9, -1e12, 0, 1e6])
    b = spread @ [1.0, 2.0, 3.0, 4.0] + rng.standard_normal(len(A)) + 1e10
    weights = np.ones(len(A))
    if start == "one stray row":
        A[0, 3] = 0
    elif start == "light stray rows":
        A[:9000] = b[:9000] = 0
        weights[:9000] = 1e-40
    elif start == "drifting":
        A[:, 0] += np.arange(len(A))
    blocks = [(A[:1], b[:1], weights[:1]), *parts(A[1:], b[1:], weights[1:], 1000)]
    total = sketchls.Accumulator(intercept=True)
    for block in blocks:
        total = total + accumulated(*block, intercept=True) if merged else total.add(*block)
    fit = total.solve()
    x, c = centred_fit(A, b, weights)
    assert backward_error(A, b, fit, weights, intercept=True) < 10 * U
    assert relative_error(fit.x, x) < 1e-12
    assert fit.intercept == pytest.approx(c, rel=1e-12)


@pytest.mark.usefixtures("_either_pass")
@pytest.mark.parametrize("b_size", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_entries_whose_squares_are_out_of_range(rng, size, b_size):
    A = rng.standard_normal((12_000, 3))
    b = target(rng, A)
    units = np.array([1, b_size, size * b_size**0.5])
    fit = accumulated(A * units, b * b_size, height=1000).solve()
    x = np.linalg.lstsq(A, b)[0]
    assert relative_error(fit.x * units / b_size, x) < 1e-14
    assert fit.residual_norm / b_size == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-14)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_single_rows_of_any_size(rng, size):
    A = rng.standard_normal((40, 3))
    fit = accumulated(A * size, A @ [1.0, 2.0, 3.0] * size, height=1).solve()
    assert relative_error(fit.x, [1, 2, 3]) < 1e-14


@pytest.mark.usefixtures("_either_pass")
@pytest.mark.parametrize("k", [2, 7, 300])
@pytest.mark.parametrize("dtype", [float, complex])
def test_many_targets(rng, dtype, k):
    A = mixed(rng, gaussian(rng, (10_000, 5), dtype), 1e9)
    B = gaussian(rng, (len(A), k), dtype) * np.geomspace(1e-20, 1e20, k)
    B[:9000, 1] = 0
    fit = accumulated(A, B, height=900).solve()
    assert all(true_backward_error(A, B[:, j], fit.x[:, j]) < 10 * U for j in (0, 1, k - 1))
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(B - A @ fit.x, axis=0), rtol=1e-8)


@pytest.mark.usefixtures("_either_pass")
def test_a_tiny_residual_is_not_lost_beside_b(rng):
    A = rng.standard_normal((20_000, 5))
    noise = 1e-11 * rng.standard_normal(len(A))
    fit = accumulated(A, A.sum(axis=1) + noise, height=1000).solve()
    assert fit.residual_norm == pytest.approx(np.linalg.norm(noise), rel=1e-3)


@pytest.mark.slow
def test_single_precision_does_not_drift_over_1e8_rows(rng):
    A = (rng.standard_normal((10**6, 3)) + np.array([0, 5, 100])).astype(np.float32)
    b = target(rng, A).astype(np.float32)
    total = sketchls.Accumulator()
    for _ in range(100):
        total.add(A, b)
    fit = total.solve()
    assert total.rows == 10**8
    assert fit.x.dtype == np.float32
    assert relative_error(fit.x, np.linalg.lstsq(A.astype(float), b.astype(float))[0]) < 2 * U32
    assert fit.residual_norm == pytest.approx(10 * np.linalg.norm(b - A @ fit.x.astype(float)), rel=1e-9)


@pytest.mark.slow
def test_columns_that_are_zero_for_the_first_million_rows(rng):
    A = mixed(rng, rng.standard_normal((1_010_000, 6)), 1e8)
    A[: 10**6, 1::2] = 0
    b = target(rng, A)
    assert backward_error(A, b, accumulated(A, b, height=10_000).solve()) < 10 * U


@pytest.mark.parametrize(("name", "digits"), [("Longley", 10), ("Filip", 6), ("Pontius", 11), ("Wampler4", 7)])
def test_nists_certified_values(data, name, digits):
    A, b, certified, _ = nist(data / "nist" / f"{name}.dat")
    np.testing.assert_allclose(accumulated(A, b, height=3).solve().x, certified, rtol=10.0**-digits)
