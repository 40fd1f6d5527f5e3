"""Many fits on a GPU, beside those of the careful way on the host."""

import sys
import warnings
from collections import Counter

import numpy as np
import pytest
from cuda_passes import mutated
from designs import assert_fits, design
from many_cases import draw, mixed_stack, quietly

from sketchls._fit.many import dispatch, gather


@pytest.fixture
def declined(monkeypatch):
    """The numbers of members that are brought to the host."""
    counts = []
    downloaded = gather.downloaded
    monkeypatch.setattr(gather, "downloaded", lambda *args: counts.append(len(args[2])) or downloaded(*args))
    return counts


def assert_as_on_host(cupy, A, b, roundings=2000, **options):
    expected = quietly(A, b, **options)
    moved = {name: cupy.asarray(x) if name in ("weights", "by") else x for name, x in options.items()}
    fits = quietly(cupy.asarray(A), cupy.asarray(b), **moved)
    x = fits.x.get()
    u = np.finfo(x.dtype).eps / 2
    assert x.dtype == expected.x.dtype
    np.testing.assert_allclose(x, expected.x, rtol=0, atol=roundings * u * abs(expected.x).max())
    np.testing.assert_array_equal(fits.rank.get(), expected.rank)
    np.testing.assert_allclose(fits.residual_norm.get(), expected.residual_norm, rtol=roundings * u, atol=roundings * u)
    assert fits.converged.get().all()
    assert fits.backward_error.get().max() == fits.history[0] <= 32 * u
    is_full = expected.rank == A.shape[-1]  # At a low rank, the kernel's way to the least norm has its own rounding.
    for name in "cond", "forward_error":
        found, wanted = getattr(fits, name).get(), getattr(expected, name)
        assert np.all(wanted <= 3 * found), name
        assert np.all(found[is_full] <= 3 * wanted[is_full]), name
    if options.get("intercept"):
        np.testing.assert_allclose(fits.intercept.get(), expected.intercept, rtol=roundings * u, atol=roundings * u)


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
def test_the_kernel_takes_every_usual_rank(rng, cupy, dtype, declined):
    A, b = mixed_stack(rng, m=70, dtype=dtype)
    for options in {}, {"intercept": True}:
        assert_as_on_host(cupy, A, b, roundings=200, **options)
    assert_as_on_host(cupy, A[:3, :3], b[:3, :3])
    assert not declined


@pytest.mark.parametrize(
    "options",
    [{"ridge": 0.3, "intercept": True}, {"ridge": 1e-20}, {"ridge": np.eye(5) + 1}, {"rcond": 1e-9}, {"rcond": 0.05}],
)
def test_ridges_and_cutoffs(rng, cupy, options):
    assert_as_on_host(cupy, *mixed_stack(rng), **options)


def test_broadcast_axes_and_several_targets(rng, cupy, declined):
    A, B = draw(rng, (2, 1, 40, 3)), draw(rng, (3, 40, 4))
    assert_as_on_host(cupy, A, B, weights=rng.random((3, 40)), intercept=True)
    assert not declined


@pytest.mark.parametrize("n", [1, 33, 48])
def test_more_columns_than_lanes_or_than_shared_memory_holds(rng, cupy, n, declined):
    assert_as_on_host(cupy, draw(rng, (3, 75, n)), draw(rng, (3, 75)), ridge=0.1)
    assert not declined


def test_gaps_in_an_image_of_whole_numbers(rng, cupy, declined):
    A, B = draw(rng, (40, 2)), rng.integers(0, 60_000, (40, 37)).astype("u2")
    is_seen = rng.random(B.shape) > 0.3
    is_seen[:, 5] = is_seen[1:, 6] = is_seen[8] = False
    A[8] = np.nan
    assert_as_on_host(cupy, A, B, weights=is_seen, intercept=True)
    assert not declined


def test_groups_of_which_some_need_the_host_or_the_ordinary_solver(rng, cupy, declined, monkeypatch):
    monkeypatch.setattr(dispatch, "_LARGE", 2**17)
    labels = rng.permutation(np.repeat(np.arange(7), [1, 4, 31, 33, 100, 50, 2000]))
    A, b = draw(rng, (len(labels), 5)), draw(rng, len(labels))
    A[labels == 2] *= 1e200
    assert_as_on_host(cupy, A, b, by=labels, weights=rng.random(len(b)))
    assert declined == [1]


@pytest.mark.filterwarnings("ignore::sketchls.NoiseWarning")
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_ordered_designs_in_raw_units(cupy, dtype):
    names = "bumps", "kernels", "splines", "hinges", "powers", "decays", "lags", "dummies", "collocation"
    A, b = map(np.stack, zip(*(design(name, 150, 7, noise=1e-3, dtype=dtype) for name in names), strict=True))
    x = quietly(cupy.asarray(A), cupy.asarray(b)).x.get()
    for p in range(len(A)):
        assert_fits(A[p], b[p], x[p])


def test_heavy_rows_are_declined_and_smooth_columns_are_not(rng, cupy, declined):
    A, b = draw(rng, (4, 60, 10)), draw(rng, (4, 60))
    A[0] = np.linspace(0, 1, 60)[:, None] ** np.arange(10.0) ** 1.2
    A[1, 37] *= 1e12
    A[2, 37] = 1e12 * (np.arange(10) < 2)
    fits = quietly(cupy.asarray(A), cupy.asarray(b))
    assert sum(declined) == 2
    np.testing.assert_allclose(fits.x.get(), quietly(A, b).x, rtol=1e-7)


def test_subnormal_floats_are_not_taken_for_zeros(rng, cupy):
    A, b = (draw(rng, shape, "f4") * np.float32(2.0**-135) for shape in [(3, 20, 5), (3, 20)])
    assert_as_on_host(cupy, A, b, roundings=20)


def test_a_nan_is_named(rng, cupy):
    A, b = draw(rng, (9, 20, 5)), draw(rng, (9, 20))
    A[6, 3, 1] = np.nan
    with pytest.raises(ValueError, match=r"A\[6, 3, 1\] is NaN"):
        quietly(cupy.asarray(A), cupy.asarray(b))


def test_a_flawed_kernel_is_not_used(rng, stand_in, declined):
    fault = "members.cu", "roots()[i] * centred", "square(roots()[i]) * centred"
    with mutated(*fault, proofs=True), pytest.warns(RuntimeWarning, match="members.cu"):
        assert_as_on_host(stand_in, *mixed_stack(rng))
    assert sum(declined) == 9


def calls_so_far(cupy, request):
    if request.node.callspec.params["cupy"] == "stand_in":
        gpu = request.getfixturevalue("gpu")
        return len(gpu.launches) + len(gpu.operations) + gpu.synchronisations
    driver = sys.modules.get("hostgpu") or pytest.skip("needs a GPU that is simulated, and so counts")
    kinds = Counter()
    for (kind, _), number in driver.counts.items():
        kinds[kind] += number
    return sum(kinds[kind] for kind in ("launch", "library", "on_device", "wait"))


@pytest.mark.parametrize("form", ["stack", "targets", "groups"])
def test_launches_and_waits_do_not_grow_with_the_fits(rng, cupy, request, form):
    def calls(repeats):
        A, b = mixed_stack(rng, m=12)
        b[8] *= 1e200  # The kernel declines this member.
        A, b = np.tile(A, (repeats, 1, 1)), np.tile(b, (repeats, 1))
        arrays, options = {
            "stack": ((A, b), {}),
            "targets": ((A[2], b.T), {"weights": cupy.asarray(rng.random(b.T.shape))}),
            "groups": ((A.reshape(-1, 5), b.ravel()), {"by": cupy.asarray(np.arange(b.size) // 12)}),
        }[form]
        arrays = list(map(cupy.asarray, arrays))
        before = calls_so_far(cupy, request)
        with warnings.catch_warnings(action="ignore"):
            quietly(*arrays, **options, intercept=True)
        return calls_so_far(cupy, request) - before

    calls(2)  # The kernel proves itself.
    assert calls(2) == calls(20) < 100
