"""The fit comes first: the least norm chooses only among the x that fit as well as the best.

Where it may have cost the fit, a system solves a second time with the norm taken on scaled columns. The two residuals
then decide, since the certificate cannot: it is relative to ‖x‖, and so is small for an x that is far too long.
"""

import numpy as np

from sketchls._common import Host
from sketchls._common.acceptance import SLACK, tolerated_loss
from sketchls._fit.entry_rounding import of_matrix
from sketchls._solver.factor.spectrum import MARGIN
from sketchls._solver.heavy_rows import Levels
from sketchls._solver.iteration import Point

_ROUNDINGS = 200  # Exact dependences among graded columns can lengthen x, and so its rounding, some tens of times.
_UNNOTICED_POWER = 0.25  # Adding a residual that is u to this power times as long leaves half of the digits of ‖r‖.


def precision_of(point: Point, *, is_wide: bool = False) -> float:
    """Return the u to which a residual is defined. Where noise has been dropped, that is the data's, not only x's."""
    M = point.M
    if M.width == len(M.host_scale):
        return point.u
    of_columns = of_matrix(M.A)
    counts = of_columns < 1  # A column of pure noise has no coefficient.
    # A tall x may lean on any column. A wide problem's residual is that of all its equations, by their sizes.
    shares = M.host_scale / M.host_scale.max() if is_wide else 1.0
    return float((of_columns * shares).max(where=counts, initial=point.u))


def harmless(r_norm: Host, terms: Host, u: float, tol: float | None = None) -> Host:
    """Return the length of an error that a residual can bear. `terms` is the size of b and of the terms of Ax."""
    return np.asarray(np.hypot(_rounding(terms, u, tol), u**_UNNOTICED_POWER * r_norm))


def fits_as_well(r_norm: Host, best_r_norm: Host, terms: Host, u: float, tol: float | None) -> bool:
    """Return whether each residual is as short as the best, to within the rounding of the shorter x's `terms`."""
    allowed = np.hypot(best_r_norm, u**_UNNOTICED_POWER * best_r_norm) + _rounding(terms, u, tol)
    return bool(np.all((r_norm <= allowed) | ~np.isfinite(allowed)))


def is_no_better(repaired: Point, earlier: Point, levels: Levels, *, is_wide: bool) -> bool:
    """Return whether a repair for heavy rows has met a matrix that is ill conditioned in its own right, and lost by it.

    Otherwise a longer residual is no objection. A very heavy row's rounding outweighs the rest even at the true x.
    """
    M = earlier.M
    if levels.cond <= tolerated_loss(repaired.u):
        return False
    if M.width == len(M.host_scale) and levels.cond > MARGIN * M.cond:  # Either is known only to that factor.
        return True
    if is_wide:  # Its system compares the residuals itself.
        return False
    if SLACK * repaired.u * levels.cond > 1:  # No digit of x is sure, so only the fit counts.
        return bool(np.any(repaired.r_norm > earlier.r_norm))
    return not fits_as_well(repaired.r_norm, earlier.r_norm, earlier.size / M.frobenius, repaired.u, None)


def _rounding(terms: Host, u: float, tol: float | None) -> Host:
    return max(_ROUNDINGS * u, tol or 0) * terms
