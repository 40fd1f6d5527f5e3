"""What the blocks of an accumulator must agree on, and the precision that they have together."""

from typing import Any, NamedTuple

import numpy as np

from sketchls._backends import CPU, Backend
from sketchls._common import DType, Host, LabelWarning, ShapeError, warn
from sketchls._common.acceptance import DATA_ROUNDINGS
from sketchls._inputs.columns import is_reordered, other_name, warn_of_other_units
from sketchls._matrices import Columns

_EARLIER = "in the earlier rows"


class Schema(NamedTuple):
    """A or b, without its rows."""

    shape: tuple[int, ...]
    """The shape of one row, which is () for a vector b."""
    dtype: np.dtype[Any]
    """The floating type that the blocks would have if they were stacked."""
    columns: Columns
    may_rename: bool = False
    """Whether the names are the coordinates of targets, such as dates, which may differ from block to block."""

    @property
    def width(self) -> int:
        return self.shape[0] if self.shape else 1

    def type_in(self, backend: Backend) -> DType:
        """Return `dtype` as the back end's library has it, or its nearest if the device has no double precision."""
        xp = backend.xp
        types = {
            "float32": xp.float32,
            "complex64": xp.complex64,
            "float64": backend.real,
            "complex128": backend.complex,
        }
        return xp.result_type(types[self.dtype.name])

    def check(self, later: "Schema", name: str) -> None:
        """Refuse later rows that have other columns, or warn if the caller may have meant them."""
        if later.width != self.width:
            raise ShapeError(
                f"{name} has {later.width} columns, but the earlier rows have {self.width}. "
                "Pass the same columns in every block."
            )
        if difference := other_name(self.columns, later.columns, name, _EARLIER):
            if is_reordered(self.columns, later.columns) or not (self.may_rename or later.may_rename):
                raise ValueError(f"{difference} Pass the same columns, in the same order, in every block.")
            warn(f"{difference} They were paired by position. If that is meant, pass plain values.", LabelWarning)
        warn_of_other_units(self.columns, later.columns, name, _EARLIER)

    def labelled_as(self, other: "Schema") -> "Schema":
        """Return this schema, with the other's names and units where it has none."""
        own = self.columns
        if own.names is None and other.columns.names is not None:
            self = self._replace(columns=own._replace(names=other.columns.names), may_rename=other.may_rename)
        if own.units is None and other.columns.units is not None:
            self = self._replace(columns=self.columns._replace(units=other.columns.units))
        return self

    def joined(self, later: "Schema") -> "Schema":
        """Return the schema of both runs of rows. Each column has the finer of its two precisions, as if stacked."""
        both = self.labelled_as(later)
        if later.dtype == self.dtype and self.columns.noise is None and later.columns.noise is None:
            return both
        dtype = np.promote_types(self.dtype, later.dtype)
        noise = np.minimum(_rounding(self), _rounding(later))
        return both._replace(dtype=dtype, columns=both.columns.with_noise(noise, CPU.roundoff(dtype)))


def _rounding(schema: Schema) -> Host:
    """Return the relative rounding error in each column."""
    own = np.full(schema.width, DATA_ROUNDINGS * CPU.roundoff(schema.dtype))
    return own if schema.columns.noise is None else np.maximum(own, schema.columns.noise)
