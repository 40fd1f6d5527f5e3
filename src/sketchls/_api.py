"""`solve`, `factorize` and `backward_error`."""

import copy
from collections.abc import Callable
from typing import Any, Unpack, overload

from numpy.typing import NDArray

from sketchls._autodiff import Call, Inputs, differentiator
from sketchls._autodiff.members import solve_many
from sketchls._common import Seed, eager
from sketchls._distributions import Sketch
from sketchls._factorization import Factorization
from sketchls._fit.fitter import Fitter
from sketchls._fit.many import shared_options
from sketchls._fit.options import method_named, monitor_for
from sketchls._fit.shortcut import solve_small
from sketchls._inputs import Operand, flag, fraction, read_together, seed_of, skipping_missing
from sketchls._inputs.members import form_of
from sketchls._solution import Solution
from sketchls._solver.methods import AUTO, MethodName
from sketchls._typing import ArrayLike, ArrayT, FactorOptions, HostMatrix, Labels, MatrixLike, Shaped, SolveOptions


@overload
def solve(A: HostMatrix, b: ArrayLike, **options: Unpack[SolveOptions]) -> Solution[NDArray[Any]]: ...
@overload
def solve(A: ArrayT, b: ArrayLike, **options: Unpack[SolveOptions]) -> Solution[ArrayT]: ...
@overload
def solve(A: MatrixLike, b: ArrayLike, **options: Unpack[SolveOptions]) -> Solution[Any]: ...
@eager
def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    method: MethodName = "auto",
    intercept: bool = False,
    ridge: float | ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    by: Labels | None = None,
    rcond: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    sketch: Sketch | Shaped | None = None,
    rng: Seed = 0,
    callback: Callable[[Any], object] | None = None,
    progress: bool = False,
) -> Solution[Any]:
    """Find the x that makes Ax closest to b. If several do, find the one of least norm.

    With weights w and a ridge Λ, x minimises Σ wᵢ|b − Ax|ᵢ² + xᴴΛx.

    One call makes many fits if A is a stack, if each target has its own weights, or if `by` is given. Each fit is
    what `solve` gives for it alone. A must then be a dense array or a data frame, and `method`, `x0`, `sketch` and
    `callback` do not apply.

    Parameters
    ----------
    A : (m, n) matrix or (..., m, n) stack
        Real or complex, of any shape and rank. It may be an array of NumPy, CuPy, PyTorch, JAX, Dask or any Array API
        library; a data frame; a sparse matrix; an array on disk; a `LinearOperator`; or `Rows`. No input is changed.
    b : (m,) or (m, k) array
        Several columns share the passes over A, and each reaches its own accuracy. For a stack, b is (..., m) or
        (..., m, k), and the leading axes broadcast. It holds vectors if it has one axis or the shape ``A.shape[:-1]``.
    method : str
        ``"auto"`` takes the quickest route that is as accurate as QR. ``"spir"``, ``"fossils"``, ``"gram"``,
        ``"sketch_and_apply"`` and ``"direct"`` have as small a backward error. ``"iterative_sketching"``,
        ``"iterative_sketching_damping"``, ``"iterative_sketching_momentum"`` and ``"sketch_and_precondition"`` get
        about as close to x as QR, but may have a larger backward error. ``"sketch_and_solve"`` is a rough answer in one
        step.
    intercept : bool
        Whether to fit b ≈ Ax + c. The constant c is not penalised, and does not count in the norm.
    ridge : float, (n,) array or (n, n) array
        Λ: one number (scikit-learn's `alpha`), a number for each column, or a positive semidefinite matrix.
    weights : (m,) or (m, k) array, optional
        One number for each row, zero or more (scikit-learn's `sample_weight`). With b's shape, each target has its
        own. An entry of weight zero may be missing, so ``weights=np.isfinite(b)`` skips gaps. For a stack, (..., m).
    by : (m,) labels, optional
        Numbers, text, dates or a categorical. The rows of each label get a fit of their own, in the order of the sorted
        labels, which are `Solution.groups`.
    rcond : float, optional
        By default, only directions that are rounding noise once the columns are scaled are dropped. A number
        drops the singular values of A, as given, up to `rcond` times the largest. 0 drops nothing.
    tol : float, optional
        A backward error at which to stop early. By default, x comes at least as near the true solution as QR's.
    max_iter : int, optional
        The most iterations to take; 500 by default.
    x0 : (n,) or (n, k) array, optional
        Where to start. It is ignored for a wide A, and if it is so large that its residual overflows.
    sketch : SparseSign, Gaussian, SRTT or (d, m) matrix, optional
        The sketch to use. With ``method="auto"``, giving one selects ``"spir"``. One of the three is drawn again,
        larger, if it proves poor. A matrix is used as it is. It may be dense, sparse or a `LinearOperator`, lies on
        A's device, and has a column for each row of A (for each column, if A is wide).
    rng : int, Generator or None
        Draws the sketch. With the default, the same call draws the same one. None draws a fresh seed.
    callback : callable, optional
        Called with the starting x, and then with each iterate.
    progress : bool
        Whether to show a bar that counts the passes over A, or the fits if there are many, in a terminal or a notebook.

    Returns
    -------
    Solution
        In PyTorch and JAX, its `x`, `intercept` and `residual_norm` are differentiable in A, b, the weights and a
        scalar ridge.

    Warns
    -----
    RankWarning
        If the rank is below min(m, n).
    ConvergenceWarning
        If the stopping rule was not met. The best iterate is returned.

    References
    ----------
    Epperly, "Fast and forward stable randomized algorithms for linear least-squares problems" (2023),
    https://arxiv.org/abs/2311.04362.

    Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can be just as accurate and stable as
    classical direct solvers" (2024), https://arxiv.org/abs/2406.03468.

    Examples
    --------
    >>> t = np.linspace(0, 1, 1000)
    >>> fit = sketchls.solve(np.column_stack([t, t**2]), 5 + 2 * t - 3 * t**2, intercept=True)
    >>> fit.x, round(fit.intercept, 10)
    (array([ 2., -3.]), 5.0)
    >>> fits = sketchls.solve([[1.0], [2.0], [1.0], [2.0]], [3.0, 6.0, 5.0, 10.0], by=["p", "p", "q", "q"])
    >>> fits.groups.tolist(), fits.x.round(10).tolist()
    (['p', 'q'], [[3.0], [5.0]])
    """
    if form := form_of(A, b, weights, by):
        refused = {"sketch": sketch, "x0": x0, "callback": callback}
        options = shared_options(form, method, intercept, rcond, tol, max_iter, rng, progress, refused)
        return solve_many(form, Inputs(A, b, weights, ridge), by, options)
    chosen = method_named(method, sketch, x0)
    is_plain = chosen is AUTO and sketch is None and x0 is None
    has_no_controls = tol is None and max_iter is None and callback is None and progress is False
    if is_plain and has_no_controls and (solution := solve_small(A, b, intercept, ridge, weights, rcond)):
        seed_of(rng)  # A bad one is refused, and a Generator moves on, whatever the size of the problem.
        return solution
    monitor = monitor_for(tol, max_iter, callback, progress)
    if differentiate := differentiator(A, b, weights, ridge, x0):
        call = Call(chosen, monitor, seed_of(rng), fraction(rcond, "rcond"), sketch, flag(intercept, "intercept"))
        return differentiate(call, Inputs(A, b, weights, ridge, x0))
    A, b, weights, _ = read_together(A, b, weights)

    def solved(operand: Operand) -> Solution[Any]:
        fitter = Fitter(operand, intercept=intercept, weights=weights, rcond=rcond, sketch=sketch, rng=rng)
        return fitter.solve(b, chosen, ridge, x0, copy.copy(monitor))[0]  # A second attempt needs an unused monitor.

    return skipping_missing(solved, A, weights)


@overload
def factorize(A: HostMatrix, **options: Unpack[FactorOptions]) -> Factorization[NDArray[Any]]: ...
@overload
def factorize(A: ArrayT, **options: Unpack[FactorOptions]) -> Factorization[ArrayT]: ...
@overload
def factorize(A: MatrixLike, **options: Unpack[FactorOptions]) -> Factorization[Any]: ...
@eager
def factorize(
    A: MatrixLike,
    *,
    intercept: bool = False,
    weights: ArrayLike | None = None,
    rcond: float | None = None,
    sketch: Sketch | Shaped | None = None,
    rng: Seed = 0,
    progress: bool = False,
) -> Factorization[Any]:
    """Do the work that depends only on A, once, for many right-hand sides or ridges.

    The arguments are those of `solve`. The result refers to A, which must not change while it is in use.

    Examples
    --------
    >>> A, b = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [1.0, 2.0, 4.0]
    >>> factorization = sketchls.factorize(A)
    >>> [factorization.solve(b, ridge=ridge).x.round(2).tolist() for ridge in (0, 1)]
    [[0.83, 1.5], [0.8, 1.27]]
    """
    monitor = monitor_for(None, None, None, progress)

    def factored(operand: Operand) -> Factorization[Any]:
        fitter = Fitter(operand, intercept=intercept, weights=weights, rcond=rcond, sketch=sketch, rng=rng)
        fitter.prepare(monitor)
        return Factorization(fitter)

    return skipping_missing(factored, A, weights)


@eager
def backward_error(A: MatrixLike, b: ArrayLike, x: ArrayLike, *, rng: Seed = 0) -> Any:
    """Check an x from any solver. That costs a sketch and one pass over A.

    Parameters
    ----------
    A : (m, n) matrix
    b : (m,) or (m, k) array
    x : (n,) or (n, k) array
    rng : int, Generator or None
        Draws the sketch.

    Returns
    -------
    float or (k,) array
        As `Solution.backward_error`: an estimate of the relative change to A and b that would make x an exact
        minimiser of ‖b − Ax‖.

    Examples
    --------
    >>> A, b = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [1.0, 2.0, 4.0]
    >>> sketchls.backward_error(A, b, np.linalg.lstsq(A, b)[0]) < 1e-15
    True
    >>> sketchls.backward_error(A, b, [0.83, 1.5]) < 1e-15
    False
    """
    A, b, _, _ = read_together(A, b)
    return Fitter(Operand.of(A), rng=rng).certify(b, x)
