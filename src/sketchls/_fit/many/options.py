"""The options of `solve` that many fits share, and those that they refuse."""

from typing import Any, NamedTuple

import numpy as np

from sketchls._backends.members import Rules
from sketchls._common import Seed, acceptance
from sketchls._inputs import count, flag, fraction, seed_of
from sketchls._inputs.members import Many
from sketchls._solver.methods import AUTO


class Shared(NamedTuple):
    """The checked options, but for the ridge, which needs A."""

    intercept: bool
    rcond: float | None
    tol: float | None
    max_iter: int | None
    seed: int
    progress: bool


def shared_options(
    form: str,
    method: Any,
    intercept: Any,
    rcond: Any,
    tol: Any,
    max_iter: Any,
    rng: Seed,
    progress: Any,
    refused: dict[str, Any],
) -> Shared:
    """Return the options for a call of this form. Each of the `refused` must be None."""
    if not (isinstance(method, str) and method == AUTO.name):
        raise ValueError(f"method is {method!r}, but solve chooses the method for each fit of {form}. Drop method.")
    for name, value in refused.items():
        if value is not None:
            raise ValueError(f"{name} was given, but solve has no use for it with {form}. Drop {name}.")
    return Shared(
        flag(intercept, "intercept"),
        fraction(rcond, "rcond"),
        fraction(tol, "tol"),
        count(max_iter, "max_iter", 0),
        seed_of(rng),
        flag(progress, "progress"),
    )


def rules_for(many: Many, ridge: Any, options: Shared) -> Rules:
    operand = many.operand
    backend = operand.backend
    members = many.members
    types = [backend.floating(pile.array.dtype) for pile in (members.A, members.B)]
    root = None
    penalty = operand.penalty(ridge, 1.0)
    if penalty is not None and operand.matrix.shape[1]:
        root = backend.to_host(penalty.root)
        root = np.diag(root) if root.ndim == 1 else root

    is_complex = any(map(backend.is_complex, types)) or (root is not None and root.dtype.kind == "c")
    real = np.dtype(f"float{max(backend.xp.finfo(dtype).bits for dtype in types)}")
    noise = np.full(members.n, acceptance.DATA_ROUNDINGS * backend.roundoff(types[0]))
    if operand.matrix.columns.noise is not None and operand.matrix.shape[1]:
        noise = np.maximum(noise, operand.matrix.columns.noise)
    return Rules(
        intercept=options.intercept,
        root=root,
        root_is_rounded=penalty is not None and penalty.doubt is not None,
        rcond=options.rcond,
        data_u=backend.roundoff(types[0]),
        noise=noise,
        dtype=np.result_type(real, np.complex64) if is_complex else real,
    )
