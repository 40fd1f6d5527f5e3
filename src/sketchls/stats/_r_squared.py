"""The share of y that a fit explains. As in statsmodels, y is centred if the columns can make a constant."""

import math

import numpy as np
from scipy.linalg import lstsq

from sketchls._backends import CPU
from sketchls._common import Host, Tall
from sketchls._fit.intercept import less_mean
from sketchls._fit.tall import TallSystem
from sketchls.stats._orthonormal import Orthonormal

CONSTANT_MISFIT = 1e-6
"""The columns make a constant if they fit one to within this share of its norm. That allows for single precision."""

_SPARE_ROWS = 64  # A sample has this many more rows than columns, so that it fits no constant by chance.
_SAMPLE_MISFIT = 1e-3  # Columns that fit a constant this badly in a sample make none.
_SAMPLE_CUTOFF = 1e-8  # The guess leaves weaker directions out, so that it stays small enough to evaluate accurately.


def r_squared(system: TallSystem, Q: Orthonormal, B: Tall, misfit: float) -> float:
    """Return R², given the norm of B's residual."""
    A = system.A
    if system.has_intercept or _makes_constant(Q):
        B = less_mean(A, B)
    return explained_share(misfit, float(A.storage.beside(B).column_norms()[0]))


def explained_share(misfit: float, total: float) -> float:
    """Return R², given the norm of the residual and of what there was to explain."""
    return 1 - (misfit / total) ** 2 if total else math.nan


def _makes_constant(Q: Orthonormal) -> bool:
    """Return whether A has a column of ones, a full set of dummies or the like. One pass, if a sample says so."""
    A = Q.A
    backend = A.backend
    guess = _constant_in_sample(Q)
    if guess is None:
        return False
    ones = A.ones_column()
    gradient, squares = backend.pair_to_host(*A.gradient(backend.from_host(guess), ones))
    # The best fit would take this much more from the guess's squared residual.
    gain = CPU.squares(Q.inverse.T @ gradient)
    return bool(squares[0] - gain[0] <= (CONSTANT_MISFIT * A.storage.beside(ones).column_norms()[0]) ** 2)


def _constant_in_sample(Q: Orthonormal) -> Host | None:
    """Return coefficients that make a constant of some of A's rows, or None if there are none."""
    backend = Q.A.backend
    n = Q.A.shape[1]
    sample = Q.A.sampled(n + _SPARE_ROWS)
    ones = backend.cast(sample.ones_column(), backend.real)
    # Only the triangle comes to the host. Its last entry is the misfit, if the sample has more than n rows.
    both = backend.to_host(backend.triangle(backend.xp.concat([sample.rows(slice(None)), ones], axis=1)))
    if np.linalg.norm(both[n:, n]) > _SAMPLE_MISFIT * np.linalg.norm(both[:, n]):
        return None
    guess, *_ = lstsq(both[:, :n] / Q.units, both[:, n:], cond=_SAMPLE_CUTOFF, lapack_driver="gelsy")
    return np.asarray(guess / Q.units[:, None])
