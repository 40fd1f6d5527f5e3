"""Asking A itself about directions that its factor cannot be trusted on."""

import numpy as np

from sketchls._common import Array, DType, Host
from sketchls._matrices import Matrix
from sketchls._matrices.penalty import Penalty
from sketchls._solver.factor.spectrum import SAFETY, probes

_MIXTURES = 2  # One could be nearly orthogonal to a lost direction by chance.
_MAGNIFYING_POWER = 0.6  # The largest number to this power lifts the smallest entry to where its square is in range.


def image(A: Matrix, penalty: Penalty | None, X: Array) -> tuple[Array, Host]:
    """Return −[A; L]ᴴY for Y = [A; L]X, and the norm of each column of Y on the host. One pass."""
    G, squares = A.gradient(X, None)
    if penalty is not None:
        LX = penalty.apply(X)
        G = G - penalty.apply_adjoint(LX)
        squares = squares + A.backend.squares(LX)
    return G, np.sqrt(A.backend.to_host(squares))


def is_null_in_A(A: Matrix, penalty: Penalty | None, scale: Array, null: Array, vanished: Host, noise: float) -> bool:
    """Return whether the null vectors of a factor are A's too. `vanished` marks the factor's zero columns. One pass.

    A sketch can lose a direction that a few rows carry. Random mixtures of the null vectors expose any such one.
    """
    backend = A.backend
    xp = backend.xp
    count = null.shape[1]
    mixtures = null @ probes(backend, null, count, _MIXTURES)
    mixtures = mixtures / backend.norms(mixtures) / scale[:, None]
    _, lengths = image(A, penalty, xp.concat([mixtures, _magnified(A, vanished, null.dtype)], axis=1))
    return bool(lengths[:_MIXTURES].max() <= SAFETY * noise and lengths[_MIXTURES] == 0)


def are_zero(A: Matrix, vanished: Host) -> bool:
    """Return whether the marked columns are exactly zero. One pass."""
    _, lengths = image(A, None, _magnified(A, vanished, A.working))
    return bool(lengths[0] == 0)


def _magnified(A: Matrix, vanished: Host, dtype: DType) -> Array:
    """Return a huge mixture of the marked columns. They have no known scale, so only an image of zero clears them."""
    backend = A.backend
    magnifier = float(backend.xp.finfo(backend.real).max) ** _MAGNIFYING_POWER
    marks = backend.cast(backend.from_host(magnifier * vanished[:, None]), dtype)
    return marks * probes(backend, marks, len(vanished), 1)
