"""Which kind of `Matrix` stands for which kind of input."""

import sys
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj, is_cupy_array

from sketchls._backends import CpuBackend, backend_of
from sketchls._backends.dlpack import Restore, unchanged
from sketchls._common import ShapeError, is_instance
from sketchls._inputs.arrays import as_array
from sketchls._inputs.columns import columns_of
from sketchls._inputs.lazy import LazyTable, from_lazy_table
from sketchls._inputs.numbers import numeric
from sketchls._inputs.rows import Rows, made_matrix
from sketchls._inputs.sparse import as_sparse, is_sparse
from sketchls._inputs.tables import from_table, is_lazy_table, is_table
from sketchls._matrices import PLAIN, Columns, Dense, Matrix
from sketchls._matrices.mapped import Mapped, mapping_of
from sketchls._matrices.operator import Operator
from sketchls._matrices.sparse import Sparse
from sketchls._matrices.streamed import Dataset


def as_matrix(A: Any, name: str) -> tuple[Matrix, Restore]:
    """Return A as a `Matrix`, and the way from its back end's arrays to the caller's."""
    if type(A) is np.ndarray:  # The usual case, for which a small solve has no time to rule out the others.
        return _dense(A, columns_of(A), name)
    values, columns = _unlabelled(A, name)
    return _kind_of(values, columns, name)


def is_read_in_place(x: Any) -> bool:
    """Return whether x is another library's matrix, which `numpy.asarray` would copy, move, misread or refuse.

    A data frame does not count.
    """
    if isinstance(x, np.ndarray | np.generic | list | tuple):
        return False
    is_container = is_lazy_table(x) or is_instance(x, "xarray", "DataArray", "Variable") or _is_dataset(x)
    return is_container or isinstance(x, Rows) or _is_operator(x) or is_sparse(x) or is_array_api_obj(x)


def stored_apart(b: Any, name: str) -> Matrix | None:
    """Return a 2-D table or dataset as a `Matrix` that reads it where it lies, if an array of it would be a copy."""
    if _is_dataset(b) and len(b.shape) == 2:
        return Dataset(_numeric_matrix(b, name), b.chunks, PLAIN, name)
    if is_table(b) and len(getattr(b, "shape", ())) == 2:
        table = from_table(b, name)
        values = table.matrix(PLAIN)
        return values if isinstance(values, Matrix) else _dense(table.dense(), PLAIN, name)[0]
    return None


def _unlabelled(A: Any, name: str) -> tuple[Any, Columns]:
    """Return the matrix inside a labelled container, or else A itself; and its columns."""
    if is_lazy_table(A):
        A = from_lazy_table(A, name)
    if isinstance(A, LazyTable):
        return _upright(A.array), A.columns
    if is_table(A):
        table = from_table(A, name)
        columns = columns_of(A, table.column_types, table.dtype)
        return _upright(table.matrix(columns)), columns
    if is_instance(A, "dask.array", "Array") and np.isnan(A.shape[1:]).any():
        A = A.copy().compute_chunk_sizes()  # That works in place.
    columns = columns_of(A)
    if not is_instance(A, "xarray", "DataArray"):
        return A, columns
    if A.ndim == 2 and A.chunks is None and not A.variable._in_memory:
        chunks = A.encoding.get("chunksizes") or A.encoding.get("chunks")
        return Dataset(A.variable, chunks, columns, name), columns
    return _upright(A.data), columns


def _upright(values: Any) -> Any:
    """Return a series as one column."""
    return values[:, None] if len(values.shape) == 1 else values


def _kind_of(A: Any, columns: Columns, name: str) -> tuple[Matrix, Restore]:
    if isinstance(A, Matrix):
        return A, unchanged
    if isinstance(A, Rows):
        return made_matrix(A, name)
    if _only_wraps_a_matrix(A):
        A = A.A
    if found := as_sparse(A, name):
        sparse, restore = found
        return _sparse(_numeric_matrix(sparse, name), columns, name), restore
    if _is_operator(A):
        return _operator(_numeric_matrix(A, name), columns, name), unchanged
    if is_instance(A, "dask.array", "Array"):
        from sketchls._matrices.dask import Chunked

        return Chunked.checked(_numeric_matrix(A, name), columns, name), unchanged
    if _is_dataset(A):
        return Dataset(_numeric_matrix(A, name), A.chunks, columns, name), unchanged
    return _dense(A, columns, name)


def _dense(A: Any, columns: Columns, name: str) -> tuple[Matrix, Restore]:
    array, restore = as_array(A, name)
    _check_dimensions(array.shape, A, name)
    if mapping_of(array) is not None:
        return Mapped(array, columns, name), restore
    return Dense(backend_of(array, array.shape), array, columns), restore


def _sparse(A: Any, columns: Columns, name: str) -> Matrix:
    if type(A).__module__.startswith("cupyx"):
        return Sparse.checked(backend_of(A.data), A, columns, name)
    from sketchls._backends.cpu.sparse import SparseCpuBackend

    return Sparse.checked(SparseCpuBackend(shape=A.shape), A, columns, name)


def _operator(A: Any, columns: Columns, name: str) -> Matrix:
    if is_instance(A, "cupyx.scipy.sparse.linalg", "LinearOperator"):
        within = _cupy_array_within(A)
        on_its_device = sys.modules["cupy"].empty(0) if within is None else within
        return Operator.checked(backend_of(on_its_device), A, columns, name)
    return Operator.checked(CpuBackend(shape=A.shape), A, columns, name)


def _cupy_array_within(operator: Any) -> Any:
    """Return an array that a CuPy operator was built from, if it shows one. CuPy keeps the operands in `args`."""
    for operand in getattr(operator, "args", ()):
        array = operand.data if hasattr(operand, "nnz") else operand
        if not is_cupy_array(array):
            array = _cupy_array_within(operand)
        if array is not None:
            return array
    return None


def _only_wraps_a_matrix(A: Any) -> bool:
    """Return whether A is what SciPy's `aslinearoperator` makes of a matrix. Our passes over that round less."""
    is_wrapper = type(A).__name__ == "MatrixLinearOperator" and type(A).__module__.startswith("scipy.")
    return is_wrapper and (type(A.A) is np.ndarray or hasattr(A.A, "tocsr"))


def _is_operator(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "rmatvec")


def _is_dataset(A: Any) -> bool:
    return is_instance(A, "h5py", "Dataset") or is_instance(A, "zarr", "Array")


def _numeric_matrix(A: Any, name: str) -> Any:
    """Return A, once it has passed the checks on a dense array's type and shape."""
    numeric(np.empty(0, A.dtype), name)
    _check_dimensions(A.shape, A, name)
    return A


def _check_dimensions(shape: tuple[int, ...], A: Any, name: str) -> None:
    if len(shape) == 2:
        return
    if len(shape) > 2:
        remedy = f"If its leading axes all count rows, pass {name}.reshape(-1, {shape[-1]}). Only solve takes a stack."
    elif shape and is_array_api_obj(A):
        remedy = f"For one column, pass {name}[:, None]."
    else:
        remedy = f"For one column, pass numpy.reshape({name}, (-1, 1))."
    raise ShapeError(f"{name} has shape {tuple(shape)}, but must be a matrix. {remedy}")
