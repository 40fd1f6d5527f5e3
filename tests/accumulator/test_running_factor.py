"""The factor behind `Matrix.triangle`: R itself, the ranks that it shows, and how few rows are reflected."""

import numpy as np
import pytest
from accumulated import KINDS, mixed, rows_of
from reference import U, gaussian, relative_error
from threadpoolctl import threadpool_limits

import sketchls
from sketchls._backends import CPU, CpuBackend, division
from sketchls._backends.running import factor
from sketchls._matrices import PLAIN, Dense


@pytest.fixture(params=["blas", "kernels"])
def backend(request):
    if request.param == "kernels":
        request.getfixturevalue("kernels")
    return CpuBackend()


@pytest.fixture
def reflected(monkeypatch):
    """The heights of the batches that have gone to Householder."""
    heights = []
    reduce = factor.triangle_of_batch

    def counting(backend, batch, *others):
        heights.append(batch.height)
        return reduce(backend, batch, *others)

    monkeypatch.setattr(factor, "triangle_of_batch", counting)
    monkeypatch.setattr(CpuBackend, "block_elements", 2**15)
    return heights


def triangle(backend, A, B):
    with backend.context():
        return Dense(backend, A, PLAIN).triangle(B)


@pytest.mark.usefixtures("reflected")
@pytest.mark.parametrize("kind", KINDS)
def test_each_column_is_as_accurate_as_its_own_norm(rng, backend, kind):
    A = mixed(rng, rows_of(kind, rng, 20_000, 13), 1e9)
    units = 10.0 ** rng.integers(-200, 200, 13)
    R = triangle(backend, A * units, A[:, :1])[:, :13] / units
    assert np.array_equal(R, np.triu(R))
    expected = np.linalg.qr(A, mode="r")
    norms = np.linalg.norm(A, axis=0)
    assert abs((R.T @ R - expected.T @ expected) / np.outer(norms, norms)).max() < 40 * U
    np.testing.assert_allclose(*(np.linalg.svdvals(M / norms) for M in (R, expected)), rtol=1e-13, atol=20 * U)


def singular(kind, rng, m, n):
    points = rng.standard_normal((m, 1))
    A = rng.standard_normal((m, n))
    if kind == "wide kernels":
        return np.exp(-((points - points[:n].T) ** 2) / 2), None
    if kind == "narrow kernels":
        return np.exp(-(((points - points[:n].T) / 0.05) ** 2)), None
    if kind == "rank three":
        return A[:, :3] @ A[:3], 3
    if kind == "small integers":
        return rng.integers(3, size=(m, 4)) @ rng.integers(1, 9, size=(4, n)) * 1.0, 4
    if kind == "repeated columns":
        return np.tile(A[:, : n // 2], 2), n // 2
    if kind == "zero columns":
        return A * (np.arange(n) % 2), n // 2
    return np.column_stack([np.ones(m), np.eye(n - 1)[rng.integers(n - 1, size=m)]]), n - 1


@pytest.mark.parametrize(
    "kind",
    ["wide kernels", "narrow kernels", "rank three", "small integers", "repeated columns", "zero columns", "dummies"],
)
def test_a_low_rank_is_found_and_does_not_send_the_rows_to_householder(rng, backend, reflected, kind):
    A, rank = singular(kind, rng, 40_000, 30)
    R = triangle(backend, A, A[:, :1])[:, :30]
    assert sum(reflected) < len(A) / 4
    assert np.array_equal(R.any(axis=0), A.any(axis=0))
    if rank is not None:
        values = np.linalg.svdvals(R / CPU.nonzero(CPU.norms(R)))
        assert np.count_nonzero(values > 20 * U * values[0]) == rank


@pytest.mark.parametrize("kind", ["even", "heavy tails", "rare dummies", "shrinking"])
def test_few_rows_are_reflected(rng, backend, reflected, kind):
    A = mixed(rng, rows_of(kind, rng, 40_000, 30), 1e12)
    triangle(backend, A, A[:, :1])
    assert sum(reflected) < len(A) / 10


@pytest.mark.usefixtures("reflected")
@pytest.mark.parametrize("intercept", [False, True])
def test_the_direct_method_on_every_kind_of_matrix(rng, kind, intercept):
    A = rng.standard_normal((3000, 5)) + np.array([0, 0, 0, 1, 1e4])
    B = gaussian(rng, (len(A), 7), complex)
    options = {"weights": rng.random(len(A)), "intercept": intercept}
    fit = sketchls.solve(kind(A), B, method="direct", **options)
    assert relative_error(fit.x, sketchls.solve(A, B, method="spir", **options).x) < 1e-10


@pytest.mark.usefixtures("reflected")
def test_a_nan_among_the_divided_rows_is_named(rng):
    A = rng.random((9000, 4))
    A[8000, 2] = np.nan
    with pytest.raises(ValueError, match=r"A\[8000, 2\] is NaN"):
        sketchls.solve(A, np.ones(len(A)), method="direct")


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "gaps": lambda A: np.repeat(np.repeat(A, 2, axis=0), 3, axis=1)[::2, ::3],
    "backwards": lambda A: A[::-1].copy()[::-1],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("m", "n", "k"), [(1, 1, 1), (11, 3, 0), (25, 12, 2), (1300, 49, 1), (600, 410, 3)])
@pytest.mark.parametrize(
    ("types", "shifted"), [("dd", True), ("fd", True), ("dd", False), ("id", False), ("dD", True), ("FD", False)]
)
def test_the_tuned_pass_is_the_portable_one(rng, backend, layout, m, n, k, types, shifted):
    A = (9 + gaussian(rng, (m, n), complex if types[0] == "F" else float)).astype(types[0])
    heavy = [1, m - 2] if m > 1 else []
    A[heavy[:1]] = 10**6
    A[heavy[1:], -1] = 10**6 if types[0] == "i" else np.nan
    order = n + shifted
    R = np.triu(gaussian(rng, (order, order), types[1])) + 1000 * np.eye(order)
    divisor = division.Divisor(R, gaussian(rng, (order, k), types[1]), gaussian(rng, (order, 4), types[1]))
    scale = rng.random(m) + 0.5
    batch = division.Batch(LAYOUTS[layout](A), gaussian(rng, (m, k), types[1]), scale, scale[::-1])
    batch = batch.about(rng.random(n + k).astype(types[1]) if shifted else None)
    with backend.context():
        ours = backend.divide(batch, divisor)
        expected = division.divide(CPU, batch, divisor)
    assert ours.heavy.tolist() == expected.heavy.tolist() == heavy
    assert relative_error(ours.products, expected.products) < 1e-14
    np.testing.assert_allclose([ours.growth, *ours.misfit], [expected.growth, *expected.misfit], rtol=1e-13)


@pytest.mark.usefixtures("kernels")
def test_the_same_bits_on_any_number_of_threads(rng):
    A = rng.standard_normal((60_000, 30))
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads, user_api="blas"):
            results.append(sketchls.Accumulator().add(A[:, 1:], A[:, 0]).reduce())
    assert all(map(np.array_equal, *results))
