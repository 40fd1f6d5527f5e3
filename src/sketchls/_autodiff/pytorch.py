"""`solve` as a node of PyTorch's graph.

`torch.vmap` runs a node once for each problem of a batch. So the node has one more output, a ticket, which says which
of those solves it was. PyTorch batches the ticket like any tensor, and the backward pass finds its factor by it.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from sketchls._autodiff.call import Call, Inputs, second_derivatives
from sketchls._autodiff.pull_back import ForwardPass, Outputs, pull_back
from sketchls._autodiff.unchanged import fingerprints
from sketchls._backends.dlpack import Restore, torch_layers
from sketchls._common import Array
from sketchls._solution import Solution

# The fields of a `Solution` that have no gradient, but do have a value for each problem of a batch.
_DIAGNOSTICS = {
    "backward_error": torch.float64,
    "forward_error": torch.float64,
    "rank": torch.int64,
    "converged": torch.bool,
    "iterations": torch.int64,
}


@dataclass
class _Record:
    """Everything about one call that is not a tensor."""

    call: Call
    constants: Inputs
    needs_gradients: bool
    solutions: list[Solution] = field(default_factory=list)
    """By ticket. Their arrays are not the node's outputs, which would make a cycle and may be changed in place."""
    solves: list[ForwardPass] = field(default_factory=list)
    """By ticket, if gradients are needed."""
    batched: bool = False


def solve(call: Call, inputs: Inputs) -> Solution:
    """Return the solution, with x, the intercept and the residual norm as tensors that PyTorch follows."""
    if isinstance(inputs.x0, torch.Tensor):  # the minimiser does not depend on where the search began
        inputs = inputs._replace(x0=inputs.x0.detach())
    wanted = Inputs(*map(needs_gradient, inputs))
    if any(wanted):
        _check_differentiable(call, inputs, wanted)

    tensors, constants = inputs.paired(call.name).split(torch.Tensor)
    record = _Record(call, constants, needs_gradients=any(wanted))
    x, intercept, residual_norm, ticket = _Solve.apply(record, *tensors)
    solution = replace(record.solutions[0], x=x, intercept=intercept, residual_norm=residual_norm)
    return _with_batched_diagnostics(solution, record, ticket) if record.batched else solution


def _check_differentiable(call: Call, inputs: Inputs, wanted: Inputs) -> None:
    call.check_differentiable(inputs, wanted)
    for name, x, is_wanted in zip(call.input_names, inputs, wanted, strict=True):
        if is_wanted and x.layout != torch.strided:
            raise NotImplementedError(
                f"{name} is sparse, but only a dense tensor has a gradient. Pass {name}.to_dense()."
            )


def needs_gradient(x: Any) -> bool:
    if not (isinstance(x, torch.Tensor) and torch.is_grad_enabled()):
        return False
    return any(layer.requires_grad for layer in torch_layers(x))


def _with_batched_diagnostics(solution: Solution, record: _Record, ticket: torch.Tensor) -> Solution:
    """Return the solution with a value for each problem of the batch, or None where a field cannot have one."""
    device = solution.x.device
    index = ticket.to(device).reshape(1)
    fields: dict[str, Any] = dict.fromkeys(["cond", "sketch_size", "history"])
    for name, dtype in _DIAGNOSTICS.items():
        values = [_new_tensor(getattr(each, name), dtype, device) for each in record.solutions]
        fields[name] = torch.stack(values).index_select(0, index)[0]
    return replace(solution, method=record.call.method.name, **fields)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    """Takes the record, and then the inputs that are tensors, with None for the others."""

    @staticmethod
    def forward(record: _Record, *tensors: torch.Tensor | None) -> tuple[torch.Tensor, ...]:
        inputs = _values(tensors).joined(record.constants)
        with torch.enable_grad():  # so that a tensor inside a list or a `Rows` is refused, and not taken for a constant
            fitter = record.call.fitter(inputs)
            solution, fit = record.call.run(fitter, inputs)
        ticket = torch.tensor(len(record.solutions), device="cpu")
        record.solutions.append(solution)
        if record.needs_gradients:
            before = fingerprints(fitter, inputs)
            record.solves.append(ForwardPass(record.call, fitter, solution.x, fit.converged, fit.is_least_norm, before))

        x = as_tensor(solution.x).clone()
        intercept = _new_tensor(solution.intercept, x.dtype, x.device)
        residual_norm = _new_tensor(solution.residual_norm, x.real.dtype, x.device)
        return x, intercept, residual_norm, ticket

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        ctx.record, *tensors = inputs
        ticket = output[-1]
        ctx.save_for_backward(ticket, *Inputs(*tensors)._replace(x0=None))
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *bars: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        # Reading the saved tensors is what makes PyTorch check that none has been changed in place.
        ticket, *tensors = ctx.saved_tensors
        wanted = Inputs(*ctx.needs_input_grad[1:])
        x_bar, intercept_bar, norm_bar, _ = bars
        return None, *_PullBack.apply(ctx.record, wanted, ticket, x_bar, intercept_bar, norm_bar, *tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        raise NotImplementedError(
            "sketchls has no forward-mode derivatives. Use backward(), or torch.func.grad, vjp or jacrev."
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], record: _Record, *tensors: Any) -> tuple[Any, Any]:
        record.batched = True
        return one_by_one(_Solve, info.batch_size, in_dims, (record, *tensors))


class _PullBack(torch.autograd.Function):  # type: ignore[misc]
    """A node of its own, so that a second derivative is refused rather than taken for zero."""

    @staticmethod
    def forward(
        record: _Record,
        wanted: Inputs,
        ticket: torch.Tensor,
        x_bar: torch.Tensor | None,
        intercept_bar: torch.Tensor | None,
        norm_bar: torch.Tensor | None,
        *tensors: torch.Tensor | None,
    ) -> tuple[torch.Tensor | None, ...]:
        solved = record.solves[int(ticket)]
        inputs = _values(tensors).joined(record.constants)
        gradients = pull_back(solved, inputs, Outputs(x_bar, intercept_bar, norm_bar), wanted)
        restore = solved.fitter.operand.restore
        results = [_gradient_of_A(inputs.A, gradients.A, restore) if wanted.A else None]
        for x, gradient in zip(inputs[1:], gradients[1:], strict=True):
            if gradient is not None:
                gradient = converted(restore(gradient), x.dtype, x.device).reshape(x.shape)
            results.append(gradient)
        return tuple(results)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> None:
        raise second_derivatives()

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        return one_by_one(_PullBack, info.batch_size, in_dims, arguments)


def _gradient_of_A(A: torch.Tensor, factors: tuple[Array, Array], restore: Restore) -> torch.Tensor:
    """Return the product of the factors that `pull_back` gives, in A's type."""
    dtype = torch.promote_types(A.dtype, torch.float32)
    left, right = (converted(restore(factor), dtype, A.device) for factor in factors)
    # In A's own layout, or PyTorch would copy it into that. With `out`, autocast leaves the product alone.
    product = torch.mm(left, right.T, out=torch.empty_like(A, dtype=dtype))
    return product.to(A.dtype)


def converted(gradient: Array, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Return a gradient as a tensor of this type. That in a real input is the real part."""
    tensor = as_tensor(gradient)
    if not dtype.is_complex:
        tensor = tensor.real
    return tensor.to(device, dtype)


def one_by_one(node: Any, size: int, in_dims: tuple[Any, ...], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return the node's stacked results for each member of a batch, and their batch axes, as `torch.vmap` asks."""
    if not size:
        raise ValueError("torch.vmap was given an empty batch. Pass at least one problem.")
    results = []
    for i in range(size):
        member = (x.select(dim, i) if isinstance(dim, int) else x for x, dim in zip(arguments, in_dims, strict=True))
        results.append(node.apply(*member))
    stacks = tuple(None if values[0] is None else torch.stack(values) for values in zip(*results, strict=True))
    return stacks, tuple(None if stack is None else 0 for stack in stacks)


def _values(tensors: tuple[torch.Tensor | None, ...]) -> Inputs:
    """Return the tensors, detached from the graph."""
    return Inputs(*(None if x is None else x.detach() for x in tensors))


def as_tensor(x: Array) -> torch.Tensor:
    """Return a result as a tensor. It is of A's library, which need not be PyTorch if A needs no gradient."""
    return x if isinstance(x, torch.Tensor) else torch.from_dlpack(x)


def _new_tensor(value: Any, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Return a copy of a field of a `Solution`, which is a number if b is a vector."""
    if isinstance(value, int | float | complex):
        return torch.tensor(value, dtype=dtype, device=device)
    return as_tensor(value).to(device, dtype, copy=True)
