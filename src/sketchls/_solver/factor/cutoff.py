"""NumPy's rule for the rank: drop the singular values of A, as given, up to `rcond` times the largest."""

import numpy as np
from scipy.linalg import block_diag

from sketchls._common import Array, Host, NeedsExactFactor
from sketchls._solver.factor.nullspace import orthonormalize
from sketchls._solver.factor.spectrum import MARGIN, SAFETY
from sketchls._solver.factor.triangle import Triangle


def is_clear_of_cutoff(rcond: float, largest: float, smallest: float, scale: Host) -> bool:
    """Return whether A's own singular values are all well above the cutoff, given estimates for unit columns."""
    return bool(smallest * scale.min() > SAFETY * MARGIN * rcond * largest * scale.max())


def basis_above_cutoff(triangle: Triangle, rcond: float, noise_free: Array | None) -> Array | None:
    """Return a basis of the directions that the rule keeps, given one of those that are not noise. None means all.

    Unknowns that do not count in the norm are always kept, and the rule applies to what they leave of the others.
    """
    backend = triangle.backend
    free = triangle.free
    if noise_free is None and is_clear_of_cutoff(rcond, triangle.largest, triangle.smallest, triangle.host_scale):
        return None

    as_given = triangle.R * (triangle.scale / float(triangle.host_scale.max()))
    as_given = as_given[free:, free:]
    values = backend.singular_values(as_given)
    cutoff = rcond * values[0]
    rank = int(np.count_nonzero(values > cutoff))

    width = triangle.order if noise_free is None else noise_free.shape[1]
    is_certain = rank == 0 or triangle.fidelity.is_exact or values[rank - 1] > MARGIN * cutoff
    if free + rank == width and is_certain:
        return noise_free
    if not triangle.fidelity.is_exact:
        raise NeedsExactFactor
    if free + rank == triangle.order:
        return noise_free if triangle.is_exactly_singular else None

    _, _, Vh = backend.xp.linalg.svd(as_given, full_matrices=False)
    V = backend.adjoint(Vh)[:, :rank]
    if free:
        V = backend.from_host(block_diag(np.eye(free), backend.to_host(V)))
    if not free + rank:
        return V
    return orthonormalize(backend, triangle.scale[:, None] * V)
