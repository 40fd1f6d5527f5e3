"""Sorting rows into levels by their size."""

import math
from dataclasses import dataclass

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Host

_BITS_PER_LEVEL = 3  # The rows of a level differ in size by at most two to this power.
_SAFE_SQUARE = 1e280  # Within this factor of 1, a sum of squares has lost nothing to the ends of the range.


@dataclass(frozen=True, eq=False)
class Grading:
    """How to measure a row: by its norm with the columns in these `units`, but as at least `floor` times its weight."""

    units: Host
    floor: float

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grading) and self.floor == other.floor and np.array_equal(self.units, other.units)

    def __hash__(self) -> int:
        return hash((self.units.tobytes(), self.floor))

    def sizes(self, rows: Host, weights: Host | float = 1.0) -> Host:
        return np.asarray(np.maximum(self._norms(rows), self.floor * weights))

    def levels(self, rows: Host, weights: Host | float) -> Host:
        """Return a whole number for each row, which is larger for a heavier one.

        A level begins at the floor, so that the ordinary rows are mostly in one.
        """
        digits, lowest = math.frexp(self.floor or 1.0)
        _, exponents = np.frexp(self.sizes(rows, weights) / digits)
        return np.asarray((exponents - lowest - 1) // _BITS_PER_LEVEL)

    def _norms(self, rows: Host) -> Host:
        """Return the norm of each row. Plain squares are tried first, since care takes several times as long."""
        squares = (rows * rows.conj()).real @ self.units**-2.0
        least = max(self.units.min() ** -2.0, 1.0) / _SAFE_SQUARE  # A square that has underflowed is nothing beside it.
        greatest = max(squares.max(initial=0), self.units.max() ** 2)
        if least < squares.min(initial=np.inf) and greatest < _SAFE_SQUARE:
            return np.asarray(np.sqrt(squares))
        return np.asarray(CPU.safe_norms((rows / self.units).T))
