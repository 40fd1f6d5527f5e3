"""When the least norm may cost the fit, and which x to take instead.

A direction that was dropped is only nearly null, and x has rounding of its own. If the columns are unequal, the least
norm in the caller's units can lie so far along such a direction that the fit is lost: for 25 powers of t up to 100,
x with scaled columns becomes 1e11 times as long. The *tilt* of a subspace is the most by which an x in it can be
longer, with scaled columns, than the shortest x that fits alike. It multiplies the noise.
"""

import math

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host
from sketchls._solver.factor.nullspace import NullSpace, orthonormalize
from sketchls._solver.factor.preconditioner import Preconditioner
from sketchls._solver.factor.reduction import Factor

STEEP = 10.0
"""Up to this tilt, the least norm costs no more than a cutoff that is this many times as high."""

_AT_NOISE = 2  # A singular value within this factor of the noise cannot be told from it.


def safer_basis(null: NullSpace, factor: Factor) -> Array:
    """Return an orthonormal basis of a subspace that is not steep.

    Dependences that are harmless in themselves, such as a repeated column, keep their least norm if they can.
    """
    basis = null.complement(factor.host_scale, factor.free, _weights_for_steep(null, factor.free)).basis(factor.backend)
    if tilt(basis, null, factor) <= STEEP:
        return basis
    return null.complement(factor.host_scale, 0, null.scale).basis(factor.backend)


def is_at_noise(M: Preconditioner) -> bool:
    """Return whether a direction that was kept has become noise. A tilt that does so may spoil the fit of any b."""
    return M.smallest <= _AT_NOISE * M.fidelity.noise * M.largest


def tilt(basis: Array, null: NullSpace, factor: Factor) -> float:
    """Return one over the sine of the least angle between the subspace and the null space, with scaled columns."""
    Q = factor.backend.to_host(basis)
    N = orthonormalize(CPU, null.vectors * (factor.host_scale / null.scale)[:, None])
    sine = float(CPU.singular_values(N - Q @ (CPU.adjoint(Q) @ N))[-1])
    return 1 / sine if sine else math.inf


def _weights_for_steep(null: NullSpace, free: int) -> Host:
    """Return weights for the norm of x. They are 1, but scale the columns that take part in a steep dependence."""
    N = abs(null.dependences())
    counts = N > 0
    counts[:free] = False
    sizes = np.where(counts, null.scale[:, None], np.inf)
    # An x of least norm is orthogonal to these normals, with scaled columns.
    normals = np.where(counts, N * (sizes.min(axis=0) / sizes) ** 2, 0)
    is_steep = CPU.norms(N) * CPU.norms(normals) > STEEP * np.sum(N * normals, axis=0)
    takes_part = counts[:, is_steep].any(axis=1)
    least = null.scale.min(where=takes_part, initial=np.inf)
    return np.where(takes_part, np.minimum(null.scale / least, np.finfo(null.scale.dtype).max), 1)
