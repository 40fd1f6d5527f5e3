"""What is known of a matrix's columns besides their entries. It goes with every view, to the decision of the rank."""

from typing import Any, NamedTuple

import numpy as np

from sketchls._common import Host
from sketchls._common.acceptance import DATA_ROUNDINGS

DWARFS = 30.0
"""The ratio of a mean to a spread from which a shift is worth its cost."""
MOST_NOISE = 1e-3
"""A column that varies by more than its rounding is a signal. A mean that dwarfs it makes no more of it noise."""

# A spread of a few units in the last place is itself rounding; in single precision, one of less than a unit is.
_CONSTANT_RATIO = 2.0**48
_CONSTANT_NOISE = 0.7
_ALL_NOISE = 4.0  # More than the whole column, which the rank decision then drops.


class Columns(NamedTuple):
    """`_inputs/columns.py` describes the caller's columns. Each view and each reduction derives its own from those."""

    names: list[Any] | None = None
    units: list[str | None] | None = None
    """As the caller's library spells them. They are compared, and never converted."""
    noise: Host | None = None
    """The rounding error in each column, relative to its norm, if some have more than the matrix's type accounts for.

    That is so if a column came in a coarser type, or has lost a large mean and kept the rounding of that."""
    lead: int = 0
    """1 if the first column is an intercept's, whose coefficient does not count in the norm of x."""
    reduced_from: int | None = None
    """If the matrix is the triangle of rows that are gone, their number. It has the rounding of their sums."""

    def with_noise(self, noise: Host, roundoff: float) -> "Columns":
        """Return the columns with these errors, where they are more than a type of this unit roundoff accounts for."""
        is_coarse = noise > DATA_ROUNDINGS * roundoff
        return self._replace(noise=np.where(is_coarse, noise, 0) if is_coarse.any() else None)

    def centred(self, ratios: Host, roundoff: float) -> "Columns":
        """Return the columns once each has lost a mean that is `ratios` times its spread. Its rounding stays."""
        given = np.maximum(0 if self.noise is None else self.noise, DATA_ROUNDINGS * roundoff)
        # A column whose mean is left in is allowed this much, so centring it does not change the rank.
        as_uncentred = given * np.clip(ratios, 1, DWARFS)
        # Beyond that the spread is precious, and only the last rounding counts.
        last_rounding = given / DATA_ROUNDINGS * ratios
        noise = np.maximum(as_uncentred, np.minimum(last_rounding, MOST_NOISE))
        is_constant = (last_rounding > _CONSTANT_NOISE) | (ratios > _CONSTANT_RATIO)
        return self.with_noise(np.where(is_constant, _ALL_NOISE, noise), roundoff)

    def after_ones(self) -> "Columns":
        """Return the columns with an intercept's before them. They need no names: messages use the caller's."""
        noise = None if self.noise is None else np.append(0, self.noise)
        return Columns(noise=noise, lead=1, reduced_from=self.reduced_from)


PLAIN = Columns()
"""Columns that have no names, and are as precise as their type."""
