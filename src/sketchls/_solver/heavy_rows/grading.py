"""Sorting rows into levels by their size."""

from dataclasses import dataclass

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Host

_BITS_PER_LEVEL = 3  # The rows of a level differ in size by at most two to this power.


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
        return np.asarray(np.maximum(CPU.safe_norms((rows / self.units).T), self.floor * weights))

    def levels(self, rows: Host, weights: Host | float) -> Host:
        """Return a whole number for each row, which is larger for a heavier one."""
        _, exponents = np.frexp(self.sizes(rows, weights))
        return np.asarray(exponents // _BITS_PER_LEVEL)
