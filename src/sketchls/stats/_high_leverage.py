"""The residuals and the slack, 1 − leverage, of rows whose leverage is so near 1 that subtracting loses both.

Split the rows into those high ones, H, and the rest, L. The projector P = QQᵀ has P² = P, and Pr = 0 for the residual
r. So S = I − P_HH, whose diagonal is the slack, and r_H follow from sums over L in which nothing cancels:

    S = P_HL·P_LH + S²,    r_H = −(I − S)⁻¹·P_HL·r_L.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sketchls._common import Array, Host, Tall, add_pairs
from sketchls._matrices import Block, Total
from sketchls.stats._orthonormal import OfBlock, Orthonormal
from sketchls.stats._row_split import RowSplit

LEAST_SLACK = 1e-5
"""A row with less is high. Others lose at most five digits, and ‖S‖ stays far below 1."""

_ROUNDS = 8  # Each multiplies the error in S by 2‖S‖.


class HighRows(NamedTuple):
    """Rows of high leverage, on the host. There are no more of them than Q has columns."""

    indices: Host
    q: Host
    B: Host

    @classmethod
    def of_block(cls, block: Block, is_high: Array, rows: OfBlock) -> list["HighRows"]:
        """Return a list of the block's high rows, which is empty if it has none."""
        backend = block.backend
        positions = np.flatnonzero(backend.to_host(is_high))
        if not positions.size:
            return []
        on_device = backend.from_host(positions)
        q = backend.xp.take(rows(block), on_device, axis=0)
        B = backend.xp.take(block.B, on_device, axis=0)
        return [cls(block.start + positions, *backend.pair_to_host(q, B))]

    @classmethod
    def joined(cls, parts: list["HighRows"]) -> "HighRows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def total_with_high_rows(
    rows: RowSplit, of_block: Callable[[Block], tuple[Array, list[HighRows]]]
) -> tuple[Host, HighRows | None]:
    """Return the sum of what the formed rows give, but for the high ones; and those, if there are any. One pass."""
    Q = rows.formed
    total, parts = Q.A.fold(Total(of_block, add_pairs, least_rows=Q.width), rows.B)
    high = HighRows.joined(parts) if parts else None
    if high is not None and rows.indices is not None:
        high = high._replace(indices=rows.indices[high.indices])
    return Q.A.backend.to_host(total), high


def slack_and_residual(Q: Orthonormal, high: HighRows, B: Tall) -> tuple[Host, Host]:
    """Return both for each high row. They are zero for a row that is fitted exactly whatever its y. One pass."""
    count = len(high.indices)
    of_block = partial(_overlaps_of_block, Q.times(np.hstack([high.q.T, Q.z])), high.indices)
    sums = Q.A.backend.to_host(Q.A.fold(Total(of_block), B))
    is_free = np.sqrt(np.diagonal(sums)) > Q.overlap_noise(high.q)
    overlaps = sums[is_free, :count][:, is_free]

    S = overlaps
    for _ in range(_ROUNDS):
        S = overlaps + S @ S
    slack = np.zeros(count)
    residual = np.zeros(high.B.shape)
    slack[is_free] = np.diagonal(S)
    residual[is_free] = -np.linalg.solve(np.eye(len(S)) - S, sums[is_free, count:])
    return slack, residual


def _overlaps_of_block(products: OfBlock, high: Host, block: Block) -> Array:
    """Return the block's share of P_HL·[P_LH r_L]."""
    backend = block.backend
    both = products(block)
    is_low = ~np.isin(block.start + np.arange(block.A.shape[0]), high)
    P = both[:, : len(high)] * backend.from_host(is_low[:, None].astype(float))
    residual = block.B - both[:, len(high) :]
    return backend.xp.concat([backend.gram(P), P.T @ residual], axis=1)
