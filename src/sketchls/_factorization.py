"""`Factorization`, the public face of a matrix that has been factored."""

from collections.abc import Callable
from typing import Any, Generic

from sketchls._common import ResultT, eager
from sketchls._fit.fitter import Fitter
from sketchls._fit.options import method_named, monitor_for
from sketchls._solution import Solution
from sketchls._solver.methods import MethodName
from sketchls._typing import ArrayLike


class Factorization(Generic[ResultT]):
    """A matrix with its factor, ready for any b and any ridge. Made by `factorize`. Threads may share one.

    Examples
    --------
    >>> sketchls.factorize(np.ones((1000, 1)))
    Factorization(<1000×1 matrix>)
    """

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter

    @eager
    def solve(
        self,
        b: ArrayLike,
        *,
        method: MethodName = "auto",
        ridge: float | ArrayLike = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
        x0: ArrayLike | None = None,
        callback: Callable[[Any], object] | None = None,
        progress: bool = False,
    ) -> Solution[ResultT]:
        """As `sketchls.solve`, but with the factor that is at hand.

        The iterations still pass over A, and a new ridge takes a new factorization of an n×n matrix. A is reduced
        again if the factor proves inadequate or does not suit the method, as for ``method="direct"``.

        Examples
        --------
        >>> sketchls.factorize(np.ones((4, 1))).solve([1.0, 2.0, 3.0, 6.0]).x
        array([3.])
        """
        chosen = method_named(method, x0=x0)
        monitor = monitor_for(tol, max_iter, callback, progress)
        solution, _ = self._fitter.solve(b, chosen, ridge, x0, monitor)
        return solution

    @eager
    def reduce(self, b: ArrayLike) -> tuple[ResultT, ResultT]:
        """The same problem with only n rows: ‖b − Ax‖² = ‖z − Rx‖² + a constant, for every x.

        Hand R and z to any solver for small problems, such as one that takes constraints. They are as accurate as
        Householder QR would make them, for one more pass over A. With weights the problem is the weighted one, and
        with an intercept it is centred.

        Parameters
        ----------
        b : (m,) or (m, k) array

        Returns
        -------
        R : (n, n) array
            Upper triangular.
        z : (n,) or (n, k) array

        Examples
        --------
        >>> from scipy.optimize import nnls
        >>> A, b = [[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]], [2.0, 1.0, -1.0]
        >>> nnls(*sketchls.factorize(A).reduce(b))[0]
        array([1.5, 0. ])
        """
        return self._fitter.reduce(b)

    @eager
    def preconditioner(self) -> ResultT:
        """The matrix M for which AM has nearly orthonormal columns.

        A is taken with its weights, and is centred if there is an intercept. If A itself was factored, the columns
        are orthonormal but for rounding. With a sketch S, it is SAM whose columns are.

        Returns
        -------
        M : (n, rank) array
            For a wide A it is the (m, rank) preconditioner of Aᴴ.

        Examples
        --------
        >>> A, *_ = sketchls.problems.random_problem(4000, 10, cond=1e8)
        >>> M = sketchls.factorize(A, sketch=sketchls.SparseSign(400)).preconditioner()
        >>> M.shape, bool(np.linalg.cond(A @ M) < 2)
        ((10, 10), True)
        """
        M: ResultT = self._fitter.preconditioner()
        return M

    def __repr__(self) -> str:
        m, n = self._fitter.operand.matrix.shape
        return f"Factorization(<{m}×{n} matrix>)"
