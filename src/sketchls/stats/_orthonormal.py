"""An orthonormal basis Q of a tall matrix's range, whose rows are made from the matrix's own as a pass needs them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, Tall, cached
from sketchls._fit.fit import Fit
from sketchls._fit.system import Factored, System
from sketchls._matrices import PLAIN, Block, Dense, Matrix
from sketchls._solver import heavy_rows
from sketchls._solver.factor import Preconditioner, Rank
from sketchls._solver.heavy_rows import Grading, Levels
from sketchls.stats._sparse_rows import SparseRows

OfBlock: TypeAlias = Callable[[Block], Array]
"""Makes a new array with a row for each of a block's. It does not refer to A, so it can be sent to a worker."""

_ROUNDINGS = 32  # A margin over the estimate u(κ + n) of the error in a row of Q.
_MOST_ROUNDING = 1e-3  # The estimate is far too high where a large κ comes from the sizes of the rows.
_AGREEMENT = 100  # Two factors of one matrix have Gram matrices within this many times their noise.
_SPARSE = 8  # With this many times fewer entries than it has places, a matrix is quicker to multiply as it is.


@dataclass(frozen=True)
class Orthonormal:
    """A·diag(units)⁻¹·basis = QR. All the small arrays are on the host."""

    A: Matrix
    units: Host
    basis: Host | None
    """Orthonormal columns that span the solutions of least norm, in those units. None stands for the identity."""
    R: Host
    z: Host
    """QᵀB."""
    rank: Rank
    rounding: float
    """A bound on the error in a row of Q."""
    nested: Callable[[Block], Host] | None = None
    """If some rows are heavy: a block's rows in the basis, with exact zeros where only lighter rows have entries."""
    sparse: SparseRows | None = None
    """If A is sparse: the rows in a form that keeps them so."""

    @classmethod
    def of(cls, A: Matrix, M: Preconditioner, z: Array) -> "Orthonormal":
        """Return the basis that an exact factor of A gives."""
        backend = M.backend
        basis = None if M.basis is None else backend.to_host(M.basis)
        return cls(A, M.host_scale, basis, *backend.pair_to_host(M.R, z), M.rank, _rounding(M))

    @classmethod
    def of_levels(cls, A: Matrix, levels: Levels, z: Host) -> "Orthonormal":
        """Return the basis that a factor by levels gives."""
        M = levels.ordinary
        nesting = levels.nesting
        rank = replace(M.rank, count=levels.rank)
        return cls(A, nesting.grading.units, nesting.basis, levels.R, z, rank, _rounding(M), nesting.of_block)

    @classmethod
    def of_fit(cls, A: Matrix, fit: Fit) -> "Orthonormal":
        """Return the basis of the exact factor that a fit was made with."""
        assert fit.point is not None
        assert fit.projection is not None
        if fit.levels is not None:
            return cls.of_levels(A, fit.levels, fit.projection)
        Q = cls.of(A, fit.point.M, fit.projection)
        if fit.is_least_norm:
            return Q
        # The fit may have moved to another subspace than the one that B was projected on.
        return replace(Q, z=Q.factor() @ A.backend.to_host(fit.unknowns))

    def with_rows(self, Q: Host, z: Host) -> "Orthonormal":
        """Return a basis that was derived from this one, and whose rows are at hand."""
        width = Q.shape[1]
        return Orthonormal(Dense(CPU, Q, PLAIN), np.ones(width), None, np.eye(width), z, self.rank, self.rounding)

    @property
    def width(self) -> int:
        return len(self.R)

    def unknowns(self, Y: Host) -> Host:
        """Return the X of least norm for which AX = QY."""
        coordinates = CPU.solve_triangular(self.R, Y)
        if self.basis is not None:
            coordinates = self.basis @ coordinates
        return np.asarray(coordinates / self.units[:, None])

    @cached
    def inverse(self) -> Host:
        """The W for which AW = Q."""
        return self.unknowns(np.eye(self.width))

    def adjoint(self, G: Host) -> Host:
        """Return QᵀZ, given G = AᵀZ."""
        G = G / self.units[:, None]
        return CPU.solve_triangular(self.R, G if self.basis is None else self.basis.T @ G, adjoint=True)

    def factor(self) -> Host:
        """Return the F that undoes `unknowns`, so that AX = QFX for every X of least norm."""
        F = self.R if self.basis is None else self.R @ self.basis.T
        return np.asarray(F * self.units)

    def times(self, Y: Host) -> OfBlock:
        """Return the function that gives a block's rows of QY."""
        if self.nested is not None:
            return partial(_nested_product, self.nested, CPU.solve_triangular(self.R, Y))
        X = self.A.backend.from_host(self.unknowns(Y))
        return partial(_sparse_product, np.ascontiguousarray(-X)) if is_sparse(self.A) else partial(_product, X)

    def rows(self) -> OfBlock:
        """Return the function that gives a block's rows of Q. Dividing by R takes half the flops of a product."""
        if self.basis is not None or is_sparse(self.A):
            return self.times(np.eye(self.width))
        return partial(_quotient, self.A.backend.from_host(np.asfortranarray(self.R * self.units)))

    def overlap_noise(self, q: Host) -> Host:
        """Return, for each of these rows of Q, a bound on the rounding in its products with all the other rows."""
        if self.nested is None:
            return np.full(len(q), self.rounding)
        # A direction that heavy rows have taken up shows in the other rows only faintly, and so does its rounding.
        sizes = abs(np.diagonal(self.R))
        return np.asarray(self.rounding * CPU.safe_norms((q * (sizes.min() / sizes)).T))


def exact_basis(system: System, B: Tall | None, factor: Factored, ordinary: Orthonormal | None = None) -> Orthonormal:
    """Return the basis for the system's matrix, given its exact factor. If some rows are heavy, that takes passes.

    `ordinary` is the factor's own basis, if that has been made already.
    """
    A = system.matrix
    M = factor.M
    ordinary = ordinary or Orthonormal.of(A, M, M.R[:, :0] if factor.Y is None else factor.Y)
    if not ordinary.width:
        return ordinary
    by_weight = heavy_rows.grading_by_weight(A)
    grading = by_weight or _grading_by_entries(M)
    if grading is None:
        return ordinary

    levelled = Orthonormal.of_levels(A, *Levels.of(M, grading, B))
    # Weights leave no doubt. But rows may only seem heavy by their entries, and then the levels drop some of A.
    is_sound = by_weight is not None or _is_orthonormal(levelled, factor)
    return levelled if is_sound and levelled.width >= ordinary.width else ordinary


def has_heavy_rows(A: Matrix, M: Preconditioner) -> bool:
    """Return whether `exact_basis` would sort the rows into levels."""
    return bool(heavy_rows.grading_by_weight(A) or _grading_by_entries(M))


def is_sparse(A: Matrix) -> bool:
    """Return whether A is a CPU's sparse matrix, or a view of one, that should not be made dense."""
    m, n = A.shape
    return A.backend.xp is np and not A.storage.opaque and _SPARSE * A.stored < m * n


def _grading_by_entries(M: Preconditioner) -> Grading | None:
    """Return how to measure the rows, if some are heavy.

    A row that is h times the others costs a solve a factor of h in accuracy. It costs its own 1 − leverage a factor
    of h², and likewise the fit of a wide matrix. So rows are judged as they would be in a solve with half the digits.
    """
    half_the_digits = M.backend.roundoff(M.backend.real) ** 0.5
    return heavy_rows.suspect(M, half_the_digits, rcond=None, solved=None, is_refined=False)


def _rounding(M: Preconditioner) -> float:
    """Return a bound on the error in a row of Q."""
    backend = M.backend
    return min(_ROUNDINGS * backend.roundoff(backend.real) * (M.cond + M.width), _MOST_ROUNDING)


def _is_orthonormal(Q: Orthonormal, factor: Factored) -> bool:
    """Return whether QᵀQ = I, as far as the ordinary factor can tell."""
    W = Q.inverse
    doubt = _AGREEMENT * factor.M.fidelity.noise * CPU.safe_norms(W * factor.M.host_scale[:, None])
    allowed = np.outer(1 + doubt, 1 + doubt) - 1
    return bool(np.all(abs(CPU.gram(factor.exact_R @ W) - np.eye(Q.width)) <= allowed))


def _product(X: Array, block: Block) -> Array:
    return block.dense() @ X


def _sparse_product(negated_X: Array, block: Block) -> Array:
    return block.A.residual(negated_X, None)


def _nested_product(nested: Callable[[Block], Host], X: Host, block: Block) -> Array:
    return block.backend.from_host(nested(block) @ X)


def _quotient(R: Array, block: Block) -> Array:
    return block.backend.divide_rows(block.dense(), R)
