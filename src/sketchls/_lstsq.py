"""`lstsq`, which follows the conventions of `numpy.linalg.lstsq`."""

import numbers
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from sketchls._autodiff import Call, Inputs, differentiator
from sketchls._common import Array, DType, Seed, ShapeError, eager, is_instance
from sketchls._fit.fitter import Fitter
from sketchls._fit.shortcut import solve_small
from sketchls._inputs import Operand, as_array, flag, fraction, read_together, seed_of
from sketchls._solution import Solution
from sketchls._solver.iteration import Monitor
from sketchls._solver.methods import AUTO, HOUSEHOLDER
from sketchls._typing import ArrayLike, ArrayT, HostMatrix, MatrixLike

_EPS = float(np.finfo(np.float64).eps)


@overload
def lstsq(
    a: HostMatrix, b: ArrayLike, rcond: float | None = None, *, singular_values: bool = False, rng: Seed = 0
) -> tuple[NDArray[Any], NDArray[Any], int, NDArray[Any] | None]: ...
@overload
def lstsq(
    a: ArrayT, b: ArrayLike, rcond: float | None = None, *, singular_values: bool = False, rng: Seed = 0
) -> tuple[ArrayT, ArrayT, int, ArrayT | None]: ...
@overload
def lstsq(
    a: MatrixLike, b: ArrayLike, rcond: float | None = None, *, singular_values: bool = False, rng: Seed = 0
) -> tuple[Any, Any, int, Any]: ...
@eager
def lstsq(
    a: Any, b: Any, rcond: float | None = None, *, singular_values: bool = False, rng: Seed = 0
) -> tuple[Array, Array, int, Array | None]:
    """Minimise ‖b − ax‖ and then ‖x‖, as `numpy.linalg.lstsq` does. The singular values are None unless asked for.

    Parameters
    ----------
    a : (m, n) matrix
        Any one matrix that `solve` takes.
    b : (m,) or (m, k) array
    rcond : float, optional
        Singular values up to `rcond` times the largest count as zero. The default is NumPy's, float64's eps times
        max(m, n), which drops real signal when columns differ greatly in size. `solve` does not. As in LAPACK,
        a number that is not between 0 and 1, such as 0 itself, means half of that eps.
    singular_values : bool
        Whether to compute `s`, which takes a full QR factorization of `a`.
    rng : int, Generator or None
        Draws the sketch.

    Returns
    -------
    x : (n,) or (n, k) array
    residuals : (1,), (k,) or (0,) array
        The sum of squared residuals for each column of b; empty unless m > n and the rank is n.
    rank : int
    s : (min(m, n),) array or None
        The singular values of `a`, if they were asked for.

    Examples
    --------
    >>> A, b = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [1.0, 2.0, 4.0]
    >>> x, residuals, rank, s = sketchls.lstsq(A, b)
    >>> x.round(3), residuals.round(3), rank, s
    (array([0.833, 1.5  ]), array([0.167]), 2, None)
    """
    _refuse_stack(a)
    method = HOUSEHOLDER if flag(singular_values, "singular_values") else AUTO
    if method is AUTO and type(a) is np.ndarray and (small := solve_small(a, b, rcond=_cutoff(rcond, a.shape))):
        seed_of(rng)  # A bad one is refused, and a Generator moves on, whatever the size of the problem.
        squares = np.array(small.residual_norm**2, small.x.dtype, ndmin=1)
        return small.x, squares if small.rank < len(a) else squares[:0], small.rank, None
    if differentiate := differentiator(a, b):
        if singular_values:
            raise NotImplementedError(
                "singular_values is True, but they cannot be traced or differentiated. Use the library's own svdvals."
            )
        cutoff = fraction(_cutoff(rcond, np.shape(a)), "rcond")
        call = Call(method, Monitor(), seed_of(rng), cutoff, name="a", warn_of_rank=False)
        return _followed(differentiate(call, Inputs(a, b)), np.shape(a)[0])

    paired_a, paired_b, _, _ = read_together(a, b, name="a")
    operand = Operand.of(paired_a, "a")
    fitter = Fitter(operand, rcond=_cutoff(rcond, operand.matrix.shape), rng=rng)
    solution, _ = fitter.solve(paired_b, method, 0, None, Monitor(), warn_of_rank=False)
    with fitter.guarded():
        real = operand.backend.xp.abs(as_array(solution.x, "x")[0]).dtype
        residuals = _residuals(operand, solution, real)
        s = _singular_values(fitter, real) if singular_values else None
    x, residuals, s = _dressed(a, b, solution.x, residuals, s)
    return x, residuals, solution.rank, s


def _refuse_stack(a: Any) -> None:
    """Raise an error if `a` has more than two axes, be it an array or nested lists."""
    axes = 0
    while isinstance(a, list | tuple) and a:
        axes += 1
        a = a[0]
    axes += getattr(a, "ndim", 0)
    if axes > 2:
        raise ShapeError(f"a has a shape of {axes} axes, but lstsq takes one matrix. Pass a stack to sketchls.solve.")


def _cutoff(rcond: Any, shape: tuple[int, ...]) -> Any:
    """Return the number that means to the solver what `rcond` means to NumPy."""
    if rcond is None:
        return _EPS * max(shape, default=0)
    if getattr(rcond, "shape", None) == ():  # an array of no axes, from any library
        rcond = rcond.item()
    if isinstance(rcond, numbers.Real) and (float(rcond) <= 0 or float(rcond) >= 1):
        return _EPS / 2  # LAPACK takes any number outside its range to mean the unit roundoff.
    return rcond


def _residuals(operand: Operand, solution: Solution, dtype: DType) -> Array:
    """Return the sums of squared residuals, or none of them unless the problem is tall and of full rank."""
    backend = operand.backend
    m, n = operand.matrix.shape
    if isinstance(solution.residual_norm, float):
        norms = backend.from_host(np.array([solution.residual_norm]))
    else:
        norms, _ = as_array(solution.residual_norm, "b")
    squares = norms * norms if solution.rank == n < m else norms[:0]
    return operand.restore(backend.cast(squares, dtype))


def _singular_values(fitter: Fitter, dtype: DType) -> Array:
    """Return those of the triangle that the solve has left behind."""
    backend = fitter.backend
    if fitter.is_empty:
        return fitter.operand.restore(backend.zeros((0,), dtype))
    R = backend.from_host(fitter.system().exact_factor().exact_R)
    return fitter.operand.restore(backend.cast(backend.xp.linalg.svdvals(R), dtype))


def _followed(solution: Solution, m: int) -> tuple[Array, Array, int, None]:
    """Return the results by operations that PyTorch and JAX can follow. No shape can depend on a traced rank."""
    n = solution.x.shape[0]
    squares = solution.residual_norm.reshape(-1) ** 2
    is_deficient = isinstance(solution.rank, int) and solution.rank < n
    if is_deficient or m <= n:
        squares = squares[:0]
    return solution.x, squares, solution.rank, None


def _dressed(a: Any, b: Any, x: Array, residuals: Array, s: Array | None) -> tuple[Array, Array, Array | None]:
    """Return the results with the units, or in the subclass, that NumPy would give them."""
    unit_of_a = _unit(a)
    unit_of_b = _unit(b)
    if unit_of_a is None and unit_of_b is None:
        if isinstance(b, np.matrix | np.ma.MaskedArray):
            return b.__array_wrap__(x), b.__array_wrap__(residuals), s
        return x, residuals, s
    if unit_of_a is None:
        unit_of_a = unit_of_b**0
    if unit_of_b is None:
        unit_of_b = unit_of_a**0
    if s is not None:
        s = s * unit_of_a
    return x * (unit_of_b / unit_of_a), residuals * unit_of_b**2, s


def _unit(values: Any) -> Any:
    """Return the physical unit of an array of Astropy or unyt, or else None."""
    if is_instance(values, "astropy.units", "Quantity"):
        return values.unit
    if is_instance(values, "unyt", "unyt_array"):
        return values.units
    return None
