"""The pass of the running factor on NumPy arrays: see `_backends/division.py`."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from sketchls._backends.cpu import lapack, machine
from sketchls._backends.division import HEAVY_LEVERAGE, Batch, Divisor, Quotients, growth_of
from sketchls._backends.portable import Backend
from sketchls._common import Host, split, tree_reduce

_KERNEL_COLUMNS = 400  # With more, the divisor and the sums outgrow a core's cache,
_AVX512_KERNEL_COLUMNS = 1200  # which is larger beside AVX-512, where OpenBLAS's own solve is also slow.
_TASK_ENTRIES = 2**17  # With fewer, a task's Python is no longer a small part of it.
_LEAST_TASK_ROWS = 512  # Each task reads all of R, and the kernel's tasks have sums of that size to be added.
_SAFE_SIZE = 1e-120
"""Beside a column of this norm, a subnormal entry is far below the rounding, whatever its weight."""


def divide(backend: Backend, batch: Batch, divisor: Divisor, may_compile: bool) -> Quotients:
    """Return what `Backend.divide` does."""
    n, k = divisor.z.shape
    leverage = np.empty(batch.height)
    flush = may_compile and _may_flush(divisor)
    most_columns = _AVX512_KERNEL_COLUMNS if machine.vector_width() == 8 else _KERNEL_COLUMNS
    by_kernel = may_compile and divisor.R.dtype.kind == "f" and n + k <= most_columns
    products, misfit = (_by_kernel if by_kernel else _by_blas)(backend, batch, divisor, flush, leverage)
    growth = growth_of(backend, products[:, :n], divisor.probes)
    return Quotients(products, growth, misfit, _heavy(leverage))


def _by_kernel(backend: Backend, batch: Batch, divisor: Divisor, flush: bool, leverage: Host) -> tuple[Host, Host]:
    """Return [YᵀY YᵀE] and the norms of E's columns, and fill in the leverages. Each task sums its own rows."""
    from sketchls._backends.cpu import compiled

    n, k = divisor.z.shape
    E = np.empty((batch.height, k))
    divider = compiled.KernelDivider(divisor, flush)

    def sums_of(rows: slice) -> Host:
        return divider.divide(batch.rows(rows), E[rows], leverage[rows])

    products: Host = tree_reduce(operator.add, backend.map(sums_of, _tasks(batch.height, n + k)))
    G = products[:, :n]
    np.copyto(G, G.T, where=np.tri(n, k=-1, dtype=bool))
    return products, backend.safe_norms(E)


def _by_blas(backend: Backend, batch: Batch, divisor: Divisor, flush: bool, leverage: Host) -> tuple[Host, Host]:
    """Return the same for any type and width. Each task sums YᴴE for its own rows. They then share the Gram matrix."""
    n, k = divisor.z.shape
    R = np.ascontiguousarray(divisor.R)
    z = np.ascontiguousarray(divisor.z, R.dtype)
    quotients = np.empty((batch.height, n), R.dtype)
    run: Callable[[Callable[[], int]], int] = operator.call
    if flush:
        from sketchls._backends.cpu import compiled

        run = compiled.call_flushing

    def divide_some(rows: slice) -> tuple[Host, Host]:
        part = batch.rows(rows)
        Y = quotients[rows]
        _write_equations(part, Y)
        # BLAS sees the transposes of these row-major arrays, and solves RᵀYᵀ = Zᵀ.
        run(partial(lapack.call, "trsm", b"L", b"L", b"N", b"N", n, len(Y), 1.0, R, n, Y, n))
        leverage[rows] = np.vecdot(Y, Y).real
        E = _residuals(part, Y, z)
        heavy = _heavy(leverage[rows])
        Y[heavy] = 0
        E[heavy] = 0
        return backend.adjoint(backend.adjoint(E) @ Y), backend.safe_norms(E)

    H, misfit = tree_reduce(_add_sums, backend.map(divide_some, _tasks(batch.height, n + k)))
    G, _ = backend.normal_equations(quotients, None, quotients[:, :0])
    return np.concatenate([G, H], axis=1), misfit


def _residuals(batch: Batch, Y: Host, z: Host) -> Host:
    """Return E = B − Yz, with no temporary array. With many targets, each sweep over one would count."""
    n, k = z.shape
    E = np.empty((batch.height, k), z.dtype)
    np.subtract(batch.B, 0 if batch.target_shift is None else batch.target_shift, out=E, dtype=E.dtype)
    if batch.target_scale is not None:
        E *= batch.target_scale[:, None]
    if z.any():
        lapack.call("gemm", b"N", b"N", k, len(E), n, -1.0, z, k, Y, n, 1.0, E, k)  # Eᵀ −= zᵀYᵀ
    return E


def _add_sums(first: tuple[Host, Host], second: tuple[Host, Host]) -> tuple[Host, Host]:
    return first[0] + second[0], np.hypot(first[1], second[1])


def _write_equations(batch: Batch, Z: Host) -> None:
    """Fill Z as `Batch.equations` would, with no temporary array."""
    if batch.shift is None:
        Z[:] = batch.A
    else:
        Z[:, 0] = 1
        np.subtract(batch.A, batch.shift, out=Z[:, 1:])
    if batch.scale is not None:
        Z *= batch.scale[:, None]


def _heavy(leverage: Host) -> Host:
    """Return the indices of the rows that are heavy, or not finite."""
    return np.flatnonzero(~(leverage <= HEAVY_LEVERAGE))


def _tasks(m: int, width: int) -> list[slice]:
    """Return runs of equal height. Their number is a power of two, which most counts of threads divide."""
    least = max(_TASK_ENTRIES // width, _LEAST_TASK_ROWS)
    count = 1 << max((m // least).bit_length() - 1, 0)
    return split(m, -(-m // count))


def _may_flush(divisor: Divisor) -> bool:
    """Return whether subnormal numbers, which are slow, may count as zero while rows are divided."""
    pivots = abs(divisor.R.diagonal())
    is_zero_column = pivots == np.finfo(float).smallest_normal
    targets = abs(divisor.z).max(axis=0)
    return bool(np.all((pivots > _SAFE_SIZE) | is_zero_column) and np.all(targets > _SAFE_SIZE))
