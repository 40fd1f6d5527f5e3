"""A finished solve, before it is put into the caller's terms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchls._common import Array, Host
from sketchls._fit.intercept import less_mean, mean
from sketchls._inputs import RightHandSide
from sketchls._matrices import Matrix
from sketchls._solver.heavy_rows import Levels
from sketchls._solver.iteration import Monitor, Point
from sketchls._solver.methods import HOUSEHOLDER, Method


class Centring(NamedTuple):
    """What was taken from A's columns, for the intercept to make up for."""

    means: Host
    ones_norm: float
    """That of a column of ones, with the weights."""


@dataclass(frozen=True)
class Fit:
    """It is in the solver's units, in which the weights and each column of b are near 1."""

    x: Array
    intercept: Array | None
    """None if none was fitted."""
    unknowns: Array
    """All that was solved for, from which `x` and `intercept` come."""
    misfit: Host
    """The norm of each column of the residual."""
    rank: int
    """How many directions of x were kept."""
    converged: bool
    method: str
    factored_rows: int
    point: Point | None
    """The solver's own view, unless there was nothing to solve. Its arrays may be on the host: see its `M.backend`."""
    has_given_sketch: bool = False
    """If so, x was found with the caller's own S, and the point's M only certifies it."""
    is_wide: bool = False
    """If so, the point's M is the factor of the transpose."""
    centring: Centring | None = None
    """Given for a tall problem with an intercept."""
    is_least_norm: bool = True
    """False if x has the least norm only with scaled columns, since that in the caller's units would not fit."""
    column_factors: Host | None = None
    """What the point's x was multiplied by, if a wide problem was solved with scaled columns."""
    levels: Levels | None = None
    """The factor that gave x, if heavy rows had spoilt the point's M."""
    projection: Array | None = None
    """QᴴB for the factor that gave x, if that was made with this b. It lies with the factor's other arrays."""


def empty_fit(A: Matrix, has_intercept: bool, rhs: RightHandSide, method: Method, monitor: Monitor) -> Fit:
    """Return the fit where there is no equation for x, or no x."""
    m, n = A.shape
    zeros = np.zeros_like(rhs.norms)
    X = A.backend.zeros((n, len(zeros)), rhs.B.dtype)
    misfit = zeros
    if m > has_intercept:
        misfit = A.storage.beside(less_mean(A, rhs.B) if has_intercept else rhs.B).column_norms()
    monitor.history.append(zeros)
    return Fit(
        x=X,
        intercept=mean(A, rhs.B) if has_intercept else None,
        unknowns=X,
        misfit=misfit,
        rank=0,
        converged=True,
        method=HOUSEHOLDER.name if method.iterate is None else method.name,
        factored_rows=max(m, n),
        point=None,
    )
