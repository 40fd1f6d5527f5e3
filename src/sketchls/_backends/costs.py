"""The nominal time of each pass over a matrix, from which a route is planned."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Costs:
    """Seconds for each pass. A pass that the matrix cannot make, or should not, takes infinitely long."""

    gradient: float
    sketch: Callable[[int], float]
    """Given the nonzeros in a column of a sparse sign sketch."""
    gram: float
    qr: float
    sketch_bytes: float
    """The memory that a sketch may take without being a burden beside A."""
    single_gram: float = math.inf
    parts: float = math.inf
    """A gradient of twice the columns, by `Matrix.part`."""
    column_norms: float = math.inf
    """Finite where it is worth trying to iterate with no factor at all."""
    cached_sketch_rows: float = math.inf
    """The most rows that a sketch can have before its scatter falls out of the device's cache."""

    def slowed(self, seconds: float) -> "Costs":
        """Return these costs, with `seconds` more for every pass."""
        return replace(
            self,
            gradient=self.gradient + seconds,
            sketch=lambda nnz: self.sketch(nnz) + seconds,
            gram=self.gram + seconds,
            qr=self.qr + seconds,
            single_gram=self.single_gram + seconds,
        )
