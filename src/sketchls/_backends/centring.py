"""The normal equations from a Gram matrix in single precision, for a back end whose sums run in long chains.

The columns are first centred and scaled as a sample suggests, since their means are often most of κ.
"""

from collections.abc import Callable

import numpy as np

from sketchls._backends.algebra import Algebra
from sketchls._common import Array, Host, power_of_two

_SAMPLE_ROWS = 256  # A mean from this many rows is within a tenth of the spread of the true one.
_LEAST_SPREAD = 2.0**-40  # This share of its mean serves as the spread of a column that is constant in the sample.


def centred_normal_equations(
    backend: Algebra, single_gram: Callable[..., Array], A: Array, s: Array | None, B: Array
) -> tuple[Array, Array]:
    """Return AᴴA and AᴴB, by way of the back end's `single_gram`."""
    m, n = A.shape
    means, units = _centres_and_units(backend, A)
    b_units = power_of_two(np.sqrt(backend.to_host(backend.squares(B)) / m))
    ones = backend.zeros((m, 1), B.dtype) + (1 if s is None else s[:, None])
    beside = backend.xp.concat([ones, B * backend.from_host(1 / b_units)], axis=1)
    gram = single_gram(A, s, beside, 1 / units, -means / units)

    # That is the Gram matrix of [Z, ones, B]. Column j of A is unitsⱼ times that of Z, plus meansⱼ times the ones.
    means = backend.from_host(means)
    units = backend.from_host(units)
    products = units[:, None] * gram[:n, :] + backend.conj(means)[:, None] * gram[n, :]
    G = products[:, :n] * units + products[:, n : n + 1] * means
    H = products[:, n + 1 :] * backend.from_host(b_units)
    return G, H


def _centres_and_units(backend: Algebra, A: Array) -> tuple[Host, Host]:
    """Return the mean of each column in a sample, and a power of two near its largest distance from that mean."""
    xp = backend.xp
    step = max(1, A.shape[0] // _SAMPLE_ROWS)
    sample = backend.cast(A[::step, :], backend.working(A.dtype))
    centres = xp.sum(sample, axis=0) / sample.shape[0]
    means, spreads = backend.pair_to_host(centres, xp.max(xp.abs(sample - centres), axis=0))
    return means, power_of_two(spreads + _LEAST_SPREAD * abs(means))
