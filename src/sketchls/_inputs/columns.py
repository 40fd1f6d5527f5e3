"""The caller's columns: their names, their units and the precision that they came in. Every entrance asks here."""

from typing import Any

import numpy as np

from sketchls._common import ConversionWarning, DType, Host, is_instance, warn
from sketchls._inputs.tables import is_lazy_table, is_table, time_units
from sketchls._matrices import PLAIN, Columns

# Single-precision data have often been through a few operations in that type. Half precision is for storage.
_SINGLE = 2.0**-22
_NOISE = {"float32": _SINGLE, "complex64": _SINGLE, "float16": 2.0**-11, "bfloat16": 2.0**-8}


def columns_of(given: Any, types: list[DType] | None = None, held_as: DType = None) -> Columns:
    """Return what a matrix or a vector of any library says of its columns. No entry is read.

    `types` are those in which the columns came, and `held_as` is the one in which they are solved. Both are the
    input's own by default.
    """
    if type(given) is np.ndarray and given.itemsize >= 4 and held_as is None:  # A small solve has no time for more.
        return PLAIN
    if is_table(given) or is_lazy_table(given):
        noise = None if types is None else _noise(types, held_as)
        return Columns(_names_in_table(given), time_units(given), noise)
    shape: tuple[int, ...] = getattr(given, "shape", ())
    width = shape[1] if len(shape) == 2 else 1
    own = getattr(given, "dtype", None)
    noise = _noise([own], own if held_as is None else held_as)
    unit = _unit(given)
    return Columns(
        names=_coordinates(given),
        units=None if unit is None else [unit] * width,
        noise=None if noise is None else np.repeat(noise, width),
    )


def other_name(earlier: Columns, later: Columns, name: str, where: str) -> str | None:
    """Return a sentence on the first column that is not named as it was, if both have names and there is one."""
    if earlier.names is None or later.names is None or later.names == earlier.names:
        return None
    for j, (expected, found) in enumerate(zip(earlier.names, later.names, strict=False)):
        if not _same_name(expected, found):
            return f"Column {j} of {name} is named {found!r}, but {where} it is {expected!r}."
    return None


def is_reordered(earlier: Columns, later: Columns) -> bool:
    """Return whether columns that are named otherwise have the same names in another order."""
    return set(earlier.names or ()) == set(later.names or ())


def warn_of_other_units(earlier: Columns, later: Columns, name: str, where: str) -> None:
    """Warn of the first column whose unit has changed. It is not refused, since a unit may have two spellings."""
    if earlier.units is None or later.units is None or later.units == earlier.units:
        return
    for j, (expected, found) in enumerate(zip(earlier.units, later.units, strict=False)):
        if None not in (expected, found) and expected != found:
            warn(
                f"Column {j} of {name} has the unit {found!r}, but {where} it has {expected!r}. Its numbers were "
                f"taken as they are. Convert it to {expected!r} first.",
                ConversionWarning,
            )
            return


def _noise(types: list[DType], held_as: DType) -> Host | None:
    """Return the relative error in columns of these types, where it is more than that of the type that holds them."""
    own = min(_rounding_noise(held_as), _SINGLE)  # Half precision is solved in single.
    of_type = {dtype: _rounding_noise(dtype) for dtype in set(types)}
    if max(of_type.values(), default=0) <= own:
        return None
    noise = np.array([of_type[dtype] for dtype in types])
    return np.where(noise > own, noise, 0)


def _rounding_noise(dtype: DType) -> float:
    """Return the relative error to expect in data that came in this type, of any library. Zero for double precision."""
    name = dtype.type.__name__ if isinstance(dtype, np.dtype) else str(getattr(dtype, "name", dtype))
    return _NOISE.get(name.removeprefix("torch."), 0.0)


def _names_in_table(table: Any) -> list[Any] | None:
    """Return None for a series, whose name is seldom meant to match anything."""
    if is_instance(table, "polars", "LazyFrame"):  # It is refused when it is read.
        return None
    for attribute in ("column_names", "columns"):  # Arrow's `columns` are the data.
        if hasattr(type(table), attribute) and getattr(table, "ndim", 2) == 2:
            return list(getattr(table, attribute))
    return None


def _coordinates(given: Any) -> list[Any] | None:
    """Return the labels along an xarray's second dimension, if it has any."""
    if is_instance(given, "xarray", "DataArray") and given.ndim == 2 and given.dims[1] in given.indexes:
        return list(given.indexes[given.dims[1]])
    return None


def _unit(given: Any) -> str | None:
    """Return the unit of a quantity of Astropy, Pint or unyt; or the one in an xarray's attributes."""
    if is_instance(given, "xarray", "DataArray", "Variable"):
        held = _unit(given.data) if getattr(given, "variable", given)._in_memory else None
        unit = given.attrs.get("units") if held is None else held
    else:
        unit = getattr(given, "unit", getattr(given, "units", None))
    return None if unit is None else str(unit)


def _same_name(first: Any, second: Any) -> bool:
    """Return whether two labels agree. pandas allows NaN as one, and `get_dummies` makes it."""
    if first is second:
        return True
    return bool(first == second or (first != first and second != second))
