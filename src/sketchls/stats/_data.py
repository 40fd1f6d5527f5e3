"""The way in for a regression's inputs, and the way out for its results."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sketchls._backends import backend_of
from sketchls._common import Array, Host, Seed, ShapeError
from sketchls._fit.fitter import Fitter
from sketchls._inputs import Operand, RightHandSide, as_array, skipping_missing
from sketchls._matrices import Matrix

T = TypeVar("T")


def on_checked(
    work: Callable[[Fitter, RightHandSide], T], X: Any, y: Any, intercept: bool, weights: Any, rng: Seed
) -> T:
    """Return what `work` makes of the fitter for X and the checked y. An entry of zero weight may be missing."""

    def on_operand(operand: Operand) -> T:
        fitter, rhs = _checked(operand, y, intercept, weights, rng)
        with fitter.guarded():
            result = work(fitter, rhs)
            rhs.check_unchanged()
        return result

    return skipping_missing(on_operand, X, weights, name="X")


def _checked(operand: Operand, y: Any, intercept: bool, weights: Any, rng: Seed) -> tuple[Fitter, RightHandSide]:
    """Refuse a problem that is complex or empty."""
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
