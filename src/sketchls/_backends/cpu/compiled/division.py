"""The pass of the running factor for narrow real rows, by its kernel."""

import numpy as np

from sketchls._backends.cpu.compiled import panels
from sketchls._backends.cpu.kernels import division as kernels
from sketchls._backends.cpu.kernels.layout import DOUBLE, aligned_zeros, flat_scale, real_matrix, round_up, view_of
from sketchls._backends.cpu.kernels.tile import TILE_ROWS
from sketchls._backends.division import HEAVY_LEVERAGE, Batch, Divisor
from sketchls._common import Host

_DEPTH = 96  # rows whose products are summed in registers. It is a multiple of the strip on every processor.


class KernelDivider:
    """A divisor, packed once for all the tasks of a pass."""

    def __init__(self, divisor: Divisor, flush: bool) -> None:
        n, k = divisor.z.shape
        order = round_up(n + k, TILE_ROWS)
        negated = np.zeros((order, round_up(n + k, kernels.STRIP)))
        np.negative(divisor.R, out=negated[:n, :n])
        np.negative(divisor.z, out=negated[:n, n : n + k])
        by_panel = negated.reshape(order, -1, kernels.STRIP).transpose(1, 0, 2).copy()
        reciprocals = np.zeros(order)
        reciprocals[:n] = 1 / divisor.R.diagonal()
        reciprocals[n : n + k] = 1
        self._packed = kernels.PackedDivisor(by_panel, reciprocals, n, HEAVY_LEVERAGE)
        self._flush = flush

    def divide(self, batch: Batch, E: Host, leverage: Host) -> Host:
        """Return [YᵀY YᵀE], of which only the upper triangle is right. Fill in E and each row's leverage."""
        T = self._packed
        width = T.n + E.shape[1]
        room = kernels.Workspace(
            strip=aligned_zeros((len(T.reciprocals), kernels.STRIP)),
            panels=aligned_zeros((len(T.panels), _DEPTH, kernels.STRIP)),
        )
        G = panels.zero_tiles(T.n, width, DOUBLE)
        padded = np.empty(round_up(batch.height, kernels.STRIP))
        A = _side(real_matrix(batch.A), batch.scale, batch.shift)
        B = _side(np.require(batch.B, DOUBLE, "A"), batch.target_scale, batch.target_shift)
        kernels.divide(A, B, T, self._flush, room, G, E, padded)
        leverage[:] = padded[: batch.height]
        return G[: T.n, :width]


def _side(M: Host, scale: Host | None, shift: Host | None) -> kernels.ShiftedRows:
    shift = np.zeros(M.shape[1]) if shift is None else np.array(shift, DOUBLE)
    return kernels.ShiftedRows(view_of(M), flat_scale(scale, slice(None)), shift)
