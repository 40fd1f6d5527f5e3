"""The right-hand side: checked, weighted and brought near unit size on the way in, and undone on the way out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchls._common import Array, DType, Host, Tall, power_of_two
from sketchls._inputs.arrays import unmasked
from sketchls._inputs.missing import targets_without_absent_rows
from sketchls._inputs.numbers import nonfinite_error, place
from sketchls._inputs.operand import Operand
from sketchls._matrices import Matrix
from sketchls._matrices.centres import centres
from sketchls._matrices.streamed import Streamed
from sketchls._matrices.targets import Preparation, Targets, prepared

_AS_IT_IS = 2.0**30  # In double precision, a b whose norm is within this factor of 1 need not be scaled.
_DOUBLE_ROUNDOFF = 2.0**-53


@dataclass(frozen=True)
class RightHandSide:
    operand: Operand
    B: Tall
    """m×k and in working precision. Where b has no columns, a zero one stands in. If an array would be a large copy
    of b, this is a `Matrix` that makes a block at a time. Passes take either, and `Storage.gather` gives an array."""
    norms: Host
    """Of B's columns, in working precision."""
    unit: Host
    """What each column was divided by."""
    shape: tuple[int, ...]
    """b's shape after its first axis."""
    dtype: DType
    """The type of x."""
    shift: Host
    """What was first taken from each column, if an intercept can make up for it."""
    source: Matrix
    """b as the caller has it."""

    @classmethod
    def of(
        cls, b: Any, operand: Operand, A: Matrix, has_intercept: bool, *others: DType, name: str = "b"
    ) -> "RightHandSide":
        """Return the checked b. A is the operand's, with its weights. If any of the `others` is complex, x will be."""
        backend = A.backend
        may_have_gaps = A.row_scale is not None and operand.may_skip
        source, shape = operand.targets(unmasked(b) if may_have_gaps else b, name)
        dtype = _result_type(A, source, others)
        if shape == (0,):
            source = A.storage.beside(A.zero_column())
        m, k = source.shape
        working = backend.working(dtype)
        if not m:
            B = A.storage.align(backend.zeros((0, k), working), working)
            return cls(operand, B, np.zeros(k), np.ones(k), shape, dtype, np.zeros(k), source)

        weighted = source if A.row_scale is None else source.weighted(A.row_scale)
        preparation = Preparation(working)
        norms = weighted.column_norms()
        if may_have_gaps and not np.isfinite(norms).all():
            source = targets_without_absent_rows(source, A.row_scale)
            weighted = source.weighted(A.row_scale)
            norms = weighted.column_norms()
        if not _is_near_one(A, norms):
            _check_finite(source, norms, name, ndim=1 + len(shape))
        shift = centres(weighted)[0] if has_intercept else np.zeros(k)
        if has_intercept and shift.any():
            preparation = replace(preparation, shift=shift)
            norms = Targets(weighted, preparation).column_norms()
        unit = np.ones(k)
        if not _is_near_one(A, norms):
            preparation, norms, unit = _scaled(weighted, preparation, norms)
        B = prepared(weighted, preparation, A)
        return cls(operand, B, norms, unit, shape, dtype, shift, source)

    def check_unchanged(self) -> None:
        """Read a b that lies in a file once more, which raises if the file has been rewritten during the solve."""
        if isinstance(self.source, Streamed) and all(self.source.shape):
            self.source.column_norms()

    def internal(self, x: Any, name: str) -> Array:
        """Return a caller's x, checked, in B's units and shape."""
        backend = self.operand.backend
        n = self.operand.matrix.shape[1]
        x = self.operand.small(x, name, (n, *self.shape))
        if backend.is_complex(x.dtype) and not backend.is_complex(self.dtype):
            raise TypeError(f"{name} is complex, but the problem is real. Pass a real {name}.")
        if self.shape == (0,):
            return backend.zeros((n, 1), self.B.dtype)
        X = x if self.shape else x[:, None]
        return backend.cast(X, self.B.dtype) / backend.from_host(self.unit)

    def external(self, X: Array) -> Array:
        """Return an iterate in the caller's units, shape, type and library."""
        backend = self.operand.backend
        X = backend.cast(X * backend.from_host(self.unit), self.dtype)
        return self.operand.restore(X[:, self._columns])

    def intercept(self, c: Array) -> Any:
        """Return an intercept likewise. It is a number if b is a vector."""
        backend = self.operand.backend
        c = c * backend.from_host(self.unit) + backend.from_host(self.shift)
        c = backend.cast(c, self.dtype)
        if not self.shape:
            return backend.to_host(c).item()
        return self.operand.restore(c[self._columns])

    def check_representable(self, X: Array) -> None:
        """Refuse a solution that overflows its type, or underflows as a whole."""
        backend = self.operand.backend
        limits = backend.xp.finfo(self.dtype)
        peaks = abs(backend.to_host(X)).max(axis=0)
        for peak, unit in zip(peaks.tolist(), self.unit.tolist(), strict=True):
            too_large = peak * unit > float(limits.max)
            too_small = peak > 0 and peak * unit < float(limits.smallest_normal)
            if too_large or too_small:
                raise ValueError(
                    f"The solution is too {'large' if too_large else 'small'} for {self.dtype}. "
                    "Bring the sizes of A and b closer together."
                )

    def per_column(self, values: Host) -> Any:
        """Return a float if b is a vector, and otherwise an array of the caller's library."""
        if not self.shape:
            return float(values[0])
        return self.operand.restore(self.operand.backend.from_host(values[self._columns].copy()))

    def history(self, rows: list[Host]) -> Host:
        """Return one value for each iteration, or a row of them if b is a matrix."""
        return np.array(rows)[:, self._columns]

    @property
    def _columns(self) -> int | slice:
        """The index that takes B's columns to b's."""
        return slice(0, self.shape[0]) if self.shape else 0


def _result_type(A: Matrix, b: Matrix, others: tuple[DType, ...]) -> DType:
    xp = A.backend.xp
    dtype = A.dtype if A.dtype == b.dtype else xp.result_type(A.dtype, b.dtype)
    if any(map(A.backend.is_complex, others)):
        return xp.result_type(dtype, xp.complex64)
    return dtype


def _is_near_one(A: Matrix, norms: Host) -> bool:
    """Return whether columns of these norms can do without scaling."""
    if A.backend.roundoff(A.backend.real) > _DOUBLE_ROUNDOFF:
        return False
    # With weights, a norm of zero may be a product that has underflowed.
    zero_is_exact = A.row_scale is None
    return all(1 / _AS_IT_IS < norm < _AS_IT_IS or (norm == 0 and zero_is_exact) for norm in norms.tolist())


def _check_finite(source: Matrix, weighted_norms: Host, name: str, ndim: int) -> None:
    if np.isfinite(weighted_norms).all():
        return
    if found := source.find_nonfinite():
        i, j, value = found
        raise nonfinite_error(place(name, *(i, j)[:ndim]), value)
    if not np.isfinite(source.column_norms()).all():
        raise ValueError(f"{name} is so large that its norm overflows. Scale {name} down.")


def _scaled(weighted: Matrix, preparation: Preparation, norms: Host) -> tuple[Preparation, Host, Host]:
    """Return the preparation that also brings these norms near 1, the norms after it, and what it divides by."""
    if weighted.row_scale is None:
        unit = power_of_two(norms)
        return replace(preparation, unit=unit), norms / unit, unit
    # The weights' products must not leave the range, so b is scaled both before them and after.
    before = power_of_two(Targets(weighted.weighted(None), preparation).column_norms())
    preparation = replace(preparation, unit=before)
    norms = Targets(weighted, preparation).column_norms()
    after = power_of_two(norms)
    return replace(preparation, weighted_unit=after), norms / after, before * after
