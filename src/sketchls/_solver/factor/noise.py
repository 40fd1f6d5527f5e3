"""Finding the directions in which a triangle has only rounding error."""

import math

import numpy as np

from sketchls._common import Array, Host, UnluckySketch
from sketchls._common.acceptance import DOUBT
from sketchls._matrices import Matrix
from sketchls._solver.factor.checks import image, is_null_in_A
from sketchls._solver.factor.nullspace import NullSpace
from sketchls._solver.factor.spectrum import MARGIN, SAFETY, extremes
from sketchls._solver.factor.triangle import Triangle

_FEW = 2  # A pass with this many vectors takes no longer than with one.


def noise_directions(triangle: Triangle) -> NullSpace | None:
    """Return the directions that are only noise, if there are any. Raise `UnluckySketch` if A disagrees."""
    backend = triangle.backend
    xp = backend.xp
    A = triangle.reduction.A
    noise = triangle.fidelity.noise * triangle.largest
    doubt = max(noise, DOUBT * backend.roundoff(backend.real) * triangle.largest)

    R = triangle.R
    scale = triangle.scale
    smallest = triangle.smallest
    if (errors := _column_errors(A)) is not None and errors.max() > noise:
        coarseness = _coarseness(triangle, errors / noise)
        R = R / coarseness
        scale = scale * coarseness
        _, smallest = extremes(backend, R)
    if smallest > SAFETY * doubt:
        return None

    _, values, Vh = xp.linalg.svd(R, full_matrices=False)
    V = backend.adjoint(Vh)
    host_values = backend.to_host(values)
    rank = int(np.count_nonzero(host_values > noise))
    sure = int(np.count_nonzero(host_values > doubt))
    if 0 < sure < rank:
        M = V[:, :sure] / values[:sure]
        rank = sure + _count_confirmed(triangle, scale, M, V[:, sure:rank], host_values[sure:rank])
    if rank == triangle.order:
        return None

    null = V[:, rank:]
    noise = max(noise, 2 * float(host_values[rank]))
    host_R = backend.to_host(R)
    if triangle.fidelity.is_sketched and triangle.fidelity.may_be_unlucky:
        vanished = np.count_nonzero(host_R, axis=0) == 0
        if not is_null_in_A(A, triangle.penalty, scale, null, vanished, noise):
            raise UnluckySketch
    uncertainty = noise * backend.norms((V[:, :rank] / values[:rank]).T)
    return NullSpace(
        R=host_R,
        scale=backend.to_host(scale),
        vectors=backend.to_host(null),
        noise=noise,
        uncertainty=backend.to_host(uncertainty),
        gap=float(host_values[rank - 1]),
    )


def _column_errors(A: Matrix) -> Host | None:
    """Return the noise of each coarse column, times the norm of as many unit columns of random errors."""
    noise = A.columns.noise
    if noise is None:
        return None
    rows = A.columns.reduced_from or A.shape[0]
    return noise * (1 + math.sqrt(np.count_nonzero(noise) / rows))


def _coarseness(triangle: Triangle, relative_noise: Host) -> Array:
    """Return the factors by which to shrink the columns that came in a coarse type, to give all the same noise."""
    backend = triangle.backend
    xp = backend.xp
    coarseness = backend.from_host(np.maximum(relative_noise, 1))
    if triangle.penalty is None:
        return coarseness
    # The penalty's share of a column has no such noise.
    share = backend.safe_norms(triangle.penalty.dense(triangle.R.dtype)) / triangle.scale
    return 1 + (coarseness - 1) * xp.sqrt(xp.abs(1 - share**2))


def _count_confirmed(triangle: Triangle, scale: Array, M: Array, doubtful: Array, values: Host) -> int:
    """Return how many of these singular values A itself has. The rest are the factor's own rounding."""
    # A kernel's singular values fall steadily, so many are in doubt. If the least is real, they all are.
    if len(values) > _FEW and _are_real(triangle, scale, M, doubtful[:, -1:], values[-1:])[0]:
        return len(values)
    confirmed = np.flatnonzero(_are_real(triangle, scale, M, doubtful, values))
    return int(confirmed[-1]) + 1 if confirmed.size else 0


def _are_real(triangle: Triangle, scale: Array, M: Array, doubtful: Array, values: Host) -> Host:
    """Return, for each singular value, whether A stretches its vector about as much. Two passes.

    The factor's rounding tilts the vectors, so each is first corrected along M, the well determined directions.
    """
    A = triangle.reduction.A
    scale = scale[:, None]
    G, _ = image(A, triangle.penalty, doubtful / scale)
    corrected = doubtful + M @ (triangle.backend.adjoint(M) @ (G / scale))
    _, lengths = image(A, triangle.penalty, corrected / scale)
    return lengths > values / MARGIN
