"""The caller's own S."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from sketchls._backends import Backend
from sketchls._common import Array


@dataclass(frozen=True, eq=False)
class GivenSample:
    """A matrix of `size` rows, known by its products. Its quality is unknown, and no other can be drawn."""

    size: int
    multiply: Callable[[Array], Array]
    is_conjugated: bool = False

    def conjugate(self) -> "GivenSample":
        """Return the sample that does to Aᵀ what this one does to Aᴴ."""
        return replace(self, is_conjugated=not self.is_conjugated)

    def apply_to_columns(self, backend: Backend, columns: Array) -> Array:
        """Return S @ columns."""
        if self.is_conjugated:
            return backend.conj(self.multiply(backend.conj(columns)))
        return self.multiply(columns)
