"""The ordinary solver, for a member that is large or still in doubt."""

from typing import Any, NamedTuple

from sketchls._backends import backend_of
from sketchls._backends.dlpack import unchanged
from sketchls._common import Array
from sketchls._common.errors import Caution, held_warnings
from sketchls._fit.fitter import Fitter
from sketchls._fit.many.options import Shared
from sketchls._fit.options import monitor_for
from sketchls._inputs import Operand
from sketchls._inputs.members import Many
from sketchls._inputs.missing import skipping_missing
from sketchls._matrices import Dense
from sketchls._solution import Solution
from sketchls._solver.methods import AUTO


class Alone(NamedTuple):
    """A member's own solution, and the warnings that it would have given."""

    solution: Solution
    cautions: list[Caution]


def fit_alone(many: Many, ridge: Any, options: Shared, p: int, A: Array, B: Array, W: Array | None) -> Alone:
    """Return the result for member p, which has these arrays."""
    backend = backend_of(A, A.shape)
    matrix = Dense(backend, A, many.operand.matrix.columns)

    def work(operand: Operand) -> Solution:
        fitter = Fitter(operand, intercept=options.intercept, weights=W, rcond=options.rcond, rng=options.seed)
        monitor = monitor_for(options.tol, options.max_iter, None, False)
        return fitter.solve(B, AUTO, ridge, None, monitor)[0]

    try:
        with held_warnings() as cautions:
            return Alone(skipping_missing(work, Operand(matrix, unchanged, "A", {}), W), cautions)
    except ValueError as error:
        with backend.context():
            many.check_entries(p, backend.to_host(A), backend.to_host(B), None if W is None else backend.to_host(W))
        raise ValueError(f"In fit {many.name_of(p)}: {error}") from None
