"""Ridge fits for any penalty from one singular value decomposition, X = UΣVᵀ. The fit is x = V·σ/(σ² + λ)·Uᵀy.

All of it is in the solver's units. A ridge is given as √λ: one number, or one for each target.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from sketchls._backends import CPU
from sketchls._common import Array, Host, Tall, split
from sketchls._fit.fitter import Fitter
from sketchls._fit.system import System
from sketchls._inputs import RightHandSide
from sketchls._iteration import Monitor
from sketchls.stats._by_gram import by_gram
from sketchls.stats._leave_one_out import squared_errors
from sketchls.stats._orthonormal import Orthonormal, exact_basis
from sketchls.stats._singular import Singular

_COLUMNS_IN_A_PASS = 16  # Of a wide problem's x. They are held in double precision until they are stored.


class RidgeFits(ABC):
    svd: Singular

    @staticmethod
    def of(fitter: Fitter, rhs: RightHandSide) -> "RidgeFits":
        """Return the fits in the form that suits X's shape. One pass, and one more if some rows are heavy."""
        return _TallFits(fitter, rhs) if fitter.system() is fitter.tall else _WideFits(fitter, rhs)

    @property
    def rank(self) -> int:
        return len(self.svd.sigma)

    @abstractmethod
    def solutions(self, roots: Sequence[Host]) -> Iterator[tuple[Host, Host]]:
        """Yield the n×k x and the k intercepts for each ridge."""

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
        self._system = fitter.tall
        self._B = rhs.B
        self._Q = _basis(fitter.tall, rhs, rhs.B)
        self.svd = Singular.of(self._Q, self._system.has_intercept)

    def solutions(self, roots: Sequence[Host]) -> Iterator[tuple[Host, Host]]:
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
        self._system = system = fitter.wide
        self._backend = fitter.backend
        self._B = rhs.B
        self._Q = _basis(system, rhs, None)
        self.svd = Singular.of(self._Q, has_intercept=False)
        self._z = self.svd.V.T @ self._backend.to_host(self._system.equations(rhs.B))

    def solutions(self, roots: Sequence[Host]) -> Iterator[tuple[Host, Host]]:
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
