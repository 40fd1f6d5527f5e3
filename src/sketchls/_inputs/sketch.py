"""The caller's own matrix as a sketch."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sketchls._backends import CpuBackend
from sketchls._common import Array, ShapeError, is_instance
from sketchls._inputs.arrays import as_array
from sketchls._inputs.operand import Operand
from sketchls._matrices import Matrix
from sketchls._matrices.operator import product_of
from sketchls._sketches import GivenSample

Multiply: TypeAlias = Callable[[Array], Array]


def given_sample(S: Any, operand: Operand, length: int) -> GivenSample:
    """Return the checked S, which must have `length` columns."""
    if isinstance(S, list):
        S, _ = as_array(S, "sketch")
    shape = getattr(S, "shape", None)
    if shape is None:
        raise TypeError(f"sketch is {S!r}. Pass SparseSign(), Gaussian(), SRTT(), a matrix or None.")
    if len(shape) != 2 or shape[1] != length:
        side = "row" if length == operand.shape[0] else "column"
        raise ShapeError(
            f"sketch has shape {tuple(shape)}, but {operand.name} has shape {operand.shape}. Pass a matrix of shape "
            f"(d, {length}), with a column for each {side} of {operand.name}."
        )
    multiply, is_complex = _of_operator(S, operand) if hasattr(S, "matvec") else _of_matrix(S, operand)
    if is_complex and not operand.backend.is_complex(operand.matrix.dtype):
        raise TypeError(f"sketch is complex, but {operand.name} is real. Pass a real sketch.")
    return GivenSample(int(shape[0]), partial(_checked_product, multiply, operand))


def _of_operator(S: Any, operand: Operand) -> tuple[Multiply, bool]:
    """Return the product with an operator, which needs no adjoint, and whether that is complex."""
    backend = operand.backend
    is_on_gpu = is_instance(S, "cupyx.scipy.sparse.linalg", "LinearOperator")
    if not (backend.is_accelerator if is_on_gpu else isinstance(backend, CpuBackend)):
        raise _elsewhere(operand)
    return product_of(backend, S, "mat", S.shape[0], "sketch"), np.dtype(S.dtype).kind == "c"


def _of_matrix(S: Any, operand: Operand) -> tuple[Multiply, bool]:
    """Return the same for any other kind of matrix."""
    given = Operand.of(S, "sketch")
    own = given.backend
    if own.xp is not operand.backend.xp or own.device != operand.backend.device:
        raise _elsewhere(operand)
    if all(given.shape):
        with own.context():
            given.check_finite()
    return partial(_product, given.matrix), own.is_complex(given.matrix.dtype)


def _product(S: Matrix, columns: Array) -> Array:
    columns = S.backend.cast(columns, S.backend.working(S.dtype, columns.dtype))
    return S.storage.gather(S.residual(-columns, None))


def _checked_product(multiply: Multiply, operand: Operand, columns: Array) -> Array:
    """Return S @ columns. If A itself is not finite, the solver says where."""
    backend = operand.backend
    product = multiply(columns)
    if not backend.all_finite(product) and backend.all_finite(columns):
        raise ValueError(
            "sketch gave NaN or infinity for finite columns. Its entries must be finite, and not too large."
        )
    return product


def _elsewhere(operand: Operand) -> ValueError:
    return ValueError(
        f"{operand.name} and sketch are in different places. Move sketch to {operand.name}'s library and device."
    )
