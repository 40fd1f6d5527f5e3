"""Recognising Dask's collections, and turning its data frames into arrays with a chunk for each partition."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sketchls._common import DType, Host, is_instance
from sketchls._inputs.columns import columns_of
from sketchls._inputs.tables import from_table, is_lazy_table
from sketchls._matrices import Columns


@dataclass(frozen=True)
class LazyTable:
    array: Any
    columns: Columns

    @classmethod
    def of(cls, array: Any, table: Any, name: str) -> "LazyTable":
        """Return the array with the columns of the Dask frame that it stands for."""
        empty = from_table(table._meta, name)
        return cls(array, columns_of(table._meta, empty.column_types, empty.dtype))


def chunked_data(x: Any) -> Any:
    """Return the Dask array inside an xarray, if x is such a thing, and otherwise x."""
    return x.data if is_instance(x, "xarray", "DataArray") and x.chunks is not None else x


def is_lazy(x: Any) -> bool:
    """Return whether x is a Dask collection that has to be computed, and so may come out differently each time."""
    if type(x) is np.ndarray:
        return False
    if is_lazy_table(x):
        return True
    array = chunked_data(x)
    if not is_instance(array, "dask.array", "Array"):
        return False
    from sketchls._matrices.dask import is_held

    return not is_held(array)


def from_lazy_table(table: Any, name: str) -> LazyTable:
    """Return the frame as an array. That reads one of its columns, to learn the length of each partition."""
    import dask

    like = from_table(table._meta, name).dense()
    convert = dask.delayed(partial(partition_as_array, name, like.dtype))
    one_column = table.iloc[:, :1] if table.ndim == 2 and table.columns.is_unique else table
    lengths = dask.compute(*map(dask.delayed(len), one_column.to_delayed()))
    return LazyTable.of(array_of_parts(list(map(convert, table.to_delayed())), lengths, like), table, name)


def partition_as_array(name: str, dtype: DType, partition: Any) -> Host:
    entries = from_table(partition, name).dense()
    # A nullable column comes as floats if it has a missing value, which must not be turned into an integer.
    return entries.astype(dtype, copy=False) if dtype.kind in "fc" else entries


def array_of_parts(parts: list[Any], lengths: Any, like: Host) -> Any:
    """Return the Dask array whose chunks of rows are these delayed arrays. It has the type and width of `like`."""
    import dask.array as da

    meta = np.empty((0,) * like.ndim, like.dtype)
    chunks = [
        da.from_delayed(part, (length, *like.shape[1:]), meta=meta) for part, length in zip(parts, lengths, strict=True)
    ]
    return da.concatenate(chunks)
