"""Which NumPy arrays hold numbers, and how a message names an entry."""

import numbers
import sys

import numpy as np

from sketchls._common import Host

ENCODE = "Drop it, or encode it as numbers, for example with pandas.get_dummies."


def place(name: str, *index: int) -> str:
    """Return an entry's name, such as A[3, 1]."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


class NonfiniteMatrix(np.linalg.LinAlgError):
    """A has an entry that is not finite. The caller sees this only if that entry has a weight: see `missing.py`."""


def nonfinite_error(where: str, value: complex, kind: type[ValueError] = np.linalg.LinAlgError) -> ValueError:
    """The default is the kind of `ValueError` that `numpy.linalg.lstsq` raises."""
    found = "NaN or missing" if np.isnan(value) else "infinite"
    return kind(f"{where} is {found}. Every entry must be finite: drop or fill such entries first.")


def numeric(array: Host, name: str) -> Host:
    """Return the array if it holds numbers of at most double precision. One of Python objects is converted."""
    dtype = array.dtype
    if dtype.kind == "O":
        return _from_objects(array, name)
    if dtype.kind not in "biufc":
        found = "text" if dtype.kind in "SUT" else f"values of type {dtype}"
        raise TypeError(f"{name} holds {found}. Convert it to numbers first.")
    if dtype.char in "gG" and np.finfo(dtype).eps < np.finfo(float).eps:
        double = "complex128" if dtype.kind == "c" else "float64"
        raise TypeError(f"{name} is longdouble, which would lose precision unnoticed. Pass {name}.astype('{double}').")
    return array


def _from_objects(array: Host, name: str) -> Host:
    if array.ndim == 0 and not isinstance(array[()], numbers.Number):
        raise TypeError(f"{name} is of type {type(array[()]).__name__}. Pass an array of numbers.")
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    values = [np.nan if value is None or value is missing else value for value in array.flat]
    for position, value in enumerate(values):
        if not isinstance(value, numbers.Number | np.bool_):
            where = place(name, *map(int, np.unravel_index(position, array.shape)))
            raise TypeError(f"{where} is {value!r}, which is not a number. {ENCODE}")
    is_complex = any(isinstance(value, complex | np.complexfloating) for value in values)
    return np.array(values, complex if is_complex else float).reshape(array.shape)
