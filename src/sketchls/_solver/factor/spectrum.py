"""Cheap estimates of the extreme singular values of a triangular factor."""

import math
from functools import lru_cache

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, Host, acceptance

SAFETY = acceptance.SAFETY
MARGIN = 3.0
"""The factor within which a sketch, or a sample of rows, knows a singular value."""

_SMALL = 48  # Up to this order, computing every singular value is quicker than estimating two.
_STEPS = 3  # After s steps, the power method is typically within a factor of n^(1/4s): 2 for n = 4096.


def extremes(backend: Backend, R: Array) -> tuple[float, float]:
    """Return estimates of the largest and the smallest singular value of a square upper triangular R."""
    xp = backend.xp
    n = R.shape[0]
    if n <= _SMALL:
        values = backend.singular_values(R)
        return float(values[0]), float(values[-1])

    v = probes(backend, R, n, 1)
    for _ in range(_STEPS):
        w = _unit(backend, R @ v)
        v = backend.adjoint(backend.adjoint(w) @ R)  # Rᴴw as (wᴴR)ᴴ, since conjugating a complex R would copy it.
    least_pivot = xp.min(xp.abs(xp.linalg.diagonal(R)))
    largest, least_pivot = backend.fetch(backend.norms(v)[0], least_pivot).tolist()
    if least_pivot == 0:
        return largest, 0.0

    growth = float(backend.to_host(backend.safe_norms(_inverse_iteration(backend, R)))[0])
    if not math.isfinite(growth) or growth == 0:
        return largest, 0.0
    return largest, min(1 / growth, least_pivot)


def weakest_direction(backend: Backend, R: Array) -> Array:
    """Return a unit column that a nonsingular R shrinks nearly as much as any."""
    return _unit(backend, _inverse_iteration(backend, R))


def probes(backend: Backend, like: Array, n: int, k: int) -> Array:
    """Return an n×k matrix of generic entries, the same on every call."""
    return backend.cast(backend.from_host(_normal_numbers(n, k).copy()), like.dtype)


@lru_cache(maxsize=8)  # Making a generator takes as long as the rest of a small estimate.
def _normal_numbers(n: int, k: int) -> Host:
    return np.random.default_rng(n).standard_normal((n, k))


def _inverse_iteration(backend: Backend, R: Array) -> Array:
    """Return R⁻¹w for a unit column w that R⁻¹ stretches nearly as much as any."""
    v = probes(backend, R, R.shape[0], 1)
    for _ in range(_STEPS):
        w = _unit(backend, backend.solve_triangular(R, _unit(backend, v), adjoint=True))
        v = backend.solve_triangular(R, w)
    return v


def _unit(backend: Backend, v: Array) -> Array:
    return v / backend.nonzero(backend.norms(v))
