"""Which kind of `Matrix` stands for which kind of input."""

from typing import Any

from sketchls._arrays import as_array
from sketchls._backends import backend_of
from sketchls._backends.dlpack import Restore, unchanged
from sketchls._errors import ShapeError
from sketchls._matrices import Dense, Matrix


def as_matrix(A: Any, name: str) -> tuple[Matrix, Restore]:
    """A as a `Matrix`, and the way from its back end's arrays to the caller's."""
    if isinstance(A, Matrix):
        return A, unchanged
    array, restore = as_array(A, name)
    _check_dimensions(array, name)
    return Dense(backend_of(array), array), restore


def _check_dimensions(A: Any, name: str) -> None:
    if len(A.shape) != 2:
        remedy = "Solve a stack one matrix at a time." if len(A.shape) > 2 else f"For one column, pass {name}[:, None]."
        raise ShapeError(f"{name} has shape {tuple(A.shape)}, but must be a matrix. {remedy}")
