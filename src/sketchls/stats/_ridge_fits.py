"""Ridge fits for any penalty from one singular value decomposition, X = UΣVᵀ. The fit is x = V·σ/(σ² + λ)·Uᵀy.

All of it is in the solver's units. A ridge is given as √λ: one number, or one for each target.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, Tall, split
from sketchls._fit.fit_first import fits_as_well
from sketchls._fit.fitter import Fitter
from sketchls._fit.system import System
from sketchls._inputs import RightHandSide
from sketchls._matrices import Block, Total
from sketchls._solver.iteration import Monitor
from sketchls._solver.methods import AUTO
from sketchls.stats._by_gram import by_gram
from sketchls.stats._leave_one_out import squared_errors
from sketchls.stats._orthonormal import Orthonormal, exact_basis
from sketchls.stats._singular import Singular

_COLUMNS_IN_A_PASS = 16  # Of a wide problem's x. They are held in double precision until they are stored.
_MOST_WIDE_COND = 1e6  # Up to this κ, the ridge included, a wide problem's fitted values have ten digits.


class RidgeFits(ABC):
    svd: Singular

    def __init__(self, fitter: Fitter, rhs: RightHandSide) -> None:
        self._fitter = fitter
        self._rhs = rhs
        self._backend = fitter.backend
        self._B = rhs.B

    @staticmethod
    def of(fitter: Fitter, rhs: RightHandSide) -> "RidgeFits":
        """Return the fits in the form that suits X's shape. One pass, and one more if some rows are heavy."""
        return _TallFits(fitter, rhs) if fitter.system() is fitter.tall else _WideFits(fitter, rhs)

    @property
    def rank(self) -> int:
        return len(self.svd.sigma)

    def solutions(self, roots: Sequence[Host]) -> Iterator[tuple[Host, Host]]:
        """Yield the n×k x and the k intercepts for each ridge. They are the solver's where the SVD's lose the fit."""
        for root, found in zip(roots, self._by_svd(roots), strict=True):
            for value in filter(self._may_lose_fit, np.unique(root).tolist()):
                solved = self._by_solver(value)
                takes_solved = (root == value) & self._fits_worse(found, solved, value)
                found = np.where(takes_solved, solved[0], found[0]), np.where(takes_solved, solved[1], found[1])
            yield found

    def _fits_worse(self, found: tuple[Host, Host], solved: tuple[Host, Host], root: float) -> Host:
        """Return, for each target, whether the first x and intercept do so by more than b's rounding. Two passes."""
        u = self._backend.roundoff(self._rhs.dtype)
        lengths = zip(
            self._root_of_objective(*found, root), self._root_of_objective(*solved, root), self._rhs.norms, strict=True
        )
        return np.array([not fits_as_well(own, best, size, u, None) for own, best, size in lengths])

    def _root_of_objective(self, x: Host, c: Host, root: float) -> Host:
        from_host = self._backend.from_host
        squares = self._fitter.A.fold(Total(partial(_squared_residuals, from_host(x), from_host(c))), self._B)
        return np.asarray(np.hypot(np.sqrt(self._backend.to_host(squares)), root * CPU.safe_norms(x)))

    def _by_solver(self, root: float) -> tuple[Host, Host]:
        fitter = self._fitter
        penalty = fitter.penalty((root * fitter.weight_unit) ** 2)
        fit = fitter.system().fit(self._rhs, AUTO, penalty, None, Monitor())
        x = self._backend.to_host(fit.x)
        return x, np.zeros(x.shape[1]) if fit.intercept is None else self._backend.to_host(fit.intercept)

    @abstractmethod
    def _by_svd(self, roots: Sequence[Host]) -> Iterator[tuple[Host, Host]]: ...

    @abstractmethod
    def _may_lose_fit(self, root: float) -> bool: ...

    @abstractmethod
    def leave_one_out(self, roots: Host, scale: Host) -> Host:
        """Return the weighted sums of the squared errors, with a row for each ridge and a column for each target.

        `scale` holds the roots of the weights.
        """


def _basis(system: System, rhs: RightHandSide, B: Tall | None) -> Orthonormal:
    """Return the basis for the system's matrix. B is the right-hand sides, if they have a row for each of its own."""
    if found := by_gram(system, rhs, Monitor()):
        return found[1]
    return exact_basis(system, B, system.exact_factor(B))


class _TallFits(RidgeFits):
    def __init__(self, fitter: Fitter, rhs: RightHandSide) -> None:
        super().__init__(fitter, rhs)
        self._system = fitter.tall
        self._Q = _basis(fitter.tall, rhs, rhs.B)
        self.svd = Singular.of(self._Q, self._system.has_intercept)

    def _may_lose_fit(self, root: float) -> bool:
        """With no ridge, only the solver weighs the least norm against the fit, and checks levels against A."""
        return not root and (self._Q.rank.safer is not None or self._Q.nested is not None)

    def _by_svd(self, roots: Sequence[Host]) -> Iterator[tuple[Host, Host]]:
        svd = self.svd
        z = svd.U.T @ self._Q.z
        # The intercept meets this one equation exactly, whatever x is.
        equation = svd.constant.T @ self._Q.factor()
        target = svd.constant.T @ self._Q.z
        for root in roots:
            x = svd.V @ (svd.gains(root) * z)
            if not self._system.has_intercept:
                yield x, np.zeros(x.shape[1])
                continue
            first = (target - equation[:, 1:] @ x) / equation[0, 0]
            yield x, self._system.coefficients(np.vstack([first, x]))[0]

    def leave_one_out(self, roots: Host, scale: Host) -> Host:
        return squared_errors(self._Q, self.svd.left, self.svd.sigma, roots, self._B, scale)


class _WideFits(RidgeFits):
    """Here it is Xᵀ that is factored, so U and V change places. The system has eliminated any intercept."""

    def __init__(self, fitter: Fitter, rhs: RightHandSide) -> None:
        super().__init__(fitter, rhs)
        self._system = system = fitter.wide
        self._Q = _basis(system, rhs, None)
        self.svd = Singular.of(self._Q, has_intercept=False)
        self._z = self.svd.V.T @ self._backend.to_host(self._system.equations(rhs.B))

    def _may_lose_fit(self, root: float) -> bool:
        """Each entry of x is rounded to the size of the whole, and X multiplies that by as much as its largest σ."""
        sigma = self.svd.sigma
        return bool(sigma.size) and (not root or sigma.max() > _MOST_WIDE_COND * np.hypot(sigma.min(), root))

    def _by_svd(self, roots: Sequence[Host]) -> Iterator[tuple[Host, Host]]:
        backend = self._backend
        T = self._Q.A
        k = self._z.shape[1]
        for group in split(len(roots), max(_COLUMNS_IN_A_PASS // k, 1)):
            Y = np.hstack([self.svd.gains(root) * self._z for root in roots[group]])
            X = T.storage.gather(T.map_rows(self._Q.times(self.svd.U @ Y)))
            for columns in split(X.shape[1], k):
                x = X[:, columns]
                yield backend.pair_to_host(x, self._intercept(x))

    def _intercept(self, x: Array) -> Array:
        if not self._system.has_intercept:
            return self._backend.zeros(x.shape[1:], x.dtype)
        return self._system.intercept(x, self._B)

    def leave_one_out(self, roots: Host, scale: Host) -> Host:
        """The singular vectors of X are small enough to hold, so this takes no pass."""
        system = self._system
        backend = self._backend
        B = backend.to_host(system.A.storage.gather(self._B))
        vectors = self.svd.V
        z = self._z
        if system.has_intercept:
            ones = scale[:, None]
            constant = ones / CPU.safe_norms(ones)
            of_rows = backend.to_host(system.contrasts.spread(backend.from_host(vectors))) / CPU.nonzero(ones)
            vectors = np.hstack([constant, of_rows])
            z = np.vstack([constant.T @ B, z])
        Q = self._Q.with_rows(vectors, z)
        return squared_errors(Q, np.eye(Q.width), self.svd.sigma, roots, B, scale)


def _squared_residuals(x: Array, c: Array, block: Block) -> Array:
    return block.backend.squares(block.A.residual(x, block.B) - block.A.ones_column() * c)
