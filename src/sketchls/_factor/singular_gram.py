"""A Gram matrix that is singular because columns of A depend on each other exactly, as two full sets of dummies do.

Pivoted Cholesky says which columns those are, in n³/3 flops. A Gram matrix cannot tell a null vector from one with
σ < √u, so each is refined and checked on the matrix that was squared. If anything is in doubt, a QR must decide.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from sketchls._backends import CPU, Backend
from sketchls._common import Array, GramTooCoarse, Host
from sketchls._factor.checks import image, is_null_in_A
from sketchls._factor.nullspace import NullSpace
from sketchls._factor.preconditioner import Preconditioner, Rank
from sketchls._factor.reduction import Factor
from sketchls._factor.spectrum import SAFETY, extremes

GRAM_UNCHECKED = 1e-5
"""Up to this κ²u, no rounding in a Gram matrix could be hiding a null vector."""
_PIVOT_POWER = 0.55  # A pivot below u to this power ends the factorization: far above rounding, far below real ones.
_ROUNDING_MARGIN = 1e3  # How far vᴴGv may exceed its expected rounding, for a null vector v.
_STRAY_PIVOTS = 4  # A dependence among thousands of columns has a larger pivot, but there are seldom more of those.
_REFINEMENTS = 3  # Each gains a factor of `GRAM_UNCHECKED` or more.


def has_no_gap(backend: Backend, G: Array) -> bool:
    """Return whether G, for unit columns, has pivots that are too small to keep and too large to be dependences."""
    xp = backend.xp
    n = G.shape[0]
    u = backend.roundoff(backend.real)
    shift = n * u  # This outweighs the rounding in G, so that the factorization goes through.
    R = backend.cholesky(G + shift * backend.eye(n, G.dtype))
    if R is None:
        return False
    pivots = abs(backend.to_host(xp.linalg.diagonal(R))) ** 2
    is_in_gap = (pivots > _ROUNDING_MARGIN * shift) & (pivots < u**_PIVOT_POWER)
    return bool(np.count_nonzero(is_in_gap) > _STRAY_PIVOTS)


@dataclass(frozen=True)
class SingularGram(Factor):
    """The Gram matrix G, and H, for unit or zero columns. Everything here raises `GramTooCoarse` if in doubt."""

    G: Array
    H: Array

    def null_space(self, noise: float) -> NullSpace:
        """Return the dependences. `noise` is how large a null vector's image may be, relative to ‖A‖."""
        backend = self.backend
        u = backend.roundoff(backend.real)
        G = backend.to_host(self.G)
        n = self.order
        pivoted, order, rank, _ = get_lapack_funcs("pstrf", (G,))(G, tol=u**_PIVOT_POWER)
        if not 0 < rank < n:
            raise GramTooCoarse
        kept = order[:rank] - 1
        dropped = order[rank:] - 1
        top = np.triu(pivoted[:rank, :rank])

        N = np.zeros((n, n - rank), G.dtype)
        N[kept] = -CPU.solve_triangular(top, pivoted[:rank, rank:])
        N[dropped] = np.eye(n - rank)
        lengths = CPU.norms(N)
        squared_images = abs(np.vecdot(N.T, (G @ N).T))
        if not np.all(squared_images <= _ROUNDING_MARGIN * n**0.5 * u * lengths**2):
            raise GramTooCoarse

        largest, smallest = extremes(CPU, top)
        noise *= largest
        column_noise = self.reduction.A.columns.noise
        coarsest = noise if column_noise is None else max(noise, column_noise.max())
        if u * largest**2 > GRAM_UNCHECKED * smallest**2 or smallest <= SAFETY * coarsest:
            raise GramTooCoarse

        self._refine(N, top, kept, noise * lengths)
        vanished = G.diagonal() == 0
        if self.fidelity.is_sketched or vanished.any():  # A column's squares can underflow.
            A = self.reduction.A
            if not is_null_in_A(A, None, self.scale, backend.from_host(N), vanished, noise):
                raise GramTooCoarse

        R = np.empty((rank, n), G.dtype, order="F")
        R[:, kept] = top
        R[:, dropped] = -top @ N[kept]
        return NullSpace(R, self.host_scale, N, noise, np.full(n, noise / smallest), smallest)

    def _refine(self, N: Host, top: Host, kept: Host, limits: Host) -> None:
        """Correct the null vectors in place, until their images are within the limits. One pass for each try."""
        backend = self.backend
        scale = self.scale[:, None]
        for _ in range(_REFINEMENTS):
            gradient, images = image(self.reduction.matrix, None, backend.from_host(N) / scale)
            gradient = backend.to_host(gradient / scale)[kept]
            N[kept] += CPU.solve_triangular(top, CPU.solve_triangular(top, gradient, adjoint=True))
            if np.all(images <= limits):
                return
        raise GramTooCoarse

    def preconditioner(self, rank: Rank) -> tuple[Preconditioner, Array]:
        backend = self.backend
        assert rank.subspace is not None
        times_basis = rank.subspace.times_orthonormal
        restricted_G = times_basis(CPU.adjoint(times_basis(backend.to_host(self.G))))
        restricted_H = CPU.adjoint(times_basis(CPU.adjoint(backend.to_host(self.H))))
        R = backend.cholesky(backend.from_host(restricted_G))
        if R is None:
            raise GramTooCoarse
        largest, smallest = extremes(backend, R)
        if backend.roundoff(backend.real) * largest**2 > GRAM_UNCHECKED * smallest**2:
            raise GramTooCoarse
        rhs = backend.solve_triangular(R, backend.from_host(restricted_H), adjoint=True)
        return self._with_triangle(rank, R, largest, smallest), rhs
