"""The one rule on missing values: an entry must be finite, unless its weight is zero.

Clean data pay nothing for it. The weights are looked at only once a NaN or an infinity has been found.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, Tall
from sketchls._inputs.arrays import unmasked
from sketchls._inputs.numbers import NonfiniteMatrix, nonfinite_error, place
from sketchls._inputs.operand import Operand
from sketchls._matrices import Block, Matrix
from sketchls._matrices.present import present_rows, zeroed

T = TypeVar("T")


def skipping_missing(work: Callable[[Operand], T], A: Any, weights: Any, name: str = "A") -> T:
    """Return what `work` makes of the checked A. If it meets a NaN there, it runs again without the absent rows."""
    if weights is None:
        return work(Operand.of(A, name))
    operand = Operand.of(unmasked(A), name)
    try:
        return work(operand)
    except NonfiniteMatrix:
        if not operand.may_skip:
            raise
    return work(without_absent_rows(operand, weights))


def without_absent_rows(operand: Operand, weights: Any) -> Operand:
    """Return the operand whose rows of zero weight read as zeros."""
    with operand.backend.context():
        row_scale, _ = operand.root_weights(weights)
        return replace(operand, matrix=present_rows(operand.matrix, row_scale))


def targets_without_absent_rows(b: Matrix, row_scale: Tall) -> Matrix:
    """Return a copy of b with zeros in the rows of zero weight."""
    return b.storage.beside(present_rows(b, row_scale).map_rows(Block.dense))


def cleared(backend: Backend, values: Array, weights: Array, name: str) -> Array:
    """Return a copy of an array with zeros where the weights, broadcast against it, are zero. Refuse other NaNs."""
    values = zeroed(backend, values, weights)
    finite = backend.to_host(backend.xp.isfinite(values))
    if not finite.all():
        index = tuple(np.argwhere(~finite)[0].tolist())
        raise nonfinite_error(place(name, *index), backend.to_host(values[index]).item())
    return values
