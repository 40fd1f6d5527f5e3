"""The warnings about results that would look more certain than they are."""

import math
from typing import Any

import numpy as np

from sketchls._common import Host, warn
from sketchls._inputs import RightHandSide
from sketchls._solver.iteration import Point

_EXACT_ROUNDINGS = 16  # A y that was computed as Xβ has a residual of a few roundings.
_FEWEST_GROUPS = 2.5  # With one or two, the residuals miss about half of a coefficient's variance, or more.
_NOTICEABLE = 1e-6  # A smaller relative error in `loo` changes no choice of ridge.
_MOST_NAMED = 5


def warn_of_exact_fit(misfit: float, rhs: RightHandSide, point: Point) -> bool:
    """Warn if the residual, whose norm is `misfit`, is only rounding error. Return whether it is."""
    rounding = point.u * math.hypot(rhs.norms[0], point.x_norm[0])
    if misfit > _EXACT_ROUNDINGS * rounding:
        return False
    warn(
        "The fit is exact but for rounding. So the standard errors measure only rounding error, and t and the "
        "p-values mean nothing. Check that y was not computed from the columns.",
        UserWarning,
    )
    return True


def warn_of_vanished(names: list[Any], has_vanished: Host, group: str) -> None:
    if np.any(has_vanished):
        warn(
            f"The estimated variance vanishes for {_listed(names, has_vanished)}, so the standard error is NaN. "
            f"In each {group} that such a coefficient rests on, the fit leaves no residual that could show its noise. "
            "Use classical errors, or leave the column out.",
            UserWarning,
        )


def warn_of_concentration(names: list[Any], concentration: Host, group: str) -> None:
    is_concentrated = concentration > 1 / _FEWEST_GROUPS
    if np.any(is_concentrated):
        remedy = "Do not rely on that p-value." if group == "cluster" else "Try errors='HC3'."
        warn(
            f"The standard error may be far too small for {_listed(names, is_concentrated)}. Such a coefficient rests "
            f"on one or two {group}s, whose own noise the fit absorbs. {remedy}",
            UserWarning,
        )


def warn_of_doubtful_loo(doubts: Host, squares: Host) -> None:
    """Warn if the rounding that the sums of squared leave-one-out errors may have is noticeable."""
    if np.any(doubts > _NOTICEABLE * squares):
        warn(
            "The leave-one-out errors may be inaccurate, because one row alone carries a column whose scale is many "
            "orders above the rest. Rescale that column, or drop that row.",
            UserWarning,
        )


def _listed(names: list[Any], is_chosen: Host) -> str:
    chosen = [repr(names[j]) for j in np.flatnonzero(is_chosen)]
    listed = ", ".join(chosen[:_MOST_NAMED])
    others = len(chosen) - _MOST_NAMED
    return f"{listed} and {others} more" if others > 0 else listed
