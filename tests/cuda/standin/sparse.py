"""`cupyx.scipy.sparse` over SciPy: the buffers, the conversions and the products."""

import cupyx.scipy.sparse as real
import scipy.sparse
from standin.array import ndarray, on_device
from standin.signatures import check_call


class _Sparse:
    def __init__(self, matrix, *, copy=True):
        assert matrix.dtype.char in "?fdFD", "CuPy has no sparse matrices of this type"
        self.memory = getattr(scipy.sparse, type(self).__name__)(matrix, copy=copy)
        for name in ("data", "indices", "indptr", "row", "col"):
            if hasattr(self.memory, name):
                if matrix.format == self.memory.format and name != "data":  # SciPy narrows 64-bit indices.
                    setattr(self.memory, name, getattr(matrix, name).copy())
                setattr(self, name, ndarray(getattr(self.memory, name)))
        for name in ("shape", "ndim", "dtype", "nnz", "format"):
            setattr(self, name, getattr(self.memory, name))

    @property
    def T(self):
        return self.transpose()

    def tocsr(self):
        return self if self.format == "csr" else _adopt(self.memory.tocsr())

    def __matmul__(self, X):
        return on_device(self.memory.__matmul__, X)


class spmatrix(_Sparse):
    pass


class sparray(_Sparse):
    pass


def issparse(x):
    return isinstance(x, _Sparse)


def _adopt(matrix):
    return CLASSES[type(matrix).__name__](matrix, copy=False)


def _method(name):
    def method(self, *args, **kwargs):
        check_call(getattr(getattr(real, type(self).__name__), name), self, *args, **kwargs)
        # SciPy's astype, unlike CuPy's, sums duplicates in place.
        matrix = self.memory.copy() if name == "astype" else self.memory
        return _adopt(getattr(matrix, name)(*args, **kwargs))

    return method


for _name in ("astype", "conj", "conjugate", "copy", "tocoo", "tocsc", "transpose"):
    setattr(_Sparse, _name, _method(_name))

CLASSES = {
    f"{format}_{kind}": type(f"{format}_{kind}", (base,), {"__module__": "cupyx.scipy.sparse"})
    for format in ("coo", "csc", "csr", "dia")
    for kind, base in (("matrix", spmatrix), ("array", sparray))
}
