"""A sample as a matrix that the caller can hold."""

from typing import Any

import numpy as np

from sketchls._backends import CPU
from sketchls._backends.pattern import SignPattern
from sketchls._common import Host
from sketchls._sketches.gaussian import GaussianSample
from sketchls._sketches.hartley import HartleySample

_BYTES = np.dtype(float).itemsize


def as_matrix(sample: Any, m: int) -> Any:
    """Return the S that meets m rows, in the form that suits it."""
    match sample:
        case SignPattern():
            return _sparse(sample, m)
        case GaussianSample():
            CPU.require_memory(sample.size * m * _BYTES, "The matrix", "Pass a smaller size, or use SparseSign.")
            S = np.empty((sample.size, m))
            for rows, draws in sample.tiles(m):
                S[:, rows] = draws.T * sample.size**-0.5
            return S
        case HartleySample():
            return _operator(sample)
    raise NotImplementedError(f"A {type(sample).__name__} has no explicit form.")


def _sparse(pattern: SignPattern, m: int) -> Any:
    from scipy.sparse import csc_array

    rows, values = pattern.entries(0, m)
    starts = np.arange(m + 1) * pattern.nnz
    return csc_array((values.ravel(), rows.ravel(), starts), shape=(pattern.size, m)).tocsr()


def _operator(sample: HartleySample) -> Any:
    from scipy.sparse.linalg import LinearOperator

    def forward(X: Host) -> Host:
        return np.asarray(sample.apply_to_columns(CPU, _as_columns(X)))

    def adjoint(Y: Host) -> Host:
        return sample.apply_transpose(_as_columns(Y))

    shape = sample.size, sample.length
    return LinearOperator(shape, matvec=forward, rmatvec=adjoint, matmat=forward, rmatmat=adjoint, dtype=float)


def _as_columns(X: Host) -> Host:
    return np.asarray(X, CPU.working(X.dtype)).reshape(len(X), -1)
