"""The CPU's routines for a narrow matrix that meets no kernel: a QR by blocks, and an exact gradient."""

import numpy as np
import pytest
from designs import assert_fits, design
from reference import U, gaussian, relative_error

import sketchls
from sketchls._backends import CPU, CpuBackend
from sketchls._backends.cpu import exact, householder
from sketchls._backends.portable import Backend


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize(("m", "n", "k"), [(20_001, 1, 1), (20_001, 3, 0), (9001, 40, 3), (700, 100, 1), (900, 5, 200)])
def test_the_triangle_of_a_tall_matrix(m, n, k, dtype, rng):
    """One column is constant, and one repeats it."""
    A, B = gaussian(rng, (m, n), dtype), gaussian(rng, (m, k), dtype)
    A[:, 0] = A[:, -1] = 0.1
    both = householder.factor(A, B)
    R = both[:, :n]
    assert both.shape == (n, n + k)
    assert not np.tril(R, -1).any()
    extended = np.hstack([A, B]).astype(np.result_type(A, np.longdouble))
    assert relative_error(R.conj().T @ both, (extended[:, :n].conj().T @ extended).astype(dtype)) < 1e-13
    np.testing.assert_array_equal(householder.factor(A, B, threads=3), both)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, np.flipud, np.float32])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (1, 40), (5, 1), (5, 3), (40, 1), (40, 40)])
def test_the_exact_gradient_is_the_portable_one(n, k, layout, is_weighted, rng, monkeypatch):
    """The residual is so small that ordinary sums would miss by a thousand times what is allowed."""
    monkeypatch.setattr(exact, "_WORK_ENTRIES", 4000)
    m = 1501
    A, X = (
        layout(gaussian(rng, (m, n)) * np.geomspace(1e-20, 1e20, n)),
        gaussian(rng, (n, k)) / np.geomspace(1e-20, 1e20, n)[:, None],
    )
    s = 2.0 ** rng.integers(-2, 3, m) if is_weighted else None
    weighted = A.astype(float) if s is None else s[:, None] * A
    B = weighted @ X + 1e-6 * gaussian(rng, (m, k))
    high, low, squares = exact.gradient(CPU, A, s, X, B, threads=2)
    expected = Backend.exact_gradient(CPU, A, s, X, B)
    scale = U * np.linalg.norm(weighted, axis=0)[:, None] * np.linalg.norm(B, axis=0) / m**0.5
    assert np.all(abs(high + low - expected.high - expected.low) < (3 if is_weighted else 1e-3) * scale)
    np.testing.assert_allclose(squares, expected.squares, rtol=1e-8)


@pytest.mark.parametrize("size", [1e-275, 1e275])
def test_the_exact_gradient_at_extreme_sizes(size, rng):
    A, X, B = gaussian(rng, (300, 4)), gaussian(rng, (4, 1)), gaussian(rng, (300, 1))
    with CPU.context():
        high, low, _ = exact.gradient(CPU, A * size, None, X / size, B, threads=1)
    np.testing.assert_allclose((high + low) / size, A.T @ (B - A @ X), rtol=0, atol=1e-11)


def test_the_exact_gradient_where_a_column_is_subnormal(rng):
    A, X, B = gaussian(rng, (300, 3)) * [1, 1e-320, 0], gaussian(rng, (3, 1)), gaussian(rng, (300, 1))
    with CPU.context():
        high, low, _ = exact.gradient(CPU, A, None, X, B, threads=1)
        np.testing.assert_allclose(high + low, A.T @ (B - A @ X), rtol=0, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"intercept": True}, {"weights": np.linspace(1, 9, 70_000)}])
@pytest.mark.parametrize("name", ["powers", "bumps", "dummies"])
@pytest.mark.filterwarnings("ignore::sketchls.RankWarning")
def test_a_narrow_design_is_only_reflected(name, options, monkeypatch):
    monkeypatch.setattr(CpuBackend, "divide", None)
    A, b = design(name, 70_000, 9, noise=0.1)
    fit = sketchls.solve(A, b, method="direct", **options)
    assert_fits(A, b, fit.x, **{**options, "intercept": fit.intercept if "intercept" in options else None})
