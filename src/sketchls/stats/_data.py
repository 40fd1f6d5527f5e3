"""The way in for a regression's inputs, and the way out for its results."""

from typing import Any

import numpy as np

from sketchls._backends import backend_of
from sketchls._common import Array, Host, Seed, ShapeError
from sketchls._fit.fitter import Fitter
from sketchls._inputs import Operand, RightHandSide, as_array
from sketchls._matrices import Matrix


def checked(X: Any, y: Any, intercept: bool, weights: Any, rng: Seed) -> tuple[Fitter, RightHandSide]:
    """Return the fitter for X and the checked y. Refuse a problem that is complex or empty."""
    operand = Operand.of(X, "X")
    fitter = Fitter(operand, weights=weights, rng=rng, intercept=intercept)
    A = fitter.A
    with fitter.guarded():
        rhs = fitter.right_hand_side(y, name="y")
        if fitter.backend.is_complex(rhs.dtype):
            raise TypeError(
                "X or y is complex, but sketchls.stats is for real data. sketchls.solve takes complex data."
            )
        if fitter.is_empty or 0 in rhs.shape:
            raise ShapeError(
                f"X has shape {A.shape} and y {(A.shape[0], *rhs.shape)}. Pass at least one column "
                "of each, and at least one row, or two with an intercept."
            )
        if weights is not None and not A.storage.beside(A.ones_column()).column_norms()[0]:
            raise ValueError("weights is all zero. Give some rows a positive weight.")
    return fitter, rhs


def root_weights(A: Matrix) -> Host:
    """Return what each row has been multiplied by."""
    if A.row_scale is None:
        return np.broadcast_to(1.0, A.shape[:1])
    return A.backend.to_host(A.storage.gather(A.row_scale))


def result_type(rhs: RightHandSide) -> type[np.floating[Any]]:
    """Return NumPy's type with the precision of the coefficients."""
    is_single = rhs.operand.backend.itemsize(rhs.dtype) == np.dtype(np.float32).itemsize
    return np.float32 if is_single else np.float64


def exported(rhs: RightHandSide, values: Host) -> Array:
    """Return an array of X's library, on X's device and in the precision of the coefficients."""
    backend = rhs.operand.backend
    values = np.ascontiguousarray(values, result_type(rhs))
    return rhs.operand.restore(backend.xp.asarray(values, device=backend.device))


def placed_like(result: Array, values: Host) -> Array:
    """Return the values with the library, the device and the type of an earlier result."""
    array, restore = as_array(result, "result")
    backend = backend_of(array)
    with backend.context():
        return restore(backend.cast(backend.from_host(values), array.dtype))
