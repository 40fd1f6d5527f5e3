"""The preconditioner: column scaling, a subspace if the rank is deficient, and a triangular factor."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from sketchls._backends import Backend
from sketchls._common import Array, Host, cached
from sketchls._matrices import Matrix, unhosted
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor.fidelity import Fidelity
from sketchls._solver.factor.nullspace import NullSpace, Subspace

_ROUNDING_MARGIN = 16  # Sums round by several u, and the estimate of κ is somewhat low.
_LARGEST_COND = 1e100  # Its square is still finite.
_SAFE_SHIFT = 1e3  # Cholesky's method can be trusted with a shift this many times the rounding in RᴴR.


@dataclass(frozen=True)
class Rank:
    """Which directions the problem determines. Only `decide_rank` makes one."""

    count: int
    """How many there are. Those that only the penalty determines count, though the `basis` may leave them out."""
    basis: Array | None = None
    """Orthonormal columns that span the directions in which x may lie, in scaled columns. None means all of them."""
    null_space: NullSpace | None = None
    """The directions that were taken for noise."""
    subspace: Subspace | None = None
    """The range of the `basis` in a compact form, for a factor that can use one."""
    is_least_norm: bool = True
    """False if the `basis` gives the least norm only once some columns are scaled."""
    safer: "Safer | None" = None
    """Given if the least norm may cost the fit."""


class Safer(NamedTuple):
    rank: Rank
    """The same directions, in a subspace whose x fit as well as any."""
    most_cost: float
    """The most that the least norm can add to the residual, as a share of ‖b‖."""


@dataclass(frozen=True)
class Preconditioner:
    """The n×width matrix M = diag(scale)⁻¹·basis·R⁻¹, for which [A; L]M has nearly orthonormal columns."""

    A: Matrix
    penalty: Penalty | None
    fidelity: Fidelity
    rank: Rank
    scale: Array
    """The norms of the columns."""
    host_scale: Host
    basis: Array | None
    """None stands for the identity."""
    R: Array
    largest: float
    """An estimate of R's largest singular value."""
    smallest: float

    @cached
    def backend(self) -> Backend:
        return self.A.backend

    @property
    def width(self) -> int:
        return int(self.R.shape[0])

    @property
    def cond(self) -> float:
        return self.largest / self.smallest if self.smallest else math.inf

    @property
    def frobenius(self) -> float:
        """‖A‖_F, with unit columns."""
        return math.sqrt(self.width)

    @property
    def distortion(self) -> float:
        return self.fidelity.distortion

    @property
    def contraction(self) -> float:
        """The share of the error that a step x ← x + αMMᴴAᴴr of the best length leaves, at the most."""
        cond = min(self.cond, _LARGEST_COND)
        amplification = cond * cond if self.fidelity.is_squared else cond
        rounding = _ROUNDING_MARGIN * self.backend.roundoff(self.backend.real) * amplification
        return 2 * self.distortion / (1 + self.distortion**2) + rounding

    def beside_rows(self) -> "Preconditioner":
        """Return M on the device that holds the rows of A."""
        A = unhosted(self.A)
        if A is self.A:
            return self
        upload = A.backend.from_host
        basis = None if self.basis is None else upload(self.basis)
        return replace(self, A=A, R=upload(self.R), scale=upload(self.scale), basis=basis)

    def apply(self, Y: Array) -> Array:
        """Return MY."""
        Z = self.divide(self.R, Y)
        if self.basis is not None:
            Z = self.basis @ Z
        return Z / self.scale[:, None]

    def explicit(self) -> Host:
        """Return M itself, on the host."""
        return self.backend.to_host(self.apply(self.backend.eye(self.width, self.R.dtype)))

    def apply_adjoint(self, G: Array) -> Array:
        """Return MᴴG."""
        return self.divide(self.R, self.restrict(G), adjoint=True)

    def divide(self, T: Array, Y: Array, *, adjoint: bool = False) -> Array:
        """Return T⁻¹Y or T⁻ᴴY, where T is R or a `shifted` R."""
        if not self.width:
            return Y
        return self.backend.solve_triangular(T, Y, adjoint=adjoint)

    def restrict(self, G: Array) -> Array:
        """Return gradients in R's coordinates."""
        G = G / self.scale[:, None]
        if self.basis is None:
            return G
        return self.backend.adjoint(self.basis) @ G

    def project(self, G: Array) -> Array:
        """Return gradients without the part that M ignores."""
        if self.basis is None:
            return G
        return self.scale[:, None] * (self.basis @ self.restrict(G))

    def confine(self, X: Array) -> Array:
        """Return iterates without their part outside M's range, which no iteration would remove."""
        if self.basis is None:
            return X
        coordinates = self.backend.adjoint(self.basis) @ (self.scale[:, None] * X)
        return self.basis @ coordinates / self.scale[:, None]

    def coordinates(self, X: Array) -> Array:
        """Return the Y for which MY = X, for iterates in M's range."""
        scale = self.scale[:, None]
        return self.R @ self.restrict(X * scale * scale)

    def norms(self, X: Array) -> Array:
        """Return the norm that each x would have if A had unit columns."""
        return self.backend.norms(X * self.scale[:, None])

    def shifted(self, shift: float) -> Array:
        """Return the triangular T with TᴴT = RᴴR + shift²·I."""
        backend = self.backend
        identity = backend.eye(self.R.shape[0], self.R.dtype)
        if shift**2 > _SAFE_SHIFT * backend.roundoff(backend.real) * self.largest**2:
            T = backend.cholesky(self._gram + shift**2 * identity)
            if T is not None:
                return T
        return backend.merge_triangles(self.R, shift * identity, self.width)

    @cached
    def _gram(self) -> Array:
        return self.backend.gram(self.R)
