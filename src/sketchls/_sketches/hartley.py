"""The subsampled randomized trigonometric transform, on the Hartley transform."""

from dataclasses import dataclass

import numpy as np

from sketchls._backends import Backend
from sketchls._common import Array, Host, cached


@dataclass(frozen=True)
class HartleySample:
    """S = √(length/size)·PHDΠ: shuffle the rows, flip their signs, transform, and keep `size` of them.

    H is the orthogonal Hartley transform, which is real and needs only an FFT. The shuffle is there because
    H mixes neighbouring rows poorly, and rows of high leverage often are neighbours.
    """

    seed: int
    size: int
    length: int

    @cached
    def _draws(self) -> tuple[Host, Host, Host]:
        """The order of the rows, their signs, and the rows of the transform that are kept."""
        rng = np.random.default_rng(self.seed)
        shuffle = rng.permutation(self.length)
        signs = rng.choice([-1.0, 1.0], self.length)
        kept = rng.choice(self.length, self.size, replace=False)
        return shuffle, signs, kept

    def apply_to_columns(self, backend: Backend, columns: Array) -> Array:
        """Return S @ columns."""
        xp = backend.xp
        if backend.is_complex(columns.dtype):
            real = self.apply_to_columns(backend, xp.real(columns))
            imag = self.apply_to_columns(backend, xp.imag(columns))
            return backend.cast(real, columns.dtype) + 1j * backend.cast(imag, columns.dtype)
        shuffle, signs, kept = self._draws
        mixed = xp.take(columns, backend.from_host(shuffle), axis=0) * backend.from_host(signs[:, None])

        # With F the Fourier transform, H[k] = Re F[k] − Im F[k], and F[length − k] is F[k] conjugated.
        mirrored = kept > self.length // 2
        frequencies = np.where(mirrored, self.length - kept, kept)
        imag_signs = np.where(mirrored, 1.0, -1.0)
        F = xp.take(xp.fft.rfft(mixed, axis=0), backend.from_host(frequencies), axis=0)
        H = xp.real(F) + xp.imag(F) * backend.from_host(imag_signs[:, None])
        return H * self.size**-0.5

    def apply_transpose(self, Y: Host) -> Host:
        """Return SᵀY, on the host. H is its own transpose."""
        if np.iscomplexobj(Y):
            return self.apply_transpose(Y.real) + 1j * self.apply_transpose(Y.imag)
        shuffle, signs, kept = self._draws
        spread = np.zeros((self.length, Y.shape[1]))
        spread[kept] = Y
        F = np.fft.fft(spread, axis=0)
        product = np.empty_like(spread)
        product[shuffle] = (F.real - F.imag) * signs[:, None]
        return np.asarray(product * self.size**-0.5)
