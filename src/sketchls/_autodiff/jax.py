"""`solve` under JAX's transformations: a call back to the host, with a rule for its derivative."""

import math
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from sketchls._autodiff.call import Call, Inputs
from sketchls._autodiff.jax_host import on_host, spec, to_numpy
from sketchls._autodiff.jax_memo import WORD, Memo
from sketchls._autodiff.pull_back import ForwardPass, Outputs, pull_back
from sketchls._autodiff.unchanged import Fingerprints, fingerprints
from sketchls._common import Array, Host
from sketchls._inputs import Operand
from sketchls._solution import Solution

_DATA_FIELDS = [field.name for field in fields(Solution) if field.name != "method"]
jax.tree_util.register_dataclass(Solution, _DATA_FIELDS, ["method"])


class _Traced(NamedTuple):
    """The fields of a `Solution` whose shapes are known beforehand, and which do not describe the route."""

    x: Any
    intercept: Any
    residual_norm: Any
    backward_error: Any
    forward_error: Any
    rank: Any
    converged: Any
    iterations: Any

    @classmethod
    def of(cls, solution: Solution) -> "_Traced":
        return cls(*(getattr(solution, name) for name in cls._fields))


def solve(call: Call, inputs: Inputs) -> Solution:
    """Return the solution with traced fields, and with None for those whose shape or meaning depends on the route."""
    if call.monitor.callback is not None:
        raise NotImplementedError("callback was given, but JAX may repeat or skip a traced solve. Drop callback.")
    arrays, constants = inputs.paired(call.name).split(jax.Array)
    node = _Node(call, arrays, constants)
    function = jax.custom_vjp(node.value)
    function.defvjp(node.forward, node.backward, symbolic_zeros=True)
    unknown: dict[str, Any] = dict.fromkeys(["cond", "sketch_size", "history"])
    return Solution(**function(arrays)._asdict(), **unknown, method=call.method.name)


@jax.tree_util.register_static
class Wanted:
    """Which inputs need gradients, as something that JAX does not trace."""

    def __init__(self, flags: Inputs) -> None:
        self.flags = flags


class _Node:
    """Its methods take the inputs that are JAX arrays, with None for the others."""

    def __init__(self, call: Call, arrays: Inputs, constants: Inputs) -> None:
        self._call = call
        self._constants = constants
        # Stand-ins of the same shapes and types let the usual checks speak now, and not from compiled code.
        inputs = jax.tree.map(stand_in, arrays).joined(constants)
        operand = Operand.of(inputs.A, call.name)
        b, columns = operand.targets(inputs.b, "b")
        if inputs.weights is not None:
            operand.per_row(inputs.weights, "weights", ndims=(1,), may_move=True)
        operand.penalty(inputs.ridge, 1.0)

        dtype = np.result_type(operand.matrix.dtype, b.dtype)
        if np.iscomplexobj(inputs.ridge):
            dtype = np.result_type(dtype, np.complex64)
        real = np.finfo(dtype).dtype
        m, n = operand.matrix.shape
        self._results = _Traced(
            x=spec((n, *columns), dtype),
            intercept=spec(columns, dtype),
            residual_norm=spec(columns, real),
            backward_error=spec(columns, real),
            forward_error=spec(columns, real),
            rank=spec((), np.int32),
            converged=spec((), bool),
            iterations=spec((), np.int32),
        )
        # An intercept is one more unknown of a tall problem, and takes an equation from a wide one.
        equations = max(m - call.intercept, 0)
        order = n + call.intercept if equations >= n else equations
        self._memo = Memo(order, Fingerprints.sizes(n, b.shape[1]), operand.backend.working(dtype))

    def value(self, arrays: Inputs) -> _Traced:
        """Return the results, where no gradient will follow."""
        traced: _Traced = on_host(self._solve, self._results, arrays)
        return traced

    def forward(self, marked: Inputs) -> tuple[_Traced, Any]:
        """Return the results, and what `backward` needs."""
        arrays = Inputs(*(None if x is None else x.value for x in marked))
        wanted = Inputs(*(x is not None and x.perturbed for x in marked))
        wanted = wanted._replace(x0=False)  # The minimiser does not depend on where the search began.
        self._call.check_differentiable(arrays, wanted)
        results = self._results, spec((self._memo.words,), WORD)
        traced, memo = on_host(self._solve_with_memo, results, arrays)
        return traced, (Wanted(wanted), arrays._replace(x0=None), traced.x, traced.converged, memo)

    def backward(self, saved: Any, cotangents: _Traced) -> tuple[Inputs]:
        """Return the inputs' cotangents. JAX's cotangents are the conjugates of the gradients."""
        wanted, arrays, x, converged, memo = saved
        given = cotangents.x, cotangents.intercept, cotangents.residual_norm
        bars = Outputs(*(None if isinstance(bar, SymbolicZero) else jnp.conj(bar) for bar in given))
        results = _gradient_specs(arrays, wanted.flags, x)
        gradients = on_host(partial(self._pull_back, wanted.flags), results, arrays, x, converged, bars, memo)
        gradients = jax.tree.map(jnp.conj, gradients)
        if wanted.flags.A:
            left, right = gradients.A
            product = jnp.matmul(left, right.T, precision="highest")
            gradients = gradients._replace(A=product.astype(arrays.A.dtype))
        return (gradients,)

    # On the host

    def _solve(self, arrays: Inputs) -> _Traced:
        inputs = arrays.joined(self._constants)
        solution, _ = self._call.run(self._call.fitter(inputs), inputs)
        return _Traced.of(solution)

    def _solve_with_memo(self, arrays: Inputs) -> tuple[_Traced, Host]:
        inputs = arrays.joined(self._constants)
        fitter = self._call.fitter(inputs)
        solution, fit = self._call.run(fitter, inputs)
        return _Traced.of(solution), self._memo.write(fit, fingerprints(fitter, inputs))

    def _pull_back(self, wanted: Inputs, arrays: Inputs, x: Host, converged: Host, bars: Outputs, memo: Host) -> Inputs:
        inputs = arrays.joined(self._constants)
        factor, is_least_norm, before = self._memo.read(memo)
        solved = ForwardPass(self._call, self._call.fitter(inputs), x, bool(converged), is_least_norm, before, factor)
        return pull_back(solved, inputs, bars, wanted)


def _gradient_specs(arrays: Inputs, wanted: Inputs, x: Array) -> Inputs:
    """Return the shapes and types of what `pull_back` gives: each input's own, but two factors for A."""
    specs = Inputs(
        *(spec(a.shape, a.dtype) if is_wanted else None for a, is_wanted in zip(arrays, wanted, strict=True))
    )
    if not wanted.A:
        return specs
    m, n = arrays.A.shape
    width = 2 * math.prod(x.shape[1:])
    if jnp.iscomplexobj(x) and not jnp.iscomplexobj(arrays.A):  # the real and imaginary parts come apart
        width *= 2
    dtype = jnp.promote_types(arrays.A.dtype, np.float32)
    return specs._replace(A=(spec((m, width), dtype), spec((n, width), dtype)))


def stand_in(x: Array) -> Host:
    """Return a NumPy array of x's shape and type that takes no memory."""
    return np.broadcast_to(to_numpy(np.zeros((), x.dtype)), x.shape)
