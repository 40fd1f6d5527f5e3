"""The passes over a block of members, written against the Array API. What they return is small, and on the host."""

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.members import FEW_ORDERS, LIGHT_SHARE, MANY_ORDERS, has_gap
from sketchls._common import Array, DType, Host


class ScaledRows:
    """The members' [A B], centred if there is an intercept, weighted, and with each column divided by a power of two.

    Members lie along the first axis of every array. One with an entry or a weight that is not allowed becomes zero.
    On the device the matrices are transposed, since a sum along the last axis is the quickest.
    """

    def __init__(self, backend: Backend, A: Array, B: Array, W: Array | None, dtype: DType, intercept: bool) -> None:
        xp = backend.xp
        self._backend = backend
        count, m, self._n = A.shape
        both = xp.concat([backend.cast(A, dtype), backend.cast(B, dtype)], axis=2).mT
        both = xp.reshape(xp.reshape(both, (-1,)), both.shape)  # This copy makes each column contiguous.
        roots = xp.ones((count, 1, m), dtype=backend.real, device=backend.device)
        if W is not None:
            roots = xp.sqrt(backend.cast(W, backend.real)).mT  # A negative weight shows as NaN.
            both = xp.where(roots == 0, backend.zeros((), dtype), both)

        peaks = backend.to_host(xp.concat([xp.max(xp.abs(both), axis=2), xp.max(roots, axis=2)], axis=1))
        self.is_valid: Host = np.asarray(np.isfinite(peaks).all(axis=1))
        if not self.is_valid.all():
            is_valid = backend.from_host(self.is_valid[:, None, None])
            both = xp.where(is_valid, both, xp.zeros_like(both))
            roots = xp.where(is_valid, roots, xp.zeros_like(roots))
        least_power = np.finfo(peaks.dtype).minexp
        powers = np.maximum(np.frexp(np.where(self.is_valid[:, None], peaks, 0))[1] - 1, least_power)
        self.powers: Host = powers[:, :-1]
        """Each column was divided by two to this power."""
        self.weight_power: Host = powers[:, -1:]
        """And the roots of the weights by two to this one."""
        units = backend.from_host(np.ldexp(1.0, -powers)[:, :, None])
        both = both * units[:, :-1, :]
        roots = roots * units[:, -1:, :]

        total_weight = xp.vecdot(roots, roots)
        self.total_weight: Host = self._on_host(total_weight)
        self.heights: Host = backend.to_host(xp.count_nonzero(roots, axis=2))
        """How many rows have a weight."""
        self.means: Host = np.zeros(self.powers.shape)
        if intercept:
            both = self._centred(both, roots, total_weight[:, :, None])
        self._both = both if W is None else both * roots

    def _centred(self, both: Array, roots: Array, total_weight: Array) -> Array:
        """The heaviest row is subtracted first. That removes a large mean exactly, and makes a constant column zero."""
        backend = self._backend
        xp = backend.xp
        count, width, _ = both.shape
        heaviest = xp.broadcast_to(xp.argmax(roots, axis=2, keepdims=True), (count, width, 1))
        shift = xp.take_along_axis(both, heaviest, axis=2)
        both = both - shift
        rest = xp.sum(both * (roots * roots), axis=2, keepdims=True) / backend.nonzero(total_weight)
        self.means = self._on_host(shift + rest)[:, :, 0]
        return both - rest

    def triangles(self) -> tuple[Host, Host]:
        """Return R and QᴴB, for A = QR."""
        xp = self._backend.xp
        A, B = self._sides()
        if isinstance(A, np.ndarray) and B.shape[1] <= self._n:  # NumPy can leave Q out, which halves the time.
            both = xp.linalg.qr(self._both.mT, mode="r")
            return both[:, : self._n, : self._n], both[:, : self._n, self._n :]
        Q, R = xp.linalg.qr(A.mT)
        return self._on_host(R), self._on_host(self._backend.conj(Q).mT @ B.mT)

    def target_norms(self) -> Host:
        return self._norms(self._sides()[1])

    def gradients(self, X: Host) -> tuple[Host, Host]:
        """Return Aᴴ(B − AX), and the norm of each column of B − AX."""
        backend = self._backend
        A, B = self._sides()
        residual = B - backend.cast(backend.from_host(X), A.dtype).mT @ A
        return self._on_host(A @ backend.conj(residual).mT).conj(), self._norms(residual)

    def have_heavy_rows(self, which: Host) -> Host:
        """Return whether each of these members has many light rows, or a column with a gap above many light entries."""
        backend = self._backend
        xp = backend.xp
        both = xp.take(self._both, backend.from_host(which), axis=0)
        root_mean_squares = self._norms(both) / np.sqrt(np.maximum(self.heights[which], 1))
        sizes = xp.abs(both) / backend.nonzero(backend.from_host(root_mean_squares[:, :, None]))
        of_rows = xp.max(sizes[:, : self._n, :], axis=1, keepdims=True)
        sizes = xp.concat([sizes, of_rows], axis=1)
        limits = 0.0, 1 / MANY_ORDERS, 1 / FEW_ORDERS
        present, not_light, large = backend.fetch(*(xp.count_nonzero(sizes > limit, axis=2) for limit in limits))
        light = present - not_light
        is_uneven = light > LIGHT_SHARE * present
        return np.asarray(is_uneven[:, -1] | np.any(is_uneven & has_gap(light, not_light - large), axis=1))

    def _sides(self) -> tuple[Array, Array]:
        return self._both[:, : self._n, :], self._both[:, self._n :, :]

    def _norms(self, M: Array) -> Host:
        """Return the norms along the last axis, for entries of any size."""
        xp = self._backend.xp
        sizes = xp.abs(M)
        peaks = xp.max(sizes, axis=2, keepdims=True)
        shares = sizes / self._backend.nonzero(peaks)
        return self._on_host(peaks[:, :, 0] * xp.sqrt(xp.vecdot(shares, shares)))

    def _on_host(self, x: Array) -> Host:
        values = self._backend.to_host(x)
        return values.astype(np.result_type(values, float), copy=False)
