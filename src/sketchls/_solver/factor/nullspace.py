"""From a null space that was found in scaled columns to the subspace of minimum-norm solutions, on the host.

The norm is meant in A's own coordinates, where rounding noise in a null vector's entry for a tiny column can outweigh
its true entries for large ones. So the null vectors are kept in echelon form, where each says how one column depends on
a few others, and the entries that are only noise become exact zeros. All later steps keep those zeros.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from sketchls._backends import Backend
from sketchls._common import Array, Host

_NEGLIGIBLE = -5000  # The binary logarithm of a weight of zero: below any ratio of two floating-point numbers.
_LARGEST_EXPONENT = 1000  # A ratio beyond 2 to this power multiplies an exact zero, and need only stay finite.
_LEAST_EXCESS = 2  # An exchange must gain this many binary digits, so that the exchanges come to an end.
_EXCHANGES_PER_COLUMN = 4  # In case rounding makes them run in a circle all the same.


@dataclass(frozen=True)
class Subspace:
    """The x for which x[dependent] = −Kᴴ·x[free]. Its plain basis Z is the identity in the free rows."""

    free: Host
    dependent: Host
    K: Host

    def times(self, X: Host) -> Host:
        """Return XZ."""
        XZ: Host = np.take(X, self.free, axis=1)
        XZ -= X[:, self.dependent] @ self.K.conj().T
        return XZ

    def basis(self, backend: Backend) -> Array:
        """Return an orthonormal basis."""
        Z = backend.from_host(self.times(np.eye(sum(self.K.shape), dtype=self.K.dtype)))
        if not len(self.free):
            return Z
        return orthonormalize(backend, Z)

    @property
    def skew(self) -> float:
        """‖K‖, which is about the condition number of Z."""
        return float(np.linalg.norm(self.K, 2))


@dataclass(frozen=True)
class NullSpace:
    """Null `vectors` of a factor R of A·diag(scale)⁻¹, known up to `noise` in Rv and `uncertainty` in each row."""

    R: Host
    scale: Host
    vectors: Host
    noise: float
    uncertainty: Host
    gap: float
    """The least singular value of R that is not noise."""

    def complement(self, scale: Host, free: int, weights: Host | float = 1.0) -> Subspace:
        """Return the x for which Σ|weightⱼ·xⱼ|² is least along every null vector, in the coordinates diag(scale)·x.

        Entries of zero weight then have the least norm, in which the first `free` do not count.
        """
        # Weights and scales are held as digits and a power of two, since their products may be out of range.
        is_free = np.arange(len(scale)) < free
        weights = weights * ~is_free
        weight_digits, weight_power = np.frexp(np.where(weights > 0, weights, 1))
        weight_power = weight_power + _NEGLIGIBLE * (weights == 0) + _NEGLIGIBLE * is_free
        own_digits, own_power = np.frexp(self.scale)
        new_digits, new_power = np.frexp(scale)

        log_weights = np.log2(weight_digits) + weight_power - np.log2(self.scale)
        N, dependent = self._echelon_form(log_weights)
        others = np.setdiff1d(np.arange(len(N)), dependent)

        # Orthogonality to a null vector weighs its entry j by weightⱼ²/(self.scaleⱼ·scaleⱼ).
        digits = weight_digits**2 / (own_digits * new_digits)
        power = 2 * weight_power - own_power - new_power
        exponents = np.minimum(power[others, None] - power[dependent], _LARGEST_EXPONENT)
        ratios = np.ldexp(digits[others, None] / digits[dependent], exponents)
        return Subspace(others, dependent, N[others] * ratios)

    def dependences(self) -> Host:
        """Return null vectors that each involve few columns, with exact zeros for the others."""
        return self._echelon_form(np.zeros(len(self.scale)))[0]

    def _echelon_form(self, log_weights: Host) -> tuple[Host, Host]:
        """Return null vectors N, and indices with N[indices] = I. Each is about its vector's largest weighted entry."""
        count = self.vectors.shape[1]
        _, pivots = qr(self.vectors.T, mode="r", pivoting=True, check_finite=False)
        dependent = pivots[:count]
        N = np.linalg.solve(self.vectors[dependent].T, self.vectors.T).T
        N[dependent] = np.eye(count)
        N = self._pruned(N, dependent)

        for _ in range(_EXCHANGES_PER_COLUMN * len(N)):
            excess = np.log2(abs(N)) + log_weights[:, None] - log_weights[dependent]
            i, j = np.unravel_index(np.argmax(excess), N.shape)
            if excess[i, j] < _LEAST_EXCESS:
                break
            # Column i takes the place of vector j's dependent column, by a step of Gauss–Jordan elimination.
            dependent[j] = i
            changed = np.flatnonzero(N[i])
            pivot = N[:, j] / N[i, j]
            N[:, changed] -= np.outer(pivot, N[i, changed])
            N[:, j] = pivot
            N[i] = np.arange(count) == j
            N[:, changed] = self._pruned(N[:, changed], dependent[changed])
        return N, dependent

    def _pruned(self, N: Host, dependent: Host) -> Host:
        """Return N without the entries that are noise, wherever what is left is still a null vector."""
        lengths = np.linalg.norm(N, axis=0)
        tidiest = N
        for level in (self.noise, self.uncertainty[:, None]):
            pruned = np.where(abs(N) > level * lengths, N, 0)
            pruned[dependent, np.arange(len(dependent))] = 1
            images = np.linalg.norm(self.R @ pruned, axis=0)
            is_still_null = images <= 2 * self.noise * np.linalg.norm(pruned, axis=0)
            tidiest = np.where(is_still_null, pruned, tidiest)
        return tidiest


def orthonormalize(backend: Backend, Z: Array) -> Array:
    """Return an orthonormal basis of Z's range, as Z times a triangle. Small rows keep their relative accuracy."""
    Z = Z / backend.safe_norms(Z)
    return backend.adjoint(backend.solve_triangular(backend.triangle(Z), backend.adjoint(Z), adjoint=True))
