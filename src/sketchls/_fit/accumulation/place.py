"""The library and the device of an accumulator's blocks."""

from dataclasses import dataclass

import numpy as np

from sketchls._backends import Backend, backend_of
from sketchls._backends.dlpack import Restore, unchanged
from sketchls._common import Array
from sketchls._inputs import Operand


@dataclass(frozen=True)
class Place:
    """Where an accumulator computes, and the way from there to the caller's library."""

    own: Array
    """An empty array of the kind that is computed on."""
    restore: Restore

    @classmethod
    def of(cls, operand: Operand) -> "Place":
        """Return the place of a block."""
        backend = operand.backend
        with backend.context():
            return cls(backend.zeros((0,), backend.real), operand.restore)

    @property
    def is_numpy(self) -> bool:
        return self.restore is unchanged and type(self.own) is np.ndarray

    def backend(self, rows: int, columns: int) -> Backend:
        """Return the back end for a problem of this size, from which it judges whether threads and kernels pay."""
        return backend_of(self.own, (rows, columns))

    def example(self) -> Array:
        """Return an empty array of the caller's library, on the caller's device."""
        return self.restore(self.own)

    def check(self, operand: Operand) -> None:
        """Refuse a block from another library or device."""
        if operand.restore is self.restore and _same_device(operand.backend, self.own):
            return
        other = Place.of(operand)
        if type(other.example()) is not type(self.example()) or not _same_device(operand.backend, self.own):
            raise ValueError(
                f"{operand.name} is a {other}, but the earlier blocks were a {self} each. Move {operand.name} there, "
                "or give it an accumulator of its own and add the two."
            )

    def __str__(self) -> str:
        library = type(self.example()).__module__.partition(".")[0].removesuffix("lib")  # JAX's arrays are jaxlib's.
        return f"{library} array on {self.own.device}"


def _same_device(backend: Backend, array: Array) -> bool:
    return type(backend.device) is type(array.device) and bool(backend.device == array.device)
