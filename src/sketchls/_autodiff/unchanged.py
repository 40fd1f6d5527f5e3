"""Noticing an input that was overwritten between the solve and its gradient.

The backward pass reads the inputs again, since a copy of A would double the memory. PyTorch counts only its own writes,
and JAX none. So a NumPy buffer that is refilled, even one under a tensor, would give the gradient of another problem.
The forward pass therefore keeps a fingerprint of each input: one fixed random combination of its rows.
"""

from typing import NamedTuple

import numpy as np

from sketchls._autodiff.call import Inputs
from sketchls._common import Host
from sketchls._fit.fitter import Fitter
from sketchls._matrices import PLAIN, Dense, Matrix
from sketchls._matrices.fingerprints import changed_column, fingerprint


class Fingerprints(NamedTuple):
    """Each has an entry for each column of its input. An input that is absent has zeros."""

    A: Host
    b: Host
    weights: Host
    ridge: Host

    @staticmethod
    def sizes(n: int, k: int) -> tuple[int, ...]:
        """Return the length of each, for n unknowns and k right-hand sides."""
        return n, k, 1, n


def fingerprints(fitter: Fitter, inputs: Inputs) -> Fingerprints:
    """Return the fingerprints of the inputs. That takes a pass over A."""
    with fitter.guarded():
        return Fingerprints(*map(_fingerprint, _as_matrices(fitter, inputs)))


def check_unchanged(fitter: Fitter, inputs: Inputs, before: Fingerprints, *, reads_b: bool) -> None:
    """Raise if an input has lost the fingerprint that it had. b may have changed unless the gradient `reads_b`."""
    for field, M, expected in zip(Fingerprints._fields, _as_matrices(fitter, inputs), before, strict=True):
        if (reads_b or field != "b") and _differs(M, expected):
            name = fitter.operand.name if field == "A" else field
            raise ValueError(
                f"{name} was changed in place after the solve, and the gradient needs the values that it had. "
                f"Run the backward pass before {name} is refilled, or pass a copy of it."
            )


def _as_matrices(fitter: Fitter, inputs: Inputs) -> tuple[Matrix, ...]:
    """Return A, b, the weights and the ridge as the gradient will read them."""
    A = fitter.operand.matrix
    backend = A.backend
    b, _ = fitter.operand.targets(inputs.b, "b")

    row_scale = fitter.A.row_scale
    if row_scale is None:
        weights: Matrix = Dense(backend, backend.zeros((0, 1), backend.real), PLAIN)
    else:
        weights = A.storage.beside(fitter.weight_unit * row_scale[:, None])

    penalty = fitter.operand.penalty(inputs.ridge, 1.0)
    if penalty is None:
        root = backend.zeros((0, A.shape[1]), backend.real)
    else:
        root = penalty.root[None, :] if penalty.is_diagonal else penalty.root
    return A, b, weights, Dense(backend, root, PLAIN)


def _fingerprint(M: Matrix) -> Host:
    return M.backend.to_host(fingerprint(M)) if all(M.shape) else np.zeros(M.shape[1])


def _differs(M: Matrix, before: Host) -> bool:
    if M.shape[1] != len(before):
        return True
    return changed_column(M, before) is not None if all(M.shape) else bool(before.any())
