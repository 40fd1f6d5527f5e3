"""A stack of fits under JAX's transformations: a call back to the host, with a rule for its derivative."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from sketchls._autodiff.call import Inputs
from sketchls._autodiff.jax import Wanted, stand_in
from sketchls._autodiff.jax_host import on_host, spec
from sketchls._autodiff.members_call import StackCall, check_differentiable
from sketchls._autodiff.members_pull_back import Found
from sketchls._autodiff.pull_back import Outputs
from sketchls._common import Host
from sketchls._fit.many import Shared
from sketchls._fit.many.options import rules_for
from sketchls._solution import Solution
from sketchls._solver.methods import AUTO

_WORD = np.dtype(np.uint32)  # JAX may have no doubles, so the fingerprints travel as their bits.
_WORDS_IN_ENTRY = np.dtype(complex).itemsize // _WORD.itemsize


def solve(inputs: Inputs, options: Shared) -> Solution:
    """Return the solution with traced fields, and with None for those that describe the route."""
    arrays, constants = inputs.split(jax.Array)
    node = _StackNode(StackCall(options), arrays, constants)
    function = jax.custom_vjp(node.value)
    function.defvjp(node.forward, node.backward, symbolic_zeros=True)
    unknown: dict[str, Any] = dict.fromkeys(["sketch_size", "history"])
    return Solution(**function(arrays), **unknown, method=AUTO.name)


class _StackNode:
    """Its methods take the inputs that are JAX arrays, with None for the others."""

    def __init__(self, call: StackCall, arrays: Inputs, constants: Inputs) -> None:
        self._call = call
        self._constants = constants
        # Stand-ins of the same shapes and types let the usual checks speak now, and not from compiled code.
        inputs = jax.tree.map(stand_in, arrays).joined(constants)
        many = call.read(inputs)
        dtype = rules_for(many, inputs.ridge, call.options).dtype
        if np.iscomplexobj(inputs.ridge):
            dtype = np.result_type(dtype, np.complex64)
        real = np.finfo(dtype).dtype
        per_target = (*many.shape, *many.targets)
        self._results = {
            "x": spec((*many.shape, many.operand.matrix.shape[1], *many.targets), dtype),
            "intercept": spec(per_target, dtype),
            **dict.fromkeys(["residual_norm", "backward_error", "forward_error"], spec(per_target, real)),
            "cond": spec(many.shape, real),
            "rank": spec(many.shape, np.int32),
            "converged": spec(many.shape, bool),
            "iterations": spec((), np.int32),
        }
        self._fingerprints = spec((_WORDS_IN_ENTRY * call.fingerprint_size(inputs),), _WORD)

    def value(self, arrays: Inputs) -> Any:
        """Return the results, where no gradient will follow."""
        return on_host(self._solve, self._results, arrays)

    def forward(self, marked: Inputs) -> tuple[Any, Any]:
        """Return the results, and what `backward` needs."""
        arrays = Inputs(*(None if x is None else x.value for x in marked))
        wanted = Inputs(*(x is not None and x.perturbed for x in marked))
        check_differentiable(arrays, wanted)
        traced, before = on_host(self._solve_with_fingerprints, (self._results, self._fingerprints), arrays)
        return traced, (Wanted(wanted), arrays, before, Found(*(traced[name] for name in Found._fields)))

    def backward(self, saved: Any, cotangents: Any) -> tuple[Inputs]:
        """Return the inputs' cotangents. JAX's cotangents are the conjugates of the gradients."""
        wanted, arrays, before, found = saved
        given = (cotangents[name] for name in Outputs._fields)
        bars = Outputs(*(None if isinstance(bar, SymbolicZero) else jnp.conj(bar) for bar in given))
        pairs = zip(arrays, wanted.flags, strict=True)
        results = Inputs(*(spec(x.shape, x.dtype) if is_wanted else None for x, is_wanted in pairs))
        gradients = on_host(partial(self._pull_back, wanted.flags), results, arrays, before, found, bars)
        return (jax.tree.map(jnp.conj, gradients),)

    # On the host

    def _solve(self, arrays: Inputs) -> dict[str, Host]:
        solution = self._call.run(arrays.joined(self._constants))
        return {name: np.broadcast_to(getattr(solution, name), each.shape) for name, each in self._results.items()}

    def _solve_with_fingerprints(self, arrays: Inputs) -> tuple[dict[str, Host], Host]:
        return self._solve(arrays), self._call.fingerprints(arrays.joined(self._constants)).view(_WORD)

    def _pull_back(self, wanted: Inputs, arrays: Inputs, before: Host, found: Found, bars: Outputs) -> Inputs:
        return self._call.pull_back(arrays.joined(self._constants), np.array(before).view(complex), found, bars, wanted)
