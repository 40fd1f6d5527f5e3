"""`solve`, `factorize` and `backward_error`."""

import warnings
from collections.abc import Callable
from typing import Any

from sketchls._distributions import Sketch
from sketchls._errors import ConvergenceWarning, RankWarning
from sketchls._inputs import Operand
from sketchls._options import Options, flag
from sketchls._solution import Solution
from sketchls._system import System
from sketchls._typing import Array, Seed


def solve(
    A: Any,
    b: Any,
    *,
    method: str = "auto",
    ridge: Any = 0.0,
    weights: Any = None,
    rcond: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    sketch: Sketch | None = None,
    rng: Seed = 0,
    callback: Callable[[Array], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise Σ wᵢ|b − Ax|ᵢ² + xᴴΛx and, among the minimisers, ‖x‖.

    Parameters
    ----------
    A : (m, n) matrix
        An array of NumPy, CuPy, PyTorch, JAX, Dask or any Array API library; a DataFrame; a sparse matrix; or a
        `LinearOperator`. No input is changed.
    b : (m,) or (m, k) array
    method : str
        ``"auto"`` takes the fastest backward stable route. ``"spir"``, ``"fossils"``, ``"sketch_and_apply"`` and
        ``"direct"`` are backward stable too. ``"iterative_sketching"``, ``"iterative_sketching_damping"``,
        ``"iterative_sketching_momentum"`` and ``"sketch_and_precondition"`` are forward stable.
        ``"sketch_and_solve"`` is a rough answer in one shot.
    ridge : float, (n,) array or (n, n) array
        Λ: a multiple of the identity, a diagonal, or a positive semidefinite matrix.
    weights : (m,) array, optional
        w, all zero or more.
    rcond : float, optional
        By default, only directions that are rounding noise once the columns are scaled are dropped. A number
        drops the singular values of A, as given, up to `rcond` times the largest. 0 drops nothing.
    tol : float, optional
        The backward error at which to stop. By default, working precision.
    max_iter : int, optional
        The most iterations to take; 500 by default.
    x0 : (n,) or (n, k) array, optional
        Where to start, in place of the sketch-and-solve solution. A wide problem has no use for it.
    sketch : SparseSign, Gaussian or SRTT, optional
    rng : int, Generator or None
        The default seed makes a call repeat; None draws a fresh one.
    callback : callable, optional
        Called with the starting x, and then with each iterate.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Solution

    Warns
    -----
    RankWarning
        If the rank is below min(m, n).
    ConvergenceWarning
        If the stopping rule was not met. The best iterate is returned.

    References
    ----------
    Epperly, "Fast and forward stable randomized algorithms for linear least-squares problems".
    Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be just as accurate and stable as
    classical direct solvers".
    """
    options = Options(method, tol, max_iter, x0, callback, progress)
    if sketch is not None and method == "direct":
        raise ValueError("sketch was given, but method='direct' uses none. Drop sketch, or choose another method.")
    return _solve(System(Operand.of(A), weights, rcond, sketch, rng), b, ridge, options)


class Factorization:
    """A matrix that has been sketched and factored, ready for any b and any ridge. Made by `factorize`."""

    def __init__(self, system: System) -> None:
        self._system = system

    def solve(
        self,
        b: Any,
        *,
        method: str = "auto",
        ridge: Any = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
        x0: Any = None,
        callback: Callable[[Array], object] | None = None,
        progress: bool = False,
    ) -> Solution:
        """As `sketchls.solve`, with no new sketch of A unless the one at hand proves unlucky.

        ``method="direct"`` factors A anew, since Householder's Q is not kept.
        """
        return _solve(self._system, b, ridge, Options(method, tol, max_iter, x0, callback, progress))

    def __repr__(self) -> str:
        return f"Factorization(<{self._system.m}×{self._system.n} matrix>)"


def factorize(
    A: Any,
    *,
    weights: Any = None,
    rcond: float | None = None,
    sketch: Sketch | None = None,
    rng: Seed = 0,
    progress: bool = False,
) -> Factorization:
    """Sketch and factor A once, to solve for many right-hand sides or ridge values.

    The arguments are those of `solve`. The result refers to A, which must not change while it is in use.
    """
    flag(progress, "progress")
    system = System(Operand.of(A), weights, rcond, sketch, rng)
    system.factor(progress)
    return Factorization(system)


def backward_error(A: Any, b: Any, x: Any, *, rng: Seed = 0) -> Any:
    """Certify an x from any solver, at the price of a sketch and one pass over A.

    Parameters
    ----------
    A : (m, n) matrix
    b : (m,) or (m, k) array
    x : (n,) or (n, k) array
    rng : int, Generator or None

    Returns
    -------
    float or (k,) array
        As `Solution.backward_error`: an estimate of the relative change to A and b that would make x an exact
        minimiser of ‖b − Ax‖.
    """
    return System(Operand.of(A), None, None, None, rng).certify(b, x)


def warn_unless_converged(solution: Solution, options: Options, stacklevel: int) -> None:
    if solution.converged:
        return
    if solution.iterations >= options.iteration_limit:
        remedy = "Raise max_iter."
    elif options.tol is not None:
        remedy = f"This method cannot reach tol={options.tol:g} here: raise tol, or try method='auto'."
    else:
        remedy = "A may be too close to singular: try the default method and rcond, or a ridge."
    warnings.warn(
        f"{solution.method} stopped after {solution.iterations} iterations without converging, at a backward error "
        f"of {solution.history[-1].max(initial=0):.1e}. {remedy}",
        ConvergenceWarning,
        stacklevel=stacklevel + 1,
    )


def _solve(system: System, b: Any, ridge: Any, options: Options) -> Solution:
    solution, _ = system.solve(b, ridge, options)
    if solution.rank < min(system.m, system.n):
        warnings.warn(
            f"A is {system.m}×{system.n} but has rank {solution.rank}, so x is the solution of least norm. "
            "For a unique fit, remove the redundant columns or add a ridge.",
            RankWarning,
            stacklevel=3,
        )
    warn_unless_converged(solution, options, stacklevel=3)
    return solution
