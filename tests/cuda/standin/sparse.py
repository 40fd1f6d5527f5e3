"""`cupyx.scipy.sparse` over SciPy: the buffers, the conversions and the products."""

from copy import copy

import cupyx.scipy.sparse as real
import numpy as np
import scipy.sparse
from standin.array import ndarray, on_device
from standin.signatures import check_call

BUFFERS = {"coo": ("row", "col"), "csc": ("indices", "indptr"), "csr": ("indices", "indptr"), "dia": ("offsets",)}
"""The index arrays of each format."""


class _Sparse:
    """As in CuPy, a caller may replace the buffers with any arrays."""

    def __init__(self, matrix, shape=None):
        if isinstance(matrix, tuple):  # data, indices and indptr, on the device
            self._hold(self._twin(shape, dtype=matrix[0].dtype))
            self.data, self.indices, self.indptr = matrix
            return
        assert matrix.dtype.char in "?fdFD", "CuPy has no sparse matrices of this type"
        self._hold(matrix.copy() if matrix.format == type(self).__name__[:3] else self._twin(matrix), like=matrix)

    def _hold(self, matrix, like=None):
        self._matrix, self.shape, self.ndim, self.format = matrix, matrix.shape, matrix.ndim, matrix.format
        self.data = ndarray(matrix.data)
        for name in BUFFERS[self.format]:  # SciPy narrows 64-bit indices.
            indices = getattr(matrix, name)
            setattr(self, name, ndarray(indices.astype(getattr(like, name, indices).dtype, copy=False)))

    @property
    def _twin(self):
        return getattr(scipy.sparse, type(self).__name__)

    @property
    def memory(self):
        matrix = copy(self._matrix)
        for name in ("data", *BUFFERS[self.format]):
            setattr(matrix, name, getattr(self, name).memory)
        return matrix

    @property
    def dtype(self):
        return self.data.dtype

    @property
    def nnz(self):
        return self.memory.nnz

    @property
    def T(self):
        return self.transpose()

    def astype(self, dtype):
        """Unlike SciPy's, this leaves duplicates as they are."""
        matrix = self.memory
        matrix.data = matrix.data.astype(dtype)
        return _adopt(matrix)

    def tocsr(self):
        if self.format == "csr":
            return self
        indices = [getattr(self, name) for name in BUFFERS[self.format]]
        assert {x.dtype for x in indices} in ({np.dtype("i4")}, {np.dtype("i8")}), "cuSPARSE takes one index type"
        assert all(x.flags.c_contiguous for x in (self.data, *indices)), "cuSPARSE takes no strides"
        return _adopt(self.memory.tocsr())

    def __matmul__(self, X):
        return on_device(self.memory.__matmul__, X)

    dot = __matmul__


class spmatrix(_Sparse):
    pass


class sparray(_Sparse):
    pass


def issparse(x):
    return isinstance(x, _Sparse)


def _adopt(matrix):
    adopted = object.__new__(CLASSES[type(matrix).__name__])
    adopted._hold(matrix)
    return adopted


def _method(name):
    def method(self, *args, **kwargs):
        check_call(getattr(getattr(real, type(self).__name__), name), self, *args, **kwargs)
        return _adopt(getattr(self.memory, name)(*args, **kwargs))

    return method


for _name in ("conj", "conjugate", "copy", "tocoo", "tocsc", "transpose"):
    setattr(_Sparse, _name, _method(_name))

CLASSES = {
    f"{format}_{kind}": type(f"{format}_{kind}", (base,), {"__module__": "cupyx.scipy.sparse"})
    for format in BUFFERS
    for kind, base in (("matrix", spmatrix), ("array", sparray))
    if hasattr(real, f"{format}_{kind}")
}
