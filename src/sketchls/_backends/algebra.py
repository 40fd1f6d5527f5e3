"""The second layer of a back end: linear algebra on arrays that are small beside A."""

import numpy as np

from sketchls._backends.device import Device
from sketchls._common import Array, DType, Host


class Algebra(Device):
    """Written against the Array API and its `linalg` extension."""

    def cast(self, x: Array, dtype: DType) -> Array:
        """Return x in this type, without a copy if it has it already."""
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def eye(self, n: int, dtype: DType) -> Array:
        return self.xp.eye(n, dtype=dtype, device=self.device)

    def conj(self, x: Array) -> Array:
        """Return the conjugate, without a copy if x is real."""
        return self.xp.conj(x) if self.is_complex(x.dtype) else x

    def adjoint(self, M: Array) -> Array:
        """Return Mᴴ."""
        return self.conj(M).T

    def squares(self, M: Array) -> Array:
        """Return the squared norm of each column."""
        magnitudes = self.xp.abs(M) if self.is_complex(M.dtype) else M
        return self.xp.sum(magnitudes * magnitudes, axis=0)

    def norms(self, M: Array) -> Array:
        """Return the norm of each column, for entries whose squares are in range."""
        return self.xp.sqrt(self.squares(M))

    def safe_norms(self, M: Array) -> Array:
        """Return the norm of each column, for entries of any size."""
        magnitudes = self.xp.abs(M)  # Complex division takes a reciprocal, which overflows for a subnormal number.
        peaks = self.xp.max(magnitudes, axis=0)
        return peaks * self.norms(magnitudes / self.nonzero(peaks))

    def nonzero(self, x: Array) -> Array:
        """Return x with ones for its zeros: a safe divisor wherever the numerator vanishes with it."""
        return self.xp.where(x == 0, self.xp.ones_like(x), x)

    def rounded(self, x: Array, u: float) -> Array:
        """Return x rounded to the precision with unit roundoff u, whatever its range (Veltkamp's splitting)."""
        ratio = u / self.roundoff(self.real)
        if ratio == 1:
            return x
        spread = x * (ratio + 1)
        return spread - (spread - x)

    def product(self, M: Array, X: Array) -> Array:
        """Return MX."""
        return M @ X

    def gram(self, M: Array) -> Array:
        """Return MᴴM."""
        return self.adjoint(M) @ M

    def triangle(self, M: Array) -> Array:
        """Return R of the reduced Householder factorization M = QR."""
        return self.xp.linalg.qr(M)[1]

    def triangle_of(self, M: Array, B: Array) -> Array:
        """Return [R QᴴB] for the reduced factorization M = QR, in B's type. Factoring [M B] needs no Q."""
        both = self.xp.concat([self.cast(M, B.dtype), B], axis=1)
        return self.triangle(both)[: min(M.shape), :]

    def merge_triangles(self, upper: Array, lower: Array, n: int) -> Array:
        """Return `triangle_of` for two blocks of rows together, given its result for each. R has n columns."""
        both = self.xp.concat([upper, lower])
        return self.triangle_of(both[:, :n], both[:, n:])

    def cholesky(self, G: Array) -> Array | None:
        """Return the upper triangular R with RᴴR = G, or None if the Hermitian G is not positive definite."""
        try:
            R = self.adjoint(self.xp.linalg.cholesky(G))
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        return R if self.all_finite(R) else None  # Some libraries give NaN where others raise.

    def solve_triangular(self, R: Array, B: Array, *, adjoint: bool = False) -> Array:
        """Return R⁻¹B or R⁻ᴴB, for a nonsingular upper triangular R of the same type as the matrix B."""
        xp = self.xp
        # The standard has only LU, which on an upper triangle never pivots and so is back substitution.
        if not adjoint:
            return xp.linalg.solve(R, B)
        # Reversing the rows and columns of Rᴴ makes it an upper triangle too.
        reversed_solution = xp.linalg.solve(xp.flip(self.adjoint(R)), xp.flip(B, axis=0))
        return xp.flip(reversed_solution, axis=0)

    def divide_rows(self, M: Array, R: Array) -> Array:
        """Return MR⁻¹, in R's type. Each row is exact for a slightly different R, as it would not be by R's inverse."""
        columns = self.adjoint(self.cast(M, R.dtype))
        return self.adjoint(self.solve_triangular(R, columns, adjoint=True))

    def singular_values(self, M: Array) -> Host:
        """Return the singular values, from the largest down."""
        return self.to_host(self.xp.linalg.svdvals(M))
