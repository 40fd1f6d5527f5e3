"""Stacks of problems, and the comparison of each member's fit with what `solve` gives for it alone."""

import warnings

import numpy as np

import sketchls


def draw(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def mixed_stack(rng, m=30, n=5, dtype=float):
    """Return nine members, among which are the usual kinds of low rank, and their b."""
    A = draw(rng, (9, m, n), dtype)
    A[1, :, 2] = 0
    A[2, :, 3] = A[2, :, 0]
    A[3, :, 0], A[3, :, 1] = 1, 2013
    A[4, :, 4] = 2 * A[4, :, 1]
    A[4, :, 3] = -A[4, :, 2] / 64
    A[5] = 0
    A[6] *= np.geomspace(1, 1e3, n)
    b = draw(rng, (9, m), dtype)
    b[7] = 0
    return A, b


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore", category=sketchls.RankWarning):
        return sketchls.solve(*args, **options)


def assert_as_alone(fits, place, A, b, *, roundings=2000, **options):
    """Check the fit at this place against that of the ordinary solver."""
    alone = quietly(A, b, **options)
    x = np.asarray(fits.x[place])
    assert x.dtype == alone.x.dtype
    u = np.finfo(x.dtype).eps / 2
    assert fits.rank[place] == alone.rank
    assert fits.converged[place]
    assert np.all(fits.backward_error[place] <= 32 * u)
    np.testing.assert_allclose(x, alone.x, rtol=0, atol=roundings * u * abs(alone.x).max(initial=0))
    size = np.linalg.norm(b.astype(complex)) * np.sqrt(np.max(options.get("weights", 1), initial=0))
    np.testing.assert_allclose(fits.residual_norm[place], alone.residual_norm, rtol=0, atol=roundings * u * size)
    if options.get("intercept"):
        terms = abs(np.nan_to_num(A)).max(initial=0) * abs(alone.x).max(initial=0) + abs(np.nan_to_num(b)).max(
            initial=0
        )
        np.testing.assert_allclose(fits.intercept[place], alone.intercept, rtol=0, atol=roundings * u * terms)
