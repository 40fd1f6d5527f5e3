"""A second opinion on an x that was found with the caller's own sketch.

The certificate lets the factor stand in for A. A sketch that has lost a direction, or has magnified one, hides the
error along it. So the x is certified again, with a factor of the solver's own choice.
"""

import numpy as np

from sketchls._solver.iteration import SLACK, Outcome, Point

_AGREEMENT = 3  # Two sound factors give certificates within this factor of each other.


def audited(claimed: Outcome, checked: Point) -> Outcome:
    """Return the outcome with the second certificate. It has converged only if that bears the first one out."""
    rounding = SLACK * checked.u
    if checked.M.basis is not None:  # Two factors drop directions that differ by their noise.
        rounding += checked.M.fidelity.noise
    allowed = np.maximum(_AGREEMENT * claimed.point.backward_error, rounding)
    return Outcome(checked, claimed.converged and bool(np.all(checked.backward_error <= allowed)))
