"""The transpose of a wide matrix from which an intercept has been eliminated.

Let s be the row scale, and H the Householder reflection that takes s to the axis of its largest entry, the pivot. All
other rows of H·diag(s)·[1, A] have a zero in the first column, and row j of them is sⱼ(aⱼ − p), where p is a weighted
mean of A's rows. They are a problem in x alone, with one row fewer. The pivot's row is met exactly by the intercept.
"""

from functools import partial

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host
from sketchls._matrices.base import Matrix
from sketchls._matrices.columns import DWARFS, PLAIN, Columns
from sketchls._matrices.dense import Dense
from sketchls._matrices.views import ByParts, MixedColumns
from sketchls._sketches import SignPattern

_DWARFS_IF_SPARSE = 1e4  # A shift fills a sparse matrix in, so more digits must be at stake.
_GAUGE = SignPattern(seed=0, size=32, nnz=2)  # A sketch from which to estimate the length of each row of A.
_GAUGE_MARGIN = 1.5  # Such an estimate is seldom further off than this.
_SUM_ROUNDINGS = 8  # What a factor's sums add to each rounding that the data are allowed.
_LARGEST_RATIO = 1e30  # Stands for a distance of zero.


def contrasts(T: Matrix, s: Host) -> "Contrasts":
    """Return the contrasts for T = Aᵀ. One pass finds the means of A's columns, and one how near each row is to p."""
    backend = T.backend
    averaging = backend.cast(backend.from_host(s[:, None] ** 2 / (s @ s)), T.working)
    means = T.storage.gather(T.residual(-averaging, None))

    shares = s * _reflector(s)
    size, distances = _gauged(T, shares)
    ratios = _ratios(size, distances, s)
    roundoff = backend.roundoff(T.dtype)
    is_dense = T.stored == T.shape[0] * T.shape[1]
    if ratios.max() > (DWARFS if is_dense else _DWARFS_IF_SPARSE):
        nearest = int(np.argmin(np.where(s > 0, distances, np.inf)))
        inner: Matrix = ByParts(T, len(s), PLAIN, partial(_less_column, nearest))
        ratios = _ratios(size, _gauged(inner, shares)[1], s)  # The first distances had the rounding of the means.
    else:
        inner = T
        roundoff += _SUM_ROUNDINGS * backend.roundoff(backend.real)  # The sums are taken before p is.

    noise = T.columns.centred(_GAUGE_MARGIN * ratios, roundoff).noise
    view = Contrasts(inner, s, Columns(noise=None if noise is None else np.delete(noise, np.argmax(s))))
    view.means = means
    return view


def _reflector(s: Host) -> Host:
    """Return the v for which H = I − wvᵀ, where w is s with ‖s‖ added at the pivot."""
    pivot = np.argmax(s)
    norm = CPU.safe_norms(s[:, None]).item()
    w = s.copy()
    w[pivot] += norm
    return np.asarray(w / (norm * w[pivot]))


def _gauged(T: Matrix, shares: Host) -> tuple[float, Host]:
    """Return estimates of the size whose rounding p has, and of ‖aⱼ − p‖ for each row of A. One pass."""
    rows = T.backend.to_host(T.sketch(_GAUGE))
    p = rows @ shares[:, None]
    size = CPU.safe_norms(np.append(CPU.safe_norms(p), shares * CPU.safe_norms(rows))[:, None])
    return size.item(), CPU.safe_norms(rows - p)


def _ratios(size: float, distances: Host, s: Host) -> Host:
    """Return the size over each distance; or zero for a row that has no contrast, as the pivot and the absent do."""
    ratios = size / np.maximum(distances, max(size / _LARGEST_RATIO, np.finfo(float).tiny))
    ratios[np.argmax(s)] = 0
    return np.where(s > 0, ratios, 0)


def _less_column(j: int, part: Matrix) -> Matrix:
    """Return these rows with column j taken from every column. That changes no contrast, and removes the means.

    If it is the column nearest to p, none is left over twice as long as its contrast. Equal entries cancel exactly.
    """
    block = part.rows(slice(None))
    return Dense(part.backend, block - block[:, j : j + 1], PLAIN)


class Contrasts(MixedColumns):
    """The matrix whose columns are the sⱼ(aⱼ − p)."""

    means: Array
    """Of A's columns, as an n×1 array."""

    def __init__(self, T: Matrix, s: Host, columns: Columns) -> None:
        super().__init__(T, len(s) - 1, columns)
        self.pivot = int(np.argmax(s))
        v = _reflector(s)
        others = np.delete(np.arange(len(s)), self.pivot)
        from_host = T.backend.from_host
        self._others = from_host(others)
        self._scale = from_host(s[others])
        self._v = from_host(v)
        self._shares = from_host(s * v)
        """The weight of each row of A in p."""

    def reflect(self, B: Array) -> Array:
        """Return the rows of HB other than the pivot's."""
        xp = self.backend.xp
        along = xp.sum(self._v[:, None] * B, axis=0)
        return xp.take(B, self._others, axis=0) - self._scale[:, None] * along

    def spread(self, X: Array) -> Array:
        xp = self.backend.xp
        X = self._scale[:, None] * X
        with_pivot = xp.concat([X[: self.pivot, :], xp.zeros_like(X[:1, :]), X[self.pivot :, :]])
        return with_pivot - self._shares[:, None] * xp.sum(X, axis=0)

    def mix(self, Y: Array) -> Array:
        backend = self.backend
        p = Y @ backend.cast(self._shares[:, None], Y.dtype)
        return (backend.xp.take(Y, self._others, axis=1) - p) * self._scale
