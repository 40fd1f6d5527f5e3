"""The factor and the fingerprints as one array, since JAX carries nothing else from a solve to its gradient.

JAX may have no double precision, so the array holds their bits. A factor that is not one triangle of the expected order
is stored as zeros, and is made anew. Making it anew every time would double the time of a gradient at 1,000 columns.
"""

from dataclasses import dataclass

import numpy as np

from sketchls._autodiff.unchanged import Fingerprints
from sketchls._common import DType, Host
from sketchls._fit.fit import Fit

WORD = np.dtype(np.uint32)


@dataclass(frozen=True)
class Memo:
    """The layout of the array, which is known while the solve is traced."""

    order: int
    """That of R."""
    fingerprint_sizes: tuple[int, ...]
    dtype: DType

    @property
    def words(self) -> int:
        return sum(self._sizes) * np.dtype(self.dtype).itemsize // WORD.itemsize

    def write(self, fit: Fit, fingerprints: Fingerprints) -> Host:
        """Return the array."""
        R = np.zeros((self.order, self.order))
        scale = np.zeros(self.order)
        M = None if fit.point is None else fit.point.M
        if M is not None and M.basis is None and M.R.shape == R.shape and M.host_scale.shape == scale.shape:
            R = M.backend.to_host(M.R)
            scale = M.host_scale
        return np.concatenate([R.ravel(), scale, [fit.is_least_norm], *fingerprints], dtype=self.dtype).view(WORD)

    def read(self, words: Host) -> tuple[tuple[Host, Host] | None, bool, Fingerprints]:
        """Return R with its column scale, or None if they were not stored; `is_least_norm`; and the fingerprints."""
        numbers = np.array(words).view(self.dtype)
        R, scale, is_least_norm, *fingerprints = np.split(numbers, np.cumsum(self._sizes)[:-1])
        factor = (R.reshape(self.order, self.order), scale.real) if scale.any() else None
        return factor, bool(is_least_norm[0]), Fingerprints(*fingerprints)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return self.order**2, self.order, 1, *self.fingerprint_sizes
