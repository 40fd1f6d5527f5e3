"""Householder QR by LAPACK. Each function returns [R QᴴB], in B's type."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import get_lapack_funcs

from sketchls._backends.cpu import lapack
from sketchls._backends.cpu.workers import map_in_turns
from sketchls._common import Host, split, split_evenly

LARGE = 2**17
"""With more entries than this, a factorization takes long enough that other threads should run meanwhile."""
_UNBLOCKED = 64  # Up to this order, one reflection at a time is quicker, and a little more accurate.
_NARROW = 112  # columns, with the targets
_NARROW_PANEL = 8
_TALL = 4  # rows for each column
_UNBLOCKED_TALL = 28  # On a tall block, one reflection at a time is quicker up to this many columns.
_FEW_TARGETS = 4  # So many cost little to factor along with any M.
_TARGETS_IN_TASK = 512
_BLOCK_ENTRIES = 2**17
_BLOCK_ROWS = 2**13  # On constant columns, the rounding grows in proportion to the rows of a block.
_TRANSPOSED_ENTRIES = 2**15  # So many stay in cache while they are copied from rows to columns.
_TRANSPOSED_ROWS = 128  # With fewer, the copy would write to too many places at once.

Run: TypeAlias = Callable[[Callable[[], Any]], Any]


def _panel(order: int) -> int:
    """Return how many reflections LAPACK applies at once. These were the quickest on OpenBLAS."""
    return min(order, 32 if order < 256 else 96)


def factor(M: Host, B: Host, threads: int = 1, run: Run = operator.call) -> Host:
    """Return [R QᴴB] for M = QR. If M is `LARGE`, LAPACK is called through `run`."""
    order = min(M.shape)
    if is_narrow(M.shape[1], B.shape[1]) and len(M) > _TALL * (order + B.shape[1]) and order:
        return _by_blocks(M, B, threads, run)
    if B.shape[1] > order > 0 and B.size > LARGE:
        return _by_basis(M, B, threads)
    if B.shape[1] > order:  # Factoring [M B] would go on to factor B.
        return _reflect_apart(M, B)
    if M.size > LARGE:
        both = _side_by_side(M, B)
        m, width = both.shape
        panel = _panel(order)
        reflections, work = np.empty((2, panel * width), both.dtype)
        geqrt = partial(lapack.call, "geqrt", m, width, panel, both, m, reflections, panel, work, 0)
        run(geqrt)
        return np.triu(both[:order])
    if order <= _UNBLOCKED:
        both = get_lapack_funcs("geqrf", (B,))(_side_by_side(M, B), overwrite_a=True)[0]
        return _clear_below_diagonal(both[:order].copy())
    return _reflect_apart(M, B)


def is_narrow(n: int, k: int) -> bool:
    """Return whether n columns and k targets are so few that reflections beat every other way to a triangle."""
    return n + k <= _NARROW and k <= max(n, _FEW_TARGETS)


def _by_blocks(M: Host, B: Host, threads: int, run: Run) -> Host:
    """Factor blocks of [M B] that stay in the cache, and then their stacked triangles."""
    m, n = M.shape
    width = n + B.shape[1]
    spans = split_evenly(m, min(_BLOCK_ENTRIES // width, _BLOCK_ROWS))
    reflect = _in_place if width <= _UNBLOCKED_TALL else _onto_zeros

    def top_of(rows: slice) -> Host:
        return np.array(run(partial(reflect, _side_by_side(M[rows], B[rows])))[:n])

    tops = np.array(list(map_in_turns(top_of, spans, threads)))
    tops[:, np.arange(n)[:, None] > np.arange(width)] = 0
    stacked = tops.reshape(-1, width)
    return stacked if len(spans) == 1 else factor(stacked[:, :n], stacked[:, n:])


def _in_place(block: Host) -> Host:
    """Return a column-major block with its triangle on top, and its reflections below the diagonal."""
    return np.asarray(get_lapack_funcs("geqrf", (block,))(block, overwrite_a=True)[0])


def _onto_zeros(block: Host) -> Host:
    """Return the triangle of a column-major block, by adding its rows to one of zeros. That is quicker than geqrt."""
    m, width = block.shape
    R = np.zeros((width, width), block.dtype, order="F")
    reflections, work = np.empty((2, _NARROW_PANEL * width), block.dtype)
    lapack.call("tpqrt", m, width, 0, _NARROW_PANEL, R, width, block, m, reflections, _NARROW_PANEL, work, 0)
    return R


def merge(upper: Host, lower: Host, n: int) -> Host:
    """Return [R QᴴB] for two blocks of rows together, given a full one of order n for each."""
    tpqrt, tpmqrt = get_lapack_funcs(("tpqrt", "tpmqrt"), (upper,))
    R, V, T, _ = tpqrt(n, min(n, 32), upper[:, :n], lower[:, :n])
    if upper.shape[1] == n:
        return np.asarray(R)
    reflected = tpmqrt(n, V, T, upper[:, n:], lower[:, n:], trans=_adjoint_flag(R))[0]
    return np.hstack([R, reflected])


def _by_basis(M: Host, B: Host, threads: int) -> Host:
    """Form Q itself, so that a large B takes one product and no copy."""
    order = min(M.shape)
    geqrt, gemqrt = get_lapack_funcs(("geqrt", "gemqrt"), (B,))
    V, T, _ = geqrt(_panel(order), np.array(M, B.dtype, order="F"), overwrite_a=True)
    Q = gemqrt(V[:, :order], T, np.eye(len(M), order, dtype=B.dtype, order="F"), overwrite_c=True)[0]
    adjoint = Q.conj().T
    products = map_in_turns(
        lambda targets: adjoint @ B[:, targets], split_evenly(B.shape[1], _TARGETS_IN_TASK), threads
    )
    return np.hstack([np.triu(V[:order]), *products])


def _reflect_apart(M: Host, B: Host) -> Host:
    """Factor M alone, and then apply its reflections to B."""
    order = min(M.shape)
    geqrt, gemqrt = get_lapack_funcs(("geqrt", "gemqrt"), (B,))
    V, T, _ = geqrt(_panel(order), np.array(M, B.dtype, order="F"), overwrite_a=True)
    if B.shape[1]:
        B = gemqrt(V[:, :order], T, B, trans=_adjoint_flag(B))[0]
    return _clear_below_diagonal(np.concatenate([V[:order], B[:order]], axis=1))


def _side_by_side(M: Host, B: Host) -> Host:
    """Return a column-major [M B] for LAPACK to overwrite."""
    m, n = M.shape
    both = np.empty((m, n + B.shape[1]), B.dtype, order="F")
    copy_to_columns(M, both[:, :n])
    both[:, n:] = B
    return both


def copy_to_columns(M: Host, target: Host) -> None:
    """Copy M to a column-major array."""
    if M.size <= _TRANSPOSED_ENTRIES or abs(M.strides[0]) < abs(M.strides[1]):
        target[:] = M
        return
    for rows in split(len(M), max(_TRANSPOSED_ROWS, _TRANSPOSED_ENTRIES // M.shape[1])):
        target[rows] = M[rows]


def _adjoint_flag(M: Host) -> str:
    return "C" if M.dtype.kind == "c" else "T"


def _clear_below_diagonal(M: Host) -> Host:
    """Return `numpy.triu(M)`, made in place."""
    M[np.arange(len(M))[:, None] > np.arange(M.shape[1])] = 0
    return M
