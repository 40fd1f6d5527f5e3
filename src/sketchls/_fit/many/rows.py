"""The passes over a block of members, written against the Array API. What they return is small, and on the host."""

import numpy as np

from sketchls._backends import Backend
from sketchls._backends.members import LIGHT_SHARE, MANY_ORDERS
from sketchls._common import Array, Host


class ScaledRows:
    """The members' [A B], centred if there is an intercept, weighted, and with each column divided by a power of two.

    Members lie along the first axis of every array. One with an entry or a weight that is not allowed becomes zero.
    """

    def __init__(self, backend: Backend, A: Array, B: Array, W: Array | None, dtype: Array, intercept: bool) -> None:
        xp = backend.xp
        self._backend = backend
        count, m, self._n = A.shape
        both = xp.concat([backend.cast(A, dtype), backend.cast(B, dtype)], axis=2)
        W = backend.zeros((count, m, 1), backend.real) + 1 if W is None else backend.cast(W, backend.real)
        both = xp.where(W == 0, xp.zeros_like(both), both)
        roots = xp.sqrt(W)  # A negative weight shows as NaN.

        peaks = backend.to_host(xp.max(xp.abs(xp.concat([both, backend.cast(roots, dtype)], axis=2)), axis=1))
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
        units = backend.from_host(np.ldexp(1.0, -powers)[:, None, :])
        both = both * units[:, :, :-1]
        roots = roots * units[:, :, -1:]

        total_weight = xp.sum(roots * roots, axis=1, keepdims=True)
        self.total_weight: Host = self._on_host(total_weight)[:, 0, :]
        self.heights: Host = backend.to_host(xp.count_nonzero(roots, axis=1))
        """How many rows have a weight."""
        self.means: Host = np.zeros(self.powers.shape)
        if intercept:
            both = self._centred(both, roots, total_weight)
        self._both = both * roots

    def _centred(self, both: Array, roots: Array, total_weight: Array) -> Array:
        """The heaviest row is subtracted first. That removes a large mean exactly, and makes a constant column zero."""
        backend = self._backend
        xp = backend.xp
        count, _, width = both.shape
        heaviest = xp.broadcast_to(xp.argmax(roots, axis=1, keepdims=True), (count, 1, width))
        shift = xp.take_along_axis(both, heaviest, axis=1)
        both = both - shift
        rest = xp.sum(both * (roots * roots), axis=1, keepdims=True) / backend.nonzero(total_weight)
        self.means = self._on_host(shift + rest)[:, 0, :]
        return both - rest

    def triangles(self) -> tuple[Host, Host]:
        """Return R and QᴴB, for A = QR."""
        A, B = self._sides()
        Q, R = self._backend.xp.linalg.qr(A)
        return self._on_host(R), self._on_host(self._backend.conj(Q).mT @ B)

    def target_norms(self) -> Host:
        return self._norms(self._sides()[1])

    def gradients(self, X: Host) -> tuple[Host, Host]:
        """Return Aᴴ(B − AX), and the norm of each column of B − AX."""
        backend = self._backend
        A, B = self._sides()
        residual = B - A @ backend.cast(backend.from_host(X), A.dtype)
        return self._on_host(backend.conj(A).mT @ residual), self._norms(residual)

    def have_heavy_rows(self) -> Host:
        """Return whether each member has a column in which many of the entries are light."""
        backend = self._backend
        xp = backend.xp
        root_mean_squares = self._norms(self._both) / np.sqrt(np.maximum(self.heights, 1))
        sizes = xp.abs(self._both)
        is_light = (sizes > 0) & (sizes < backend.from_host(root_mean_squares[:, None, :] / MANY_ORDERS))
        light, present = backend.fetch(xp.count_nonzero(is_light, axis=1), xp.count_nonzero(sizes, axis=1))
        return np.asarray(np.any(light > LIGHT_SHARE * present, axis=1))

    def _sides(self) -> tuple[Array, Array]:
        return self._both[:, :, : self._n], self._both[:, :, self._n :]

    def _norms(self, M: Array) -> Host:
        return self._on_host(column_norms(self._backend, M))

    def _on_host(self, x: Array) -> Host:
        values = self._backend.to_host(x)
        return values.astype(np.result_type(values, float), copy=False)


def column_norms(backend: Backend, M: Array) -> Array:
    """Return the norm of each column of each matrix in a stack, for entries of any size."""
    xp = backend.xp
    sizes = xp.abs(M)
    peaks = xp.max(sizes, axis=1, keepdims=True)
    shares = sizes / backend.nonzero(peaks)
    return peaks[:, 0, :] * xp.sqrt(xp.sum(shares * shares, axis=1))
