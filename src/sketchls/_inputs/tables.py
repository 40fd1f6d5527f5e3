"""The data frames and series of pandas, Polars and Arrow. Missing values become NaN, to be found where NaN is.

Nothing here copies a table. Each column gets a function that converts a few of its rows, when a pass asks for them.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sketchls._backends import CPU
from sketchls._common import ConversionWarning, DType, Host, is_instance, warn
from sketchls._inputs.numbers import ENCODE, numeric
from sketchls._matrices import PLAIN, Columns
from sketchls._matrices.frame import Frame, Reader

_SMALL = 2**18  # A table of this many entries is copied, which takes less time than reading it by columns twice.
_PLAIN_TYPES = "?efdFD" + np.typecodes["AllInteger"]
_NO_ROWS = slice(0, 0)


@dataclass(frozen=True)
class _Column:
    read: Reader
    dtype: DType
    """The type in which the entries come."""
    sparse: Any = None
    """The pandas `SparseArray`, if the column is one and leaves out its zeros."""


@dataclass(frozen=True)
class Table:
    data: Host | list[_Column]
    """One NumPy array, if the table is one block of memory already, or is a series."""
    height: int
    dtype: DType
    column_types: list[DType]
    """Those in which the columns came."""

    @classmethod
    def of_array(cls, array: Host) -> "Table":
        width = array.shape[1] if array.ndim == 2 else 1
        return cls(array, len(array), array.dtype, [array.dtype] * width)

    def dense(self) -> Host:
        """Return the table as one array, which is a copy if its columns lie apart."""
        if not isinstance(self.data, list):
            return self.data
        return self._frame(self.data, PLAIN).entries(slice(None))

    def matrix(self, columns: Columns) -> Any:
        """Return the table as an array, a SciPy sparse matrix or a `Frame`, whichever suits it."""
        if not isinstance(self.data, list):
            return self.data
        entries = self.height * len(self.data)
        stored = sum(self.height if column.sparse is None else column.sparse.npoints for column in self.data)
        if 2 * stored < entries:
            return self._sparse(self.data)
        return self.dense() if entries <= _SMALL else self._frame(self.data, columns)

    def _frame(self, data: list[_Column], columns: Columns) -> Frame:
        return Frame([column.read for column in data], self.height, CPU.floating(self.dtype), columns)

    def _sparse(self, columns: list[_Column]) -> Any:
        from scipy.sparse import csc_array

        rows = []
        values = []
        for column in columns:
            if column.sparse is None:
                rows.append(np.arange(self.height))
                values.append(column.read(slice(0, self.height)))
            else:
                rows.append(column.sparse.sp_index.indices)
                values.append(column.sparse.sp_values)
        starts = np.cumsum([0, *map(len, rows)])
        arrays = np.concatenate(values, dtype=self.dtype), np.concatenate(rows), starts
        return csc_array(arrays, shape=(self.height, len(columns)))


def is_table(x: Any) -> bool:
    return (
        is_instance(x, "pandas", "DataFrame", "Series")
        or is_instance(x, "polars", "DataFrame", "Series", "LazyFrame")
        or is_instance(x, "pyarrow", "Table", "RecordBatch", "ChunkedArray", "Array")
    )


def is_lazy_table(x: Any) -> bool:
    return is_instance(x, "dask.dataframe", "DataFrame", "Series")


def refuse_query(x: Any, name: str) -> None:
    if is_instance(x, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame, which has no values yet. Pass {name}.collect().")


def from_table(table: Any, name: str) -> Table:
    """Return the table's columns, once their types have been checked."""
    refuse_query(table, name)
    if is_instance(table, "pandas", "DataFrame", "Series"):
        return _from_pandas(table, name)
    return _from_columnar(table, name)


def _of_array(values: Host) -> _Column:
    return _Column(values.__getitem__, values.dtype)


def _whole(column: _Column, height: int) -> Table:
    """Return the table for a series."""
    return Table.of_array(np.asarray(column.read(slice(0, height))))


# pandas


def _from_pandas(table: Any, name: str) -> Table:
    if table.ndim == 1:
        return _whole(_pandas_column(table, name), len(table))
    types = table.dtypes.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.char in _PLAIN_TYPES for dtype in set(types)):
        if len(set(types)) <= 1 and (table.size <= _SMALL or _is_one_block(table)):
            return Table.of_array(table.to_numpy())
        if table.size <= _SMALL:  # pandas copies it in less time than it takes to hand out the columns.
            array = table.to_numpy(_common_type(types))
            return Table(array, len(array), array.dtype, types)
    columns = [_pandas_column(series, f"{name}[{label!r}]") for label, series in table.items()]
    types = [column.dtype for column in columns]
    return Table(columns, len(table), _common_type(types), types)


def _common_type(types: list[DType]) -> DType:
    """Return the type for pandas columns of these types. Integers of any size count as double precision."""
    return np.result_type(*{np.dtype(float) if dtype.kind in "iu" else dtype for dtype in types})


def _is_one_block(table: Any) -> bool:
    """Return whether the columns of a frame of one type lie in one array, so that `to_numpy` copies nothing."""
    first_row = table.iloc[:1]
    return bool(np.may_share_memory(first_row.to_numpy(), first_row.iloc[:, 0].to_numpy()))


def _pandas_column(series: Any, name: str) -> _Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _of_array(numeric(series.to_numpy(), name))
    if is_instance(dtype, "pandas", "SparseDtype"):
        fill = dtype.fill_value
        if dtype.kind in "biufc" and isinstance(fill, int | float | np.number) and fill == 0:
            return _Column(partial(_read_sparse, series.array), dtype.subtype, series.array)
        return _of_array(numeric(series.to_numpy(), name))
    if dtype.kind not in "biuf" and not str(dtype).startswith("decimal"):
        raise TypeError(f"{name} holds text or other non-numeric values ({dtype}). {ENCODE}")
    stored = getattr(dtype, "numpy_dtype", np.dtype(float))
    floating = stored if stored.kind == "f" else np.dtype(float)
    return _Column(partial(_read_nullable, series.array, floating), floating)


def _read_nullable(array: Any, dtype: DType, rows: slice) -> Host:
    return np.asarray(array[rows].to_numpy(dtype, na_value=np.nan))


def _read_sparse(array: Any, rows: slice) -> Host:
    positions = array.sp_index.indices
    first, last = np.searchsorted(positions, [rows.start, rows.stop])
    values = np.zeros(rows.stop - rows.start, array.dtype.subtype)
    values[positions[first:last] - rows.start] = array.sp_values[first:last]
    return values


# Polars and Arrow


def _from_columnar(table: Any, name: str) -> Table:
    import narwhals.stable.v2 as nw

    if is_instance(table, "pyarrow", "Array", "RecordBatch"):
        import pyarrow

        table = pyarrow.table(table) if hasattr(table, "schema") else pyarrow.chunked_array([table])
    frame = nw.from_native(table, eager_only=True, allow_series=True)
    is_polars = frame.implementation.is_polars()
    if isinstance(frame, nw.Series):
        if is_polars and frame.dtype.is_nested():  # It has one array to a row.
            return Table.of_array(numeric(np.asarray(table), name))
        return _whole(_columnar_column(frame, name), len(frame))

    if is_polars and set(frame.schema.dtypes()) in (set(), {nw.Float64()}, {nw.Float32()}):
        try:
            return Table.of_array(table.to_numpy(allow_copy=not all(table.shape)))
        except RuntimeError:
            pass  # The columns do not lie side by side.
    columns = [_columnar_column(series, f"{name}[{series.name!r}]") for series in frame.iter_columns()]
    if not columns:
        return Table.of_array(np.zeros((len(frame), 0)))
    types = [column.dtype for column in columns]
    return Table(columns, len(frame), np.result_type(*set(types)), types)


def _columnar_column(series: Any, name: str) -> _Column:
    """Return the column for a Narwhals series."""
    import narwhals.stable.v2 as nw

    dtype = series.dtype
    read: Reader
    if dtype.is_temporal() and series.implementation.is_polars():
        unit = _time_unit(series.to_native().dtype)
        warn(
            f"{name} holds dates or times ({dtype}), which were read as a number of {unit}. To choose the origin "
            "and the unit, convert it to numbers first.",
            ConversionWarning,
        )
        read = partial(_read_native, series.to_native().to_physical())
    elif dtype in (nw.Decimal, nw.Int128, nw.UInt128) or (dtype == nw.Boolean and series.null_count()):
        read = partial(_read_as, series, nw.Float64)
    elif dtype.is_numeric() or dtype == nw.Boolean:
        read = partial(_read_native, series.to_native())
    elif dtype in (nw.Object, nw.Unknown):  # Only the entries can show whether they are numbers.
        return _of_array(numeric(series.to_numpy(), name))
    else:
        raise TypeError(f"{name} holds text or other non-numeric values ({dtype}). Drop it, or encode it as numbers.")
    return _Column(read, read(_NO_ROWS).dtype)


def time_units(table: Any) -> list[str | None] | None:
    """Return the unit in which each column of dates or times is read, if there are any. Only Polars' are taken."""
    if not is_instance(table, "polars", "DataFrame", "Series"):
        return None
    types = table.dtypes if len(table.shape) == 2 else [table.dtype]
    units = [_time_unit(dtype) if dtype.is_temporal() else None for dtype in types]
    return units if any(units) else None


def _time_unit(dtype: Any) -> str:
    return "days" if is_instance(dtype, "polars", "Date") else getattr(dtype, "time_unit", "ns")


def _read_native(series: Any, rows: slice) -> Host:
    return np.asarray(series.slice(rows.start, rows.stop - rows.start).to_numpy())


def _read_as(series: Any, dtype: Any, rows: slice) -> Host:
    return np.asarray(series[rows].cast(dtype).to_numpy())
