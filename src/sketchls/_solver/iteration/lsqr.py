"""LSQR. Reference: Paige and Saunders, ACM Transactions on Mathematical Software 8 (1982)."""

from collections.abc import Iterator
from typing import NamedTuple

from sketchls._common import Array, Tall
from sketchls._solver.iteration.conjugate_gradients import conjugate_gradients
from sketchls._solver.iteration.corrections import Step
from sketchls._solver.iteration.point import FreshPoint
from sketchls._solver.iteration.problem import Problem


class _Stacked(NamedTuple):
    """A vector as long as the stacked matrix [A; L] is tall."""

    data: Tall
    penalty: Array | None
    """None stands for zero."""


def lsqr(problem: Problem, start: FreshPoint, explicit: Problem | None = None) -> Iterator[Step]:
    """Yield the steps that minimise ‖r − AMy‖ for the residual r at `start`. Each column has its own scalars.

    Products with AM come from `explicit`, if that matrix has been formed.

    The dual of a wide problem has no such r. There LSQR's place is taken by its counterpart for minimum-norm
    problems, Craig's method, which is conjugate gradients on the dual.
    """
    operator = explicit or problem
    if problem.B is None:
        yield from conjugate_gradients(operator, start)
        return
    backend = problem.backend
    xp = backend.xp
    nonzero = backend.nonzero

    # βu = r;  αv = (AM)ᴴu. The long vector is kept as βu, which saves a sweep over it.
    beta_u = _subtract(problem, _Stacked(problem.B, None), start.x)
    v, beta = _correlate(operator, beta_u)
    v = v / nonzero(beta)
    alpha = backend.norms(v)
    v = v / nonzero(alpha)
    w = v
    y = xp.zeros_like(v)
    phi_bar = beta
    rho_bar = alpha
    while True:
        # βu ← AMv − αu;  αv ← (AM)ᴴu − βv
        beta_u = _subtract(operator, beta_u, -operator.M.apply(v), keep=-alpha / nonzero(beta))
        image, beta = _correlate(operator, beta_u)
        stretch = xp.hypot(alpha, beta)
        v = image / nonzero(beta) - beta * v
        alpha = backend.norms(v)
        v = v / nonzero(alpha)

        # A plane rotation removes β from the bidiagonal matrix.
        rho = nonzero(xp.hypot(rho_bar, beta))
        cos = rho_bar / rho
        sin = beta / rho
        theta = sin * alpha
        rho_bar = -cos * alpha
        phi = cos * phi_bar
        phi_bar = sin * phi_bar

        # y ← y + (φ/ρ)w;  w ← v − (θ/ρ)w
        y = y + phi / rho * w
        w = v - theta / rho * w
        yield Step(y, xp.abs(phi_bar * rho_bar), stretch)


def _subtract(problem: Problem, r: _Stacked, x: Array, keep: Array | None = None) -> _Stacked:
    """Return r·keep − Ax. One pass."""
    data, below = r
    if keep is not None:
        data = problem.A.storage.times(data, keep)
        below = None if below is None else below * keep
    if problem.penalty is not None:
        below = problem.penalty.residual(x, below)
    return _Stacked(problem.A.residual(x, data), below)


def _correlate(problem: Problem, r: _Stacked) -> tuple[Array, Array]:
    """Return MᴴAᴴr and ‖r‖. One pass."""
    backend = problem.backend
    origin = backend.zeros((problem.A.shape[1], len(problem.b_norm)), problem.M.R.dtype)
    G, _, squares = problem.gradient(origin, *r)
    return problem.M.apply_adjoint(G), backend.xp.sqrt(squares)
