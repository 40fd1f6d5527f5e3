"""Many fits in one call: a stack, weights for each target, or groups.

Each member takes the first of three ways that can vouch for it: the back end's kernel, the careful way for a block of
members, and the ordinary solver.
"""

from sketchls._fit.many.dispatch import fit_many
from sketchls._fit.many.options import Shared, shared_options

__all__ = ["Shared", "fit_many", "shared_options"]
