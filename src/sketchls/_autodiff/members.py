"""Many fits, with gradients if PyTorch or JAX is following an input."""

from importlib import import_module
from typing import Any

from sketchls._autodiff.call import Inputs
from sketchls._autodiff.following import differentiator
from sketchls._common import is_instance
from sketchls._fit.many import Shared, fit_many
from sketchls._inputs.members import STACK, read_many
from sketchls._solution import Solution


def solve_many(form: str, inputs: Inputs, by: Any, options: Shared) -> Solution:
    """Return the solution for a call of this form."""
    if not differentiator(*inputs):
        return fit_many(read_many(form, inputs.A, inputs.b, inputs.weights, by), inputs.ridge, options)
    if form != STACK:
        raise NotImplementedError(
            f"solve has no gradients with {form}, and cannot be traced or batched with it. Pass the problems as a "
            "stack, with weights of zero for the rows that one lacks."
        )
    library = "jax" if any(is_instance(x, "jax.core", "Tracer") for x in inputs) else "pytorch"
    solution: Solution = import_module(f"sketchls._autodiff.members_{library}").solve(inputs, options)
    return solution
