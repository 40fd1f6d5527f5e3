"""Turning whatever a caller has into a dense array of numbers, or saying why it is not one."""

from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from sketchls._backends import backend_of
from sketchls._backends.dlpack import Restore, borrow, unchanged
from sketchls._common import Array, Host, ShapeError, is_instance
from sketchls._inputs.numbers import numeric, place
from sketchls._inputs.sparse import as_sparse
from sketchls._inputs.tables import from_table, is_lazy_table, is_table

_NEVER_MASKED = {float, int, complex, bool, np.float64, np.float32, np.ndarray}


def as_array(x: Any, name: str) -> tuple[Array, Restore]:
    """Return a numeric array, on the caller's memory where possible, and the way back to the caller's library."""
    if type(x) is np.ndarray:
        return numeric(x, name), unchanged
    if is_instance(x, "xarray", "DataArray", "Variable"):
        return as_array(x.data, name)
    if is_lazy_table(x) or is_instance(x, "dask.array", "Array"):
        return as_array(x.compute(), name)
    if is_table(x):
        return from_table(x, name).dense(), unchanged
    if found := as_sparse(x, name):
        sparse, restore = found
        array, _ = as_array(sparse.toarray(), name)
        return array, restore
    refuse_masked(x, name)
    if not isinstance(x, np.ndarray | np.generic) and is_array_api_obj(x):
        return borrow(x, name)
    try:
        array = np.asanyarray(x)
    except ValueError as error:
        raise ShapeError(f"{name} has rows of different lengths. Pass a rectangular array.") from error
    if array is not x:
        refuse_masked(array, name)
    return numeric(np.asarray(array), name), unchanged


def on_host(values: Any, name: str = "the result") -> Host:
    """Return a number, or an array of any library and device, as a NumPy array."""
    array, _ = as_array(values, name)
    backend = backend_of(array)
    with backend.context():
        return backend.to_host(array)


def refuse_masked(x: Any, name: str) -> None:
    """Raise if an entry is masked. NumPy drops a mask without a word, and would expose whatever lies under it."""
    if (index := _first_masked(x)) is not None:
        raise ValueError(f"{place(name, *index)} is masked. Drop or fill the masked entries first.")


def unmasked(x: Any) -> Any:
    """Return x with NaN for its masked entries, so that a weight of zero can excuse them. Without any, x itself."""
    if type(x) is np.ndarray or _first_masked(x) is None:
        return x
    if isinstance(x, list | tuple):
        return [unmasked(item) for item in x]
    values = np.asarray(x if isinstance(x, np.ndarray) else x.data)
    return np.where(x.mask, np.nan, values) if values.dtype.kind in "biufcO" else x


def _first_masked(x: Any) -> tuple[int, ...] | None:
    """Return the index of the first masked entry, if there is one."""
    if isinstance(x, list | tuple):
        return _first_masked_item(x)
    if is_instance(x, "torch.masked", "MaskedTensor"):
        raise TypeError("A MaskedTensor's mask would be lost. Drop or fill the masked entries, and pass a tensor.")
    if not (isinstance(x, np.ndarray) or is_instance(x, "astropy.nddata", "NDData")):
        return None
    mask = np.asarray(getattr(x, "mask", False))
    if mask.dtype.kind not in "biu" or not mask.any():
        return None
    return tuple(np.argwhere(mask)[0].tolist())


def _first_masked_item(items: list[Any] | tuple[Any, ...]) -> tuple[int, ...] | None:
    if set(map(type, items)) <= _NEVER_MASKED:  # This saves a call for each number.
        return None
    for i, item in enumerate(items):
        index = _first_masked(item)
        if index is not None:
            return i, *index
    return None
