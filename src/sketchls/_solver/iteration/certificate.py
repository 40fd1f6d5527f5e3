"""The backward error, by the Karlson–Waldén estimate with the factor R standing in for A.

For A with unit columns, r = b − Ax, θ = ‖A‖_F/‖b‖ and w = θ/√(1 + θ²‖x‖²), the least relative change to A and
b that makes x an exact solution is within a small factor of

    w·‖(RᴴR + w²‖r‖²·I)^(−1/2)·Aᴴr‖ / ‖A‖_F.

See Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be just as accurate and stable as
classical direct solvers" (2024). They take an SVD of the sketch; one more triangular factor costs far less.
"""

import math

import numpy as np

from sketchls._common import Array, Host
from sketchls._common.acceptance import GOAL
from sketchls._solver.factor import Preconditioner


def problem_size(M: Preconditioner, x_norm: Host, b_norm: Host) -> Host:
    """Return ‖A‖_F/w = √(‖b‖² + ‖A‖_F²‖x‖²), by which errors in the residual are made relative; or 1 for zero."""
    size: Host = np.hypot(b_norm, M.frobenius * x_norm)
    size[size == 0] = 1
    return size


def forward_level(M: Preconditioner, u: float, x_norm: Host, r_norm: Host, rho: float = 1.0) -> Host:
    """Return u(‖A‖‖x‖ + ρκ‖r‖). For ρ = 1, that is Wedin's bound on ‖r − r⋆‖ for a backward stable solver."""
    return u * (M.largest * x_norm + rho * M.cond * r_norm)


def karlson_walden(M: Preconditioner, G: Array, defect: Host, r_norm: Host, size: Host, u: float) -> Host:
    """Return the estimate for each column of G = Aᴴr, given defect = ‖MᴴG‖ and the `problem_size`.

    Leaving out the shift, or else RᴴR, gives an upper bound with no factorization. One that meets the goal will do.
    """
    backend = M.backend
    bound: Host = defect / size
    if bound.max() <= GOAL * u:
        return bound
    shifts = M.frobenius * r_norm / size
    restricted = M.restrict(G)
    bound = np.fmin(bound, backend.to_host(backend.norms(restricted)) / shifts / size)
    if bound.max() <= GOAL * u:
        return bound

    shift_matters = np.isfinite(shifts) & (shifts > M.smallest / 2)
    pending = shift_matters & (bound > u)
    while pending.any():
        # Shifts within a factor of two share a factorization, at a cost of at most √2 in the estimate.
        group = pending & (shifts <= 2 * shifts[pending].min())
        shift = math.sqrt(shifts[group].min() * shifts[group].max())
        Y = M.divide(M.shifted(shift), restricted, adjoint=True)
        bound[group] = (backend.to_host(backend.norms(Y)) / size)[group]
        pending &= ~group
    return bound
