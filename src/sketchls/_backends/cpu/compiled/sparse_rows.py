"""Sums of squares over the rows of [diag(s)·A, dense]·T, for a real CSR matrix A and a row-major `dense`."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from sketchls._backends.cpu.compiled.sparse import _rows
from sketchls._backends.cpu.kernels import sparse_rows as kernels
from sketchls._backends.cpu.kernels.layout import aligned_zeros, round_up
from sketchls._backends.cpu.kernels.sparse import Csr
from sketchls._backends.cpu.workers import parallel_map, run_all
from sketchls._common import Host, split

_ROWS_IN_A_TASK = 2**14
_CACHED_ROWS = 2**12  # The kernel reads its rows again for each tile, so they should stay in the cache.
_SUMS_IN_A_TASK = 2**18


def quadratic_forms(A: Any, s: Host | None, dense: Host, C: Host, threads: int) -> Host:
    """Return aᵀCa for each row a, where C is symmetric. With C = TTᵀ that is the squared norm of aᵀT."""
    C = np.ascontiguousarray(C)
    forms = np.empty(A.shape[0])

    def fill(rows: slice) -> None:
        kernels.quadratic_forms(_rows(A, s, rows), dense[rows], C, forms[rows])

    run_all(fill, split(len(forms), _ROWS_IN_A_TASK), threads)
    return forms


def total_over_groups(
    A: Any,
    s: Host | None,
    dense: Host,
    T: Host,
    r: Host,
    codes: Host,
    of_groups: Callable[[Host, Host], Host],
    threads: int,
) -> Host:
    """Return the sum of `of_groups` over batches of the groups 0, 1, 2, …, of which `codes` has one for each row.

    It is given Σrq and Σq² over the rows q of each group in the batch. So no array has a row for every group.
    """
    rows = _rows(A, s, slice(0, A.shape[0]))
    tiles = _tiled(T)
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")  # Short codes sort by radix.
    edges = np.append(0, np.cumsum(np.bincount(codes)))
    width = T.shape[1]

    def of_batch(batch: tuple[int, int]) -> Host:
        own_edges = edges[batch[0] : batch[1] + 1]
        products, squares = np.zeros((2, len(own_edges) - 1, len(tiles) * kernels.TILE))
        for start in range(own_edges[0], own_edges[-1], _CACHED_ROWS):
            chosen = order[start : min(start + _CACHED_ROWS, own_edges[-1])]
            packed = _packed(rows, dense, A.shape[1], chosen)
            kernels.add_group_sums(
                packed, tiles, r[chosen], (own_edges - start).clip(0, len(chosen)), products, squares
            )
        return of_groups(products[:, :width], squares[:, :width])

    return np.asarray(sum(parallel_map(of_batch, _batches(edges, width), threads)))


def _packed(A: Csr, dense: Host, n: int, chosen: Host) -> kernels.Packed:
    """Return these rows of [A, dense], where A has n columns."""
    lengths = A.starts[chosen + 1] - A.starts[chosen] + dense.shape[1]
    starts = np.append(0, np.cumsum(lengths))
    rows = kernels.Packed(np.empty(starts[-1]), np.empty(starts[-1], np.int32), starts)
    kernels.pack(A, dense, n, chosen, rows)
    return rows


def _tiled(T: Host) -> Host:
    """Return T's columns in contiguous tiles, the last filled up with zeros."""
    height, width = T.shape
    tiles = aligned_zeros((round_up(width, kernels.TILE) // kernels.TILE, height, kernels.TILE))
    for tile, start in zip(tiles, range(0, width, kernels.TILE), strict=True):
        part = T[:, start : start + kernels.TILE]
        tile[:, : part.shape[1]] = part
    return tiles


def _batches(edges: Host, width: int) -> list[tuple[int, int]]:
    """Return runs of groups that have neither many rows nor many sums. They do not depend on the threads."""
    count = len(edges) - 1
    by_rows = np.searchsorted(edges, np.arange(0, edges[-1], _ROWS_IN_A_TASK))
    most = max(_SUMS_IN_A_TASK // width, width)  # A batch's result may have width² entries, and must be worth them.
    runs = pairwise(np.unique(np.append(by_rows, count)).tolist())
    return [(start, min(start + most, stop)) for first, stop in runs for start in range(first, stop, most)]
