"""What to make of the caller's x0."""

import numpy as np

from sketchls._common import Array, Host
from sketchls._solver.factor import Preconditioner


def usable_start(M: Preconditioner, x0: Array | None, b_norm: Host, u: float) -> Array | None:
    """Return x0 within M's range, or None if it is so far off that b is lost in the rounding of its residual.

    A round of corrections shrinks such an x by u at the most, and for b = 0 that would go on until it underflowed.
    """
    if x0 is None:
        return None
    backend = M.backend
    start = M.confine(x0 * backend.from_host(np.sign(b_norm)))
    least_image = M.smallest * backend.to_host(M.norms(start))
    return start if np.all(u * least_image <= b_norm) else None
