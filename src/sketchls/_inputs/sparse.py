"""Other libraries' sparse matrices, as SciPy's or CuPy's."""

import sys
from typing import Any

import numpy as np

from sketchls._backends.dlpack import Restore, borrow, unchanged
from sketchls._common import is_instance


def is_sparse(x: Any) -> bool:
    """Return whether x is a sparse matrix of any library."""
    is_pydata_or_jax = is_instance(x, "sparse", "SparseArray") or is_instance(x, "jax.experimental.sparse", "JAXSparse")
    return _is_scipy_or_cupy(x) or _is_sparse_tensor(x) or is_pydata_or_jax


def as_sparse(x: Any, name: str) -> tuple[Any, Restore] | None:
    """Return x as a sparse matrix of SciPy or CuPy, and the way back to its library; or None if it is not sparse."""
    if _is_scipy_or_cupy(x):
        return x, unchanged
    if is_instance(x, "sparse", "SparseArray"):
        if x.fill_value != 0:
            raise ValueError(f"{name} is sparse, but its fill value is {x.fill_value}. Pass {name}.todense().")
        x = x.asformat("coo")
        return _from_entries(x.data, x.coords, x.shape, name, "todense")
    if _is_sparse_tensor(x):
        x = x.to_sparse_coo().coalesce()
        return _from_entries(x.values(), x.indices(), x.shape, name, "to_dense")
    if is_instance(x, "jax.experimental.sparse", "JAXSparse"):
        x = x.to_bcoo() if hasattr(x, "to_bcoo") else x
        if not hasattr(x, "n_sparse"):
            raise TypeError(f"{name} is a sparse {type(x).__name__}, which is not supported. Pass {name}.todense().")
        return _from_entries(x.data, x.indices.T, x.shape, name, "todense")
    return None


def _is_scipy_or_cupy(x: Any) -> bool:
    return any(name in sys.modules and sys.modules[name].issparse(x) for name in ("scipy.sparse", "cupyx.scipy.sparse"))


def _is_sparse_tensor(x: Any) -> bool:
    return is_instance(x, "torch", "Tensor") and x.layout != sys.modules["torch"].strided


def _from_entries(values: Any, indices: Any, shape: tuple[int, ...], name: str, densify: str) -> tuple[Any, Restore]:
    """Return the COO matrix of these entries. `densify` names the method that the caller could use instead."""
    from scipy.sparse import coo_array

    values, restore = borrow(values, name)
    indices, _ = borrow(indices, name)
    if values.ndim != 1 or len(indices) != len(shape) or not 1 <= len(shape) <= 2:
        raise TypeError(f"{name} is sparse, but not a plain sparse matrix or vector. Pass {name}.{densify}().")
    if not isinstance(values, np.ndarray):
        raise TypeError(f"{name} is sparse and not in main memory. Pass a CuPy sparse matrix, or {name}.{densify}().")
    inside = np.all(indices < np.array(shape)[:, None], axis=0)  # JAX pads with entries that are out of bounds.
    entries = values[inside], tuple(indices[:, inside])
    return coo_array(entries, shape=tuple(shape)), restore
