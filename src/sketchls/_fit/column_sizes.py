"""The rough norms of a wide matrix's columns. Its factor is of the rows, and knows nothing of them."""

import math

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, power_of_two
from sketchls._matrices import Matrix
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor import STEEP, probes

_PROBES = 8
_DOUBT = 3  # With so many probes, hardly any column's norm is off by more than this factor.
_FEW = 0.25  # Of the columns.
_CLEAR_OF_NOISE = 30  # The noise is relative to ‖A‖, which is several times a column.
_SHARE_OF_RANGE = 0.45  # Of the exponent's range, for a column's factor. A pass may square it.


class ColumnSizes:
    def __init__(self, A: Matrix) -> None:
        """The norms come from random combinations of the rows. One pass."""
        self._backend = backend = A.backend
        m, n = A.shape
        origin = backend.zeros((n, _PROBES), A.working)
        mixtures, _ = A.gradient(origin, A.storage.align(probes(backend, origin, m, _PROBES), A.working))
        self._sizes = backend.to_host(backend.safe_norms(mixtures.T)) / math.sqrt(_PROBES)

    @property
    def are_mostly_alike(self) -> bool:
        """Whether no more than a few columns are far below the largest, as in any long matrix some are by chance."""
        return bool(self._sizes.max() <= _DOUBT * STEEP * np.quantile(self._sizes, _FEW))

    def terms(self, X: Array, b_norm: Host) -> Host:
        """Return the size of b and of the terms of Ax."""
        return np.asarray(np.hypot(b_norm, CPU.safe_norms(self._sizes[:, None] * self._backend.to_host(X))))

    def least_terms(self, X: Array, b_norm: Host) -> Host:
        """Return a lower bound on the `terms` of any z that fits as the x of least norm does. For those, xᴴz = ‖x‖²."""
        x = self._backend.to_host(X)
        x_norm = CPU.safe_norms(x)
        dual_norm = CPU.safe_norms(x / CPU.nonzero(x_norm) / CPU.nonzero(self._sizes)[:, None])
        return np.asarray(np.hypot(b_norm, x_norm / CPU.nonzero(dual_norm)))

    def factors(self, penalty: Penalty | None, noise: float) -> Host | None:
        """Return the powers of two that make the columns alike, or None if they are alike enough.

        A ridge λ falls on the scaled unknowns, so a factor below 1 adds to it. Only the columns whose own `noise`
        outweighs √λ are scaled, and only to where it no longer does.
        """
        backend = self._backend
        sizes = self._sizes
        if penalty is None:
            factors = np.where(sizes > 0, sizes.max() / sizes, 1)
        else:
            root = float(backend.to_host(penalty.root[:1])[0])
            factors = np.minimum(root / (_CLEAR_OF_NOISE * noise * sizes), 1)
        limit = float(backend.xp.finfo(backend.real).max) ** _SHARE_OF_RANGE
        factors = power_of_two(np.clip(factors, 1 / limit, limit))
        return factors if factors.max() > _DOUBT * STEEP * factors.min() else None
