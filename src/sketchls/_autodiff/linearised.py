"""The two solves behind a gradient, for a tall problem and for a wide one. The symbols are those of `pull_back`.

Everything is in the solver's units, in which the weights and each column of b are near 1.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sketchls._autodiff.augmented import Augmented
from sketchls._backends import CPU
from sketchls._common import Array, Host, cached
from sketchls._fit.fitter import Fitter
from sketchls._fit.system import System
from sketchls._fit.wide import WideSystem
from sketchls._inputs import RightHandSide
from sketchls._matrices.penalty import Penalty
from sketchls._matrices.views import MixedColumns

_RANGE = 1e100  # The bound on a column's norm and on its inverse. v goes as its inverse square, and must stay finite.


class ExactResidual(NamedTuple):
    """The residual, more accurately than b − Ax gives it."""

    Wr: Array
    y: Array
    """Wr, or Wr/λ for a wide A."""
    rho: Host
    ridge_factor: Array
    """T's unknowns, with a zero for the intercept. λ̄ is minus their inner product with the adjoint's."""


class Adjoint(NamedTuple):
    Wp: Array
    q: Array
    """v, or λv for a wide A."""
    ridge_factor: Array


class Linearised(ABC):
    """A problem at its solution x."""

    def __init__(
        self,
        fitter: Fitter,
        system: System,
        rhs: RightHandSide,
        penalty: Penalty | None,
        x: Array,
        factor: tuple[Host, Host] | None,
    ) -> None:
        self.fitter = fitter
        self.backend = fitter.backend
        self.rhs = rhs
        self.x = x
        self._T = system.matrix
        self._penalty = None if penalty is None else system.penalty_on_matrix(penalty)
        if factor is not None:
            system.adopt(*factor, penalty, rhs.B.dtype)
        self._augmented = Augmented(system, penalty, rhs)
        self.M = self._augmented.M
        A = fitter.A
        self._root_w = self.backend.xp.real(A.storage.gather(A.ones_column()))
        self.w = self._root_w**2
        self._check_factor(fitter.operand.name)

    @cached
    def residual(self) -> ExactResidual:
        """It takes a few passes, and the gradient in b alone does not need it."""
        return self._residual()

    @abstractmethod
    def adjoint(self, x_bar: Array, c_bar: Array) -> Adjoint:
        """Return the solution of the adjoint problem for these gradients in x and in the intercept."""

    @abstractmethod
    def v(self, adjoint: Adjoint) -> Array:
        """Return v itself."""

    @abstractmethod
    def penalised_x(self) -> Array:
        """Return Λx."""

    @abstractmethod
    def _residual(self) -> ExactResidual: ...

    @property
    @abstractmethod
    def _full_rank(self) -> int:
        """The rank that the caller's problem must have."""

    def unweighted_product(self, X: Array) -> Array:
        """Return AX without the weights. If there is an intercept, each column is off by some constant."""
        A = self.fitter.tall.matrix.weighted(None)
        return A.storage.gather(A.residual(-self._with_zero_intercept(X), None))

    def _with_zero_intercept(self, X: Array) -> Array:
        """Return all the unknowns of the tall problem, given those of x."""
        if not self.fitter.has_intercept:
            return X
        xp = self.backend.xp
        return xp.concat([xp.zeros_like(X[:1, :]), X])

    def _check_factor(self, name: str) -> None:
        M = self.M
        if missing := self._T.shape[1] - M.rank.count:
            raise ValueError(
                f"{name} has rank {self._full_rank - missing}, not {self._full_rank}, to working precision or by "
                "rcond. The solution jumps where the rank changes, so it has no gradient. Add a ridge that is large "
                "enough to restore the rank, or remove what is redundant."
            )
        if not 1 / _RANGE < M.host_scale.min() <= M.host_scale.max() < _RANGE:
            raise ValueError(f"{name}'s entries are too large or too small for a gradient. Scale them towards 1.")


class _TallLinearised(Linearised):
    @property
    def _full_rank(self) -> int:
        return self.fitter.shape[1]

    def _residual(self) -> ExactResidual:
        system = self.fitter.tall
        B = self.rhs.B
        Z, U = self._augmented.solve(B, self._augmented.zero, start=system.unknowns(self.x, B))
        Wr = self._root_w * system.A.storage.gather(Z)
        norms = system.A.storage.beside(Z).column_norms()
        is_rounding = norms <= CPU.roundoff(float) * self.rhs.norms + self._augmented.rounding_of_penalty(U)
        return ExactResidual(
            Wr, y=Wr, rho=np.where(is_rounding, 0, norms), ridge_factor=self._with_zero_intercept(system.x(U))
        )

    def adjoint(self, x_bar: Array, c_bar: Array) -> Adjoint:
        system = self.fitter.tall
        C = x_bar
        if system.has_intercept:  # The solver's first unknown is c + shift·x.
            shift = self.backend.from_host(system.shift.conj()[:, None])
            C = self.backend.xp.concat([c_bar, x_bar - shift * c_bar])
        Z, U = self._augmented.solve(None, C)
        Wp = -self._root_w * system.A.storage.gather(Z)
        v = system.x(U + self._augmented.null_part(C))
        return Adjoint(Wp, q=v, ridge_factor=self._with_zero_intercept(system.x(U)))

    def v(self, adjoint: Adjoint) -> Array:
        return adjoint.q

    def penalised_x(self) -> Array:
        return self.fitter.tall.x(self._augmented.penalised(self._with_zero_intercept(self.x)))


class _WideLinearised(Linearised):
    """T is the transpose of A, so the unknowns of each solve belong to the equations. The ridge is one number."""

    @property
    def _full_rank(self) -> int:
        return self.fitter.shape[0]

    @cached
    def _ridge(self) -> float:
        if self._penalty is None:
            return 0.0
        return float(self.backend.to_host(self._penalty.root)[0]) ** 2

    def _residual(self) -> ExactResidual:
        backend = self.backend
        C = backend.conj(self.fitter.wide.equations(self.rhs.B))
        _, U = self._augmented.solve(None, C)
        of_equations = backend.conj(U + self._augmented.null_part(C))
        rho = self._ridge * backend.to_host(backend.safe_norms(of_equations))
        y = self._to_rows(of_equations)
        return ExactResidual(self._ridge * y, y, rho, ridge_factor=U)

    def adjoint(self, x_bar: Array, c_bar: Array) -> Adjoint:
        """Here x̄ is the right-hand side of a tall problem on Aᴴ, whose solution is Wp and whose residual is q."""
        backend = self.backend
        T = self._T
        if self.fitter.has_intercept:  # c = mean(b) − means·x
            x_bar = x_bar - backend.conj(self.fitter.wide.contrasts.means) * c_bar
        Z, U = self._augmented.solve(T.storage.align(backend.conj(x_bar), x_bar.dtype), self._augmented.zero)
        through_mean = self.w * c_bar / backend.xp.sum(self.w)
        Wp = self._to_rows(backend.conj(U)) + through_mean
        return Adjoint(Wp, q=backend.conj(T.storage.gather(Z)), ridge_factor=U)

    def v(self, adjoint: Adjoint) -> Array:
        return adjoint.q / self._ridge

    def penalised_x(self) -> Array:
        return self._ridge * self.x

    def _to_rows(self, Y: Array) -> Array:
        """Return values for the rows of A, from those for the equations, which are weighted and may be one fewer."""
        return self._T.spread(Y) if isinstance(self._T, MixedColumns) else Y


def linearised(
    fitter: Fitter, rhs: RightHandSide, penalty: Penalty | None, x: Array, factor: tuple[Host, Host] | None
) -> Linearised:
    """Return the problem at x. `factor` is the R and the column scale, if the fitter is not the one that found x."""
    system = fitter.system(penalty)
    kind = _WideLinearised if isinstance(system, WideSystem) else _TallLinearised
    return kind(fitter, system, rhs, penalty, x, factor)
