"""A Gram matrix that is singular because columns of A depend on each other exactly, as two full sets of dummies do.

With a small shift δ, Cholesky's method gives RᴴR = G + δI. Where a column depends on the earlier ones, that column of
R⁻¹ is a null vector of length 1/√δ. A Gram matrix cannot tell a null vector from one with σ < √u, so each is refined
and checked on the matrix that was squared. If anything is in doubt, a QR must decide.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs

from sketchls._backends import CPU, Backend
from sketchls._common import Array, GramTooCoarse, Host, split
from sketchls._solver.factor.checks import image, is_null_in_A
from sketchls._solver.factor.nullspace import NullSpace, Subspace, orthonormalize
from sketchls._solver.factor.preconditioner import Preconditioner, Rank
from sketchls._solver.factor.reduction import Factor
from sketchls._solver.factor.spectrum import SAFETY, extremes, probes

GRAM_UNCHECKED = 1e-5
"""Up to this κ²u, no rounding in a Gram matrix could be hiding a null vector."""
_PIVOT_POWER = 0.55  # A pivot below u to this power is far above rounding, and far below real ones.
_ROUNDING_MARGIN = 1e3  # How far a dependence's pivot may exceed its expected rounding.
_STRAY_PIVOTS = 4  # A dependence among thousands of columns has a larger pivot, but there are seldom more of those.
_SHIFT = 100  # δ is this many times the rounding in G, which is about u√n.
_SUSPECT_PIVOT = 1e-3  # A dependence has the pivot δ‖v‖², where v is 1 in its last column. So that may be a rare dummy.
_LEAST_GAP = 100  # Any other direction must have a σ² of this many times δ. Each refinement gains that factor.
_REFINEMENTS = 3
_GAP_STEPS = 2  # Of inverse iteration. An estimate within a small factor will do.
_CACHED_ROWS = 16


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
        n = self.order
        shift = _SHIFT * n**0.5 * u
        G = backend.to_host(self.G)
        vanished = G.diagonal() == 0
        R = _shifted_cholesky(G, shift)
        if R is None:
            raise GramTooCoarse
        N = _rough_null_vectors(R, shift)

        largest, _ = extremes(CPU, R)
        smallest = _gap(R, N)
        noise *= largest
        column_noise = self.reduction.A.columns.noise
        coarsest = noise if column_noise is None else max(noise, column_noise.max())
        least_square = max(u * largest**2 / GRAM_UNCHECKED, _LEAST_GAP * shift)
        if not smallest**2 >= least_square or smallest <= SAFETY * coarsest:
            raise GramTooCoarse

        N = self._refined(N, R, noise)
        if self.fidelity.is_sketched or vanished.any():  # A column's squares can underflow.
            A = self.reduction.A
            if not is_null_in_A(A, None, self.scale, backend.from_host(N), vanished, noise):
                raise GramTooCoarse
        unshifted = _plus_product(R, -(R @ N), N)
        return NullSpace(unshifted, self.host_scale, N, noise, np.full(n, noise / smallest), smallest)

    def _refined(self, N: Host, R: Host, noise: float) -> Host:
        """Return orthonormal null vectors whose images are within the noise. One pass for each try."""
        backend = self.backend
        scale = self.scale[:, None]
        for _ in range(_REFINEMENTS):
            gradient, images = image(self.reduction.matrix, None, backend.from_host(N) / scale)
            N = N + _divided(R, backend.to_host(gradient / scale))
            if np.all(images <= noise):
                return np.asarray(orthonormalize(CPU, N))
        raise GramTooCoarse

    def basis(self, subspace: Subspace) -> Array:
        """Return the subspace's orthonormal basis, for `preconditioner`. It takes O(n²) for each dependence."""
        L, U = _departure(subspace)
        basis = L @ CPU.adjoint(U)
        basis[subspace.free, np.arange(len(U))] += 1
        # The SVD knows K only to the rounding of its largest entry. K itself keeps a tiny column's share of x.
        Kh = CPU.adjoint(subspace.K)
        basis[subspace.dependent] = -(Kh + Kh @ L[subspace.free] @ CPU.adjoint(U))
        return self.backend.from_host(basis)

    def preconditioner(self, rank: Rank) -> tuple[Preconditioner, Array]:
        backend = self.backend
        assert rank.subspace is not None
        basis = backend.to_host(rank.basis)
        restricted_G = _restricted(backend.to_host(self.G), rank.subspace)
        restricted_H = CPU.adjoint(basis) @ backend.to_host(self.H)
        R = backend.cholesky(backend.from_host(restricted_G))
        if R is None:
            raise GramTooCoarse
        largest, smallest = extremes(backend, R)
        if backend.roundoff(backend.real) * largest**2 > GRAM_UNCHECKED * smallest**2:
            raise GramTooCoarse
        rhs = backend.solve_triangular(R, backend.from_host(restricted_H), adjoint=True)
        return self._with_triangle(rank, R, largest, smallest), rhs


def _shifted_cholesky(G: Host, shift: float) -> Host | None:
    """Return the factor of G + shift·I. G is changed meanwhile, since a copy takes a third as long as the factor."""
    diagonal = G.diagonal().copy()
    np.fill_diagonal(G, diagonal + shift)
    R = CPU.cholesky(G)
    np.fill_diagonal(G, diagonal)
    return R


def _rough_null_vectors(R: Host, shift: float) -> Host:
    """Return orthonormal vectors that are null as far as G can tell, given RᴴR = G + shift·I."""
    n = len(R)
    suspects = np.flatnonzero(abs(R.diagonal()) ** 2 < _SUSPECT_PIVOT)
    V = CPU.solve_triangular(R, np.equal.outer(np.arange(n), suspects).astype(R.dtype))
    quotients = 1 / (shift * CPU.squares(V))  # Rayleigh's, over the shift. A null vector's is 1.
    is_null = quotients < 2
    if not 0 < np.count_nonzero(is_null) < n or np.any(quotients[~is_null] < _LEAST_GAP):
        raise GramTooCoarse
    return np.asarray(orthonormalize(CPU, _divided(R, V[:, is_null])))


def _gap(R: Host, N: Host) -> float:
    """Return an estimate of R's least singular value outside the range of the orthonormal N."""
    v = probes(CPU, R, len(R), 1)
    for _ in range(_GAP_STEPS):
        v = _divided(R, _outside(N, v))
    return float(CPU.norms(R @ _outside(N, v))[0])


def _outside(N: Host, v: Host) -> Host:
    """Return the unit vector along v's part outside the range of the orthonormal N."""
    v = v - N @ (CPU.adjoint(N) @ v)
    return np.asarray(v / CPU.norms(v))


def _divided(R: Host, X: Host) -> Host:
    """Return (RᴴR)⁻¹X."""
    return CPU.solve_triangular(R, CPU.solve_triangular(R, X, adjoint=True))


def _departure(subspace: Subspace) -> tuple[Host, Host]:
    """Return L and U for which the orthonormal basis Z(ZᴴZ)^(−1/2) is LUᴴ plus the identity's free columns."""
    U, values, Vh = np.linalg.svd(subspace.K, full_matrices=False)
    lengths = np.hypot(1, values)
    L = np.empty((sum(subspace.K.shape), len(values)), U.dtype)
    L[subspace.free] = U * (1 / lengths - 1)
    L[subspace.dependent] = -CPU.adjoint(Vh) * (values / lengths)
    return L, U


def _restricted(G: Host, subspace: Subspace) -> Host:
    """Return basisᴴ·G·basis."""
    free = subspace.free
    L, U = _departure(subspace)
    GL = G @ L
    half = GL[free] + U @ (CPU.adjoint(L) @ GL) / 2
    return _plus_product(_submatrix(G, free), np.hstack([half, U]), np.hstack([U, half]))


def _submatrix(G: Host, indices: Host) -> Host:
    """Return these rows and columns of a Hermitian G, column-major. A few rows at a time stay in the cache."""
    transposed = G.T if G.flags.f_contiguous else G.conj()
    part = np.empty((len(indices), len(indices)), G.dtype)
    for rows in split(len(indices), _CACHED_ROWS):
        np.take(transposed[indices[rows]], indices, axis=1, out=part[rows], mode="clip")  # "raise" would copy `out`.
    return part.T


def _plus_product(M: Host, X: Host, Y: Host) -> Host:
    """Return M + XYᴴ. That overwrites a column-major M, since a temporary of its size takes longer than the product."""
    gemm = get_blas_funcs("gemm", (M, X, Y))
    return np.asarray(gemm(1.0, X, Y, 1.0, M, trans_b=2, overwrite_c=True))
