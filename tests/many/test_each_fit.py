"""Each fit of a stack is what `solve` gives for it alone, by the kernel and by its twin."""

import mpmath
import numpy as np
import pytest
from designs import DESIGNS, assert_fits, design
from many_cases import assert_as_alone, draw, mixed_stack, quietly

import sketchls

pytestmark = pytest.mark.usefixtures("way")

U = 2.0**-53
SECOND_DIFFERENCES = np.diff(np.eye(5), 2, axis=0)
OPTIONS = {
    "plain": {},
    "intercept": {"intercept": True},
    "ridge": {"ridge": 0.3},
    "tiny ridge": {"ridge": 1e-20},
    "huge ridge": {"ridge": 1e24},
    "ridge and intercept": {"ridge": 2.0, "intercept": True},
    "ridge for each column": {"ridge": np.array([0.0, 1.0, 2.0, 3.0, 4.0])},
    "ridge matrix": {"ridge": SECOND_DIFFERENCES.T @ SECOND_DIFFERENCES + np.eye(5)},
    "singular ridge matrix": {"ridge": SECOND_DIFFERENCES.T @ SECOND_DIFFERENCES},
    "small rcond": {"rcond": 1e-5},
    "large rcond": {"rcond": 0.05},
    "rcond and intercept": {"rcond": 0.05, "intercept": True},
    "rcond and ridge": {"rcond": 0.05, "ridge": 0.1},
}


@pytest.mark.filterwarnings("ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("name", OPTIONS)
def test_members_of_every_rank(rng, name, dtype):
    A, b = mixed_stack(rng, dtype=dtype)
    fits = quietly(A, b, **OPTIONS[name])
    for p in range(len(A)):
        assert_as_alone(fits, p, A[p], b[p], roundings=2e4 if dtype != "f4" else 100, **OPTIONS[name])


@pytest.mark.parametrize("name", ["plain", "intercept", "ridge", "tiny ridge", "ridge matrix", "large rcond"])
@pytest.mark.parametrize("m", [1, 3, 5])
def test_wide_and_square_members(rng, name, m):
    A, b = mixed_stack(rng, m=m)
    fits = quietly(A, b, **OPTIONS[name])
    for p in range(len(A)):
        assert_as_alone(fits, p, A[p], b[p], roundings=1e5, **OPTIONS[name])


@pytest.mark.parametrize("name", ["plain", "ridge and intercept"])
def test_weights_and_several_targets(rng, name):
    A, _ = mixed_stack(rng, m=150)
    B = draw(rng, (9, 150, 3))
    weights = rng.uniform(0, 5, (9, 150)) * (rng.random((9, 150)) > 0.3)
    weights[8] = 0
    fits = quietly(A, B, weights=weights, **OPTIONS[name])
    for p in range(len(A)):
        assert_as_alone(fits, p, A[p], B[p], weights=weights[p], roundings=2e4, **OPTIONS[name])
    assert not fits.x[8].any()


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "c8"])
def test_the_usual_low_ranks_are_batched(rng, way, taken, dtype):
    quietly(*mixed_stack(rng, dtype=dtype))
    quietly(*mixed_stack(rng, dtype=dtype), intercept=True)
    assert taken == ({"careful": 18} if way == "careful" else {})


@pytest.mark.parametrize("types", [("c16", "c16"), ("c8", "f4"), ("i2", "c16"), ("f8", "f8")])
def test_complex_groups_with_a_complex_ridge(rng, way, taken, types):
    A, B = (
        (9 * draw(rng, (300, 3), "c16" if "c" in types[0] else "f8") + 5).astype(types[0]),
        draw(rng, (300, 2), types[1]),
    )
    labels, weights = rng.integers(3, size=300), rng.random(300)
    options = {"ridge": np.array([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]]), "intercept": True}
    fits = sketchls.solve(A, B, by=labels, weights=weights, **options)
    assert taken == ({"careful": 3} if way == "careful" else {})
    for p in range(3):
        rows = labels == p
        assert_as_alone(fits, p, A[rows], B[rows], weights=weights[rows], roundings=100, **options)


def test_the_least_norm_is_lapacks(rng):
    A, b = mixed_stack(rng)
    fits = quietly(A, b)
    for p in range(len(A)):
        x, _, rank, _ = np.linalg.lstsq(A[p], b[p])
        assert fits.rank[p] == rank
        np.testing.assert_allclose(fits.x[p], x, rtol=0, atol=1e-11 * abs(x).max())


def test_the_least_norm_among_columns_in_very_unequal_units(rng, taken):
    t = rng.standard_normal((4, 40))
    A = np.stack([np.ones_like(t), np.full_like(t, 1.7e9), t, 1e-9 * t], axis=2)
    fits = quietly(A, 3 + 2 * t)
    expected = [3 / (1 + 1.7e9**2), 3 * 1.7e9 / (1 + 1.7e9**2), 2, 2e-9]
    np.testing.assert_allclose(fits.x, np.tile(expected, (4, 1)), rtol=1e-13)
    assert taken["alone"] <= 3  # Some are asked whether the faint column deserves a warning.


@pytest.mark.filterwarnings("ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("name", DESIGNS)
def test_ordered_designs_in_raw_units(name, dtype):
    for m, n in (200, 6), (300, 20), (8, 12):
        cases = [(100, 0), (1, 1e-3), (1000, 1)]
        problems = [design(name, m, n, span=span, noise=noise, dtype=dtype) for span, noise in cases]
        A, b = map(np.stack, zip(*problems, strict=True))
        for intercept in False, True:
            fits = quietly(A, b, intercept=intercept)
            assert fits.converged.all()
            for p in range(len(A)):
                assert_fits(A[p], b[p], fits.x[p], intercept=fits.intercept[p] if intercept else None)


def exact_solution(A, b):
    with mpmath.workdps(60):
        A, b = mpmath.matrix(A.tolist()), mpmath.matrix(b.tolist())
        return np.array(mpmath.lu_solve(A.T * A, A.T * b).tolist(), float)[:, 0]


def true_backward_error(A, b, x):
    """The estimate of Karlson and Waldén, from A's own SVD and a residual in extended precision."""
    lengths = np.linalg.norm(A, axis=0)
    r = b - A.astype(np.longdouble) @ x
    _, values, Vh = np.linalg.svd(A / lengths, full_matrices=False)
    size = np.hypot(np.linalg.norm(b), np.sqrt(len(x)) * np.linalg.norm(lengths * x))
    shift = np.sqrt(len(x)) * np.linalg.norm(r) / size
    return np.linalg.norm(Vh @ (r @ A / lengths) / np.hypot(values, shift)) / size


def test_uncentred_polynomials_are_as_accurate_as_by_qr_and_say_how_accurate(rng, way, taken):
    t = np.sort(rng.uniform(2000, 2020, (24, 40)))
    A = t[:, :, None] ** np.arange(4)
    b = np.sin(t / 7) + np.geomspace(1e-9, 1, 24)[:, None] * rng.standard_normal(t.shape)
    fits = sketchls.solve(A, b)
    assert taken == ({"careful": 24} if way == "careful" else {})

    exact = np.array([exact_solution(*problem) for problem in zip(A, b, strict=True)])
    Q, R = np.linalg.qr(A)
    by_qr = np.linalg.solve(R, Q.mT @ b[:, :, None])[:, :, 0]
    ours, theirs = (np.linalg.norm(x - exact, axis=1) / np.linalg.norm(exact, axis=1) for x in (fits.x, by_qr))
    assert np.exp(np.mean(np.log(ours / theirs))) < 2
    assert np.all(ours < fits.forward_error)
    assert np.median(fits.forward_error / theirs) < 100
    for p in range(len(A)):
        assert true_backward_error(A[p], b[p], fits.x[p]) < 3 * max(fits.backward_error[p], U)
    np.testing.assert_allclose(fits.cond, np.linalg.cond(A / np.linalg.norm(A, axis=1, keepdims=True)), rtol=0.5)


def test_the_certificate_is_of_the_rounded_x(rng):
    A, b = draw(rng, (20, 30, 4), "f4"), draw(rng, (20, 30), "f4")
    fits = sketchls.solve(A, b)
    true = [true_backward_error(*(each[p].astype(float) for each in (A, b, fits.x))) for p in range(20)]
    assert np.all((fits.backward_error > np.array(true) * 0.99) & (fits.backward_error < 2.0**-23))


@pytest.mark.filterwarnings("ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize("intercept", [False, True])
def test_extreme_scales(rng, intercept):
    A, b, w = draw(rng, (20, 3)), draw(rng, 20), rng.uniform(1, 2, 20)
    powers = [(0, 0, 0), (900, 900, 0), (-900, -900, 0), (-600, 300, 0), (0, 0, 1000), (0, 0, -1000), (-560, 0, -900)]
    of_A, of_b, of_w = np.ldexp(1.0, np.transpose(powers))[:, :, None]
    units = np.ones((len(powers), 1, 3))
    units[0] = [2.0**-700, 1, 2.0**700]
    fits = sketchls.solve(of_A[:, :, None] * units * A, of_b * b, weights=of_w * w, intercept=intercept)
    plain = sketchls.solve(A, b, weights=w, intercept=intercept)
    np.testing.assert_allclose(fits.x * of_A * units[:, 0] / of_b, np.tile(plain.x, (len(powers), 1)), rtol=1e-12)
    np.testing.assert_allclose(fits.residual_norm / (of_b * np.sqrt(of_w))[:, 0], plain.residual_norm, rtol=1e-12)
    assert np.all(fits.forward_error < 1e-12)


def test_a_solution_that_overflows_is_refused_by_its_index(rng):
    A, b = draw(rng, (3, 10, 2)), draw(rng, (3, 10))
    A[1] *= 1e-200
    b[1] *= 1e200
    with pytest.raises(ValueError, match=r"In fit 1: .*too large"):
        sketchls.solve(A, b)


def test_a_large_mean_costs_no_digits(rng):
    t = np.arange(50.0)
    A = np.tile(1.7e9 + t[:, None], (6, 1, 1))
    slopes = rng.integers(1, 9, 6)
    fits = sketchls.solve(A, 2.0**40 + slopes[:, None] * t, intercept=True)
    np.testing.assert_allclose(fits.x[:, 0], slopes, rtol=1e-15)


@pytest.mark.parametrize("weight", [1e12, 1e24, 1e40])
def test_a_pinned_row_spoils_nothing(rng, weight):
    A, b = draw(rng, (3, 60, 4)), draw(rng, (3, 60))
    weights = np.ones(60)
    weights[37] = weight
    fits = sketchls.solve(A, b, weights=weights)
    roots = np.sqrt(weights)
    for p in range(3):
        with mpmath.workdps(100):
            M, c = mpmath.diag(roots.tolist()) * mpmath.matrix(A[p].tolist()), mpmath.matrix(b[p].tolist())
            exact = mpmath.lu_solve(M.T * M, M.T * mpmath.diag(roots.tolist()) * c)
        np.testing.assert_allclose(fits.x[p], np.array(exact.tolist(), float)[:, 0], rtol=0, atol=1e-9)


def test_heavy_rows_are_told_from_smooth_columns(rng, taken):
    A, b = draw(rng, (4, 60, 12)), draw(rng, (4, 60))
    A[0] = np.vander(np.linspace(0, 1, 60), 12)
    assert sketchls.solve(A, b).cond[0] > 1e7
    assert taken["alone"] == 0
    A[1, 37] = 1e12 * (np.arange(12) < 2)  # x₀ + x₁ is pinned.
    A[2] *= np.geomspace(1, 1e60, 60)[:, None]
    b[3, 5] = A[3, 5, 0] = 1e12  # This hides the other entries of x.
    sketchls.solve(A, b)
    assert taken["alone"] == 3


def test_no_member_touches_another(rng):
    A, b = draw(rng, (9, 30, 5)), draw(rng, (9, 30))
    beside_good = sketchls.solve(A, b)
    bad, _ = mixed_stack(rng)
    bad[8] *= 1e250
    for p in range(9):
        others = bad.copy()
        others[p] = A[p]
        beside_bad = quietly(others, b)
        for field in "x", "residual_norm", "backward_error", "forward_error", "cond":
            np.testing.assert_array_equal(getattr(beside_bad, field)[p], getattr(beside_good, field)[p])
