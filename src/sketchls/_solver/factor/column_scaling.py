"""A preconditioner with no factor, for a sparse A that is well conditioned once its columns are scaled.

An iteration that converges does not show that A has full rank, nor how near x is. So the Lanczos process first runs
from a random vector, until it has solved AᴴAy = that vector so well that a null vector would have shown itself but
once in a million times. Its extreme Ritz values bracket A's singular values. With R = σ_min·I standing in for A, the
certificate is then an upper bound.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from sketchls._common import Array, DType, NeedsFactor
from sketchls._matrices import Matrix
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor.checks import are_zero, image
from sketchls._solver.factor.preconditioner import Preconditioner, Rank
from sketchls._solver.factor.reduction import Factor, Reduction
from sketchls._solver.factor.spectrum import probes

_LARGEST_COND = 12.0  # Beyond this, an iteration is so slow that it looks stuck.
_MISS = 1e-6  # The chance of missing a null vector.
_PASSES_PER_COND = 26  # The Lanczos process and the solve take 23 digits together, and each digit 1.15κ passes.
_RANGE = 1e100  # Columns beyond this size, or its inverse, need the care that a factorization takes.
_RITZ_MARGIN = 0.9  # The least Ritz value is somewhat above the least eigenvalue.
_LEAST_DISTORTION = 0.1  # It leaves room for the error in the Ritz values.


class ColumnNorms(Reduction):
    """The norm of each of A's columns."""

    def __init__(self, A: Matrix, most_passes: float) -> None:
        """`most_passes` is how many a solve may take before a factor would have been quicker."""
        super().__init__(A, None, A, A.working, is_squared=False)
        self.fidelity = replace(self.fidelity, is_exact=False)
        self._most_passes = most_passes
        self._norms = A.column_norms()

    def factor(self, penalty: Penalty | None, dtype: DType, reduced_B: Array | None = None) -> "ScaledIdentity":
        """Raise `NeedsFactor` as soon as it is clear that a real one would be quicker."""
        norms = self._norms
        if penalty is not None:
            if not penalty.is_diagonal:
                raise NeedsFactor
            norms = np.hypot(norms, self.backend.to_host(penalty.root))
        is_empty = norms == 0
        if is_empty.all() or (is_empty.any() and not are_zero(self.A, is_empty)):  # Squares can underflow.
            raise NeedsFactor
        norms = np.where(is_empty, 1, norms)
        if not 1 / _RANGE < norms.min() <= norms.max() < _RANGE:
            raise NeedsFactor
        scale = self.backend.from_host(norms)
        present = self.backend.from_host(np.where(is_empty, 0.0, 1.0)[:, None])
        largest, smallest = self._lanczos(penalty, scale[:, None], present, dtype)
        origin = self._or_zeros(reduced_B, dtype)
        return ScaledIdentity(self, penalty, scale, norms, largest, _RITZ_MARGIN * smallest, origin, present)

    def _lanczos(self, penalty: Penalty | None, scale: Array, present: Array, dtype: DType) -> tuple[float, float]:
        """Return the extreme singular values of [A; L] with unit columns, apart from the empty ones."""
        backend = self.backend
        A = self.A
        n = A.shape[1]
        v = backend.cast(present * probes(backend, scale, n, 1), dtype)
        v = v / backend.norms(v)
        previous = backend.xp.zeros_like(v)
        alphas: list[float] = []
        betas = [0.0]
        while True:
            # βv ← AᴴAv − αv − β·previous
            negated, length = image(A, penalty, v / scale)
            alphas.append(length.item() ** 2)
            w = -negated / scale - alphas[-1] * v - betas[-1] * previous
            betas.append(backend.to_host(backend.norms(w)).item())
            previous = v
            v = w / (betas[-1] or 1)

            ritz = eigvalsh_tridiagonal(np.array(alphas), np.array(betas[1:-1]))
            cond = math.sqrt(ritz[-1] / ritz[0]) if ritz[0] > 0 else math.inf
            passes = max(_PASSES_PER_COND * cond, 2 * len(ritz))
            if not (cond < _LARGEST_COND and passes < self._most_passes):
                raise NeedsFactor
            # The residual of conjugate gradients is the product of the β over the determinant.
            unsolved = math.sqrt(n) * float(np.prod(betas[1:] / ritz))
            if unsolved <= _MISS:
                return math.sqrt(ritz[-1]), math.sqrt(ritz[0])


@dataclass(frozen=True)
class ScaledIdentity(Factor):
    """R = smallest·I."""

    largest: float
    smallest: float
    origin: Array
    """Zeros, which is where x starts."""
    present: Array
    """A column of ones, with zeros for the empty columns of A."""

    @property
    def count(self) -> int:
        """How many columns are not empty."""
        return int(self.backend.to_host(self.present).sum())

    def preconditioner(self, rank: Rank) -> tuple[Preconditioner, Array]:
        backend = self.backend
        distortion = max(1 - self.smallest / self.largest, _LEAST_DISTORTION)
        M = ColumnScaling(
            A=self.reduction.A,
            penalty=self.penalty,
            fidelity=replace(self.fidelity, distortion=distortion),
            rank=rank,
            scale=self.scale,
            host_scale=self.host_scale,
            basis=None,
            R=self.smallest * backend.eye(1, self.origin.dtype),
            largest=self.largest,
            smallest=self.smallest,
            present=self.present,
        )
        return M, self.origin


@dataclass(frozen=True)
class ColumnScaling(Preconditioner):
    """Its R is 1×1, and stands for that multiple of the identity. Its columns for the empty ones of A are zero."""

    present: Array

    @property
    def width(self) -> int:
        return self.rank.count

    @property
    def contraction(self) -> float:
        return 1.0  # R is too rough for a step whose length has not been measured.

    def divide(self, T: Array, Y: Array, *, adjoint: bool = False) -> Array:
        if adjoint:
            T = self.backend.conj(T)
        return Y * (self.present / T)

    def restrict(self, G: Array) -> Array:
        return self.project(G) / self.scale[:, None]

    def project(self, G: Array) -> Array:
        return self.present * G

    def confine(self, X: Array) -> Array:
        return self.present * X
