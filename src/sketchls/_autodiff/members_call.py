"""A call to `solve` with a stack, and its backward pass, on the back end's arrays. PyTorch and JAX share it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchls._autodiff.call import Inputs
from sketchls._autodiff.members_pull_back import Found, pull_back_stack
from sketchls._autodiff.pull_back import Outputs
from sketchls._common import Array, Host
from sketchls._fit.many import Shared, fit_many
from sketchls._fit.many.options import rules_for
from sketchls._inputs.members import STACK, Many, read_many
from sketchls._inputs.missing import cleared
from sketchls._matrices import PLAIN, Dense
from sketchls._matrices.fingerprints import changed_column, fingerprint
from sketchls._solution import Solution

_NAMES = Inputs._fields[:3]


@dataclass(frozen=True)
class StackCall:
    """Its methods take inputs that no library is following."""

    options: Shared

    def read(self, inputs: Inputs) -> Many:
        return read_many(STACK, inputs.A, inputs.b, inputs.weights, None)

    def run(self, inputs: Inputs) -> Solution:
        return fit_many(self.read(inputs), inputs.ridge, self.options)

    def fingerprints(self, inputs: Inputs) -> Host:
        """Return those of A, b and the weights in one vector: see `unchanged.py`. Refuse an entry that is missing."""
        many = self.read(inputs)
        backend = many.operand.backend
        parts = []
        with backend.context():
            for name, array in _arrays(many, inputs).items():
                parts.append(backend.to_host(fingerprint(_as_matrix(many, array))))
                if not np.isfinite(parts[-1]).all():  # A weight's gradient needs its row, even at zero.
                    cleared(backend, array, backend.from_host(np.ones(1)), name)
        return np.concatenate(parts, dtype=complex)

    def fingerprint_size(self, inputs: Inputs) -> int:
        return sum(array.shape[-1] for array in _arrays(self.read(inputs), inputs).values())

    def pull_back(self, inputs: Inputs, before: Host, found: Found, bars: Outputs, wanted: Inputs) -> Inputs:
        """Return the gradients that are `wanted`, as arrays of A's library, and None for the rest."""
        many = self.read(inputs)
        operand = many.operand
        backend = operand.backend
        with backend.context():
            arrays = _arrays(many, inputs)
            _check_unchanged(many, arrays, before)
            rules = rules_for(many, inputs.ridge, self.options)
            working = backend.complex if rules.dtype.kind == "c" else backend.real

            def placed(values: Any, dtype: Any = working) -> Array:
                if values is None:
                    return None
                array = operand.on_device(values, "a gradient", may_move=True)
                return array if dtype is None else backend.cast(array, dtype)

            root = rules.root[0, :1] if rules.root is not None and rules.has_uniform_ridge else rules.root
            given = Inputs(placed(inputs.A), placed(inputs.b), placed(inputs.weights, backend.real))
            found = Found(placed(found.x), placed(found.rank, None), placed(found.converged, None))
            gradients = pull_back_stack(given, placed(root), found, Outputs(*map(placed, bars)), rules.intercept)
            gradients = gradients._replace(A=gradients.A() if wanted.A else None)
            pairs = zip(gradients, wanted, strict=True)
            return Inputs(*(operand.restore(backend.xp.asarray(x)) if is_wanted else None for x, is_wanted in pairs))


def check_differentiable(inputs: Inputs, wanted: Inputs) -> None:
    if wanted.ridge and math.prod(inputs.ridge.shape) != 1:
        raise NotImplementedError(
            f"ridge has shape {tuple(inputs.ridge.shape)}, but only a scalar ridge has a gradient. For a penalty "
            "‖Lx‖², put L under each member of A, and zeros under its b."
        )


def _arrays(many: Many, inputs: Inputs) -> dict[str, Array]:
    """Return those of A, b and the weights that are given and have entries."""
    given = {name: x for name, x in zip(_NAMES, inputs, strict=False) if x is not None}
    arrays = {name: many.operand.on_device(x, name, may_move=True) for name, x in given.items()}
    return {name: array for name, array in arrays.items() if all(array.shape)}


def _as_matrix(many: Many, array: Array) -> Dense:
    backend = many.operand.backend
    return Dense(backend, backend.xp.reshape(array, (-1, array.shape[-1])), PLAIN)


def _check_unchanged(many: Many, arrays: dict[str, Array], before: Host) -> None:
    for name, array in arrays.items():
        own, before = np.split(before, [array.shape[-1]])
        if changed_column(_as_matrix(many, array), own) is not None:
            raise ValueError(
                f"{name} was changed in place after the solve, and the gradient needs the values that it had. "
                f"Run the backward pass before {name} is refilled, or pass a copy of it."
            )
