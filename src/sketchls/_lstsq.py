"""The drop-in for `numpy.linalg.lstsq`."""

import numbers
from typing import Any

import numpy as np

from sketchls._api import warn_unless_converged
from sketchls._arrays import as_array
from sketchls._driver import Factor
from sketchls._inputs import Operand
from sketchls._options import Options, flag
from sketchls._system import System
from sketchls._typing import Array, Seed

_EPS = float(np.finfo(np.float64).eps)


def lstsq(
    a: Any, b: Any, rcond: float | None = None, *, singular_values: bool = False, rng: Seed = 0
) -> tuple[Array, Array, int, Array | None]:
    """Minimise ‖b − ax‖ and then ‖x‖, with the conventions of `numpy.linalg.lstsq`.

    Parameters
    ----------
    a : (m, n) matrix
        Anything that `solve` takes.
    b : (m,) or (m, k) array
    rcond : float, optional
        Singular values up to `rcond` times the largest count as zero. The default is NumPy's, float64's eps times
        max(m, n), which drops real signal when columns differ greatly in size. `solve` does not.
    singular_values : bool
        Whether to compute `s`, which takes a full QR factorization of `a`.
    rng : int, Generator or None

    Returns
    -------
    x : (n,) or (n, k) array
    residuals : (1,), (k,) or (0,) array
        The sum of squared residuals for each column of b; empty unless m > n and the rank is n.
    rank : int
    s : (min(m, n),) array or None
        The singular values of `a`, if they were asked for.
    """
    operand = Operand.of(a, "a")
    (m, n), backend = operand.matrix.shape, operand.backend
    if rcond is None:
        rcond = _EPS * max(m, n)
    elif isinstance(rcond, numbers.Real) and (rcond < 0 or rcond >= 1):
        rcond = _EPS / 2  # as LAPACK does
    options = Options("direct" if flag(singular_values, "singular_values") else "auto")
    solution, factor = System(operand, None, rcond, None, rng).solve(b, 0.0, options)
    warn_unless_converged(solution, options, stacklevel=2)

    with backend.context():
        x = as_array(solution.x, "x")[0]
        real = backend.xp.abs(x).dtype
        norms = solution.residual_norm
        norms = backend.from_host(np.array([norms])) if isinstance(norms, float) else as_array(norms, "b")[0]
        residuals = backend.cast(norms * norms if solution.rank == n < m else norms[:0], real)
        s = operand.restore(backend.cast(_singular_values(operand, factor), real)) if singular_values else None
        return solution.x, operand.restore(residuals), solution.rank, s


def _singular_values(operand: Operand, factor: Factor | None) -> Array:
    backend = operand.backend
    if factor is None:
        return backend.zeros((0,), backend.real)
    triangle = factor.reduction.triangle(None, factor.M.R.dtype)
    return backend.xp.linalg.svdvals(triangle.R * triangle.scale)
