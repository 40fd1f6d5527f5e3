"""A stack of fits as a node of PyTorch's graph. All that the backward pass needs is among the node's outputs."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from sketchls._autodiff.call import Inputs, second_derivatives
from sketchls._autodiff.members_call import StackCall, check_differentiable
from sketchls._autodiff.members_pull_back import Found
from sketchls._autodiff.pull_back import Outputs
from sketchls._autodiff.pytorch import as_tensor, converted, needs_gradient, one_by_one
from sketchls._fit.many import Shared
from sketchls._inputs import on_host
from sketchls._solution import Solution

_FIELDS = (*Outputs._fields, "backward_error", "forward_error", "cond", "rank", "converged")


@dataclass
class _StackRecord:
    """Everything about one call that is not a tensor."""

    call: StackCall
    constants: Inputs
    needs_gradients: bool
    solutions: list[Solution] = field(default_factory=list)
    """Without their arrays. `torch.vmap` makes several."""

    def inputs(self, tensors: tuple[Any, ...]) -> Inputs:
        return Inputs(*(None if x is None else x.detach() for x in tensors)).joined(self.constants)


def solve(inputs: Inputs, options: Shared) -> Solution:
    """Return the solution, with x, the intercept and the residual norm as tensors that PyTorch follows."""
    wanted = Inputs(*map(needs_gradient, inputs))
    check_differentiable(inputs, wanted)
    tensors, constants = inputs.split(torch.Tensor)
    record = _StackRecord(StackCall(options), constants, any(wanted))
    *outputs, _ = _SolveStack.apply(record, *tensors)
    solution = replace(record.solutions[0], **dict(zip(_FIELDS, outputs, strict=True)))
    if len(record.solutions) == 1:
        return solution
    unknown: dict[str, Any] = dict.fromkeys(["sketch_size", "history"])
    return replace(solution, **unknown, iterations=max(each.iterations for each in record.solutions))


class _SolveStack(torch.autograd.Function):  # type: ignore[misc]
    """Takes the record, and then the inputs that are tensors. Gives the `_FIELDS`, and then the fingerprints."""

    @staticmethod
    def forward(record: _StackRecord, *tensors: torch.Tensor | None) -> tuple[torch.Tensor, ...]:
        inputs = record.inputs(tensors)
        with torch.enable_grad():  # so that a tensor inside a list is refused, and not taken for a constant
            solution = record.call.run(inputs)
        before = torch.asarray(record.call.fingerprints(inputs) if record.needs_gradients else [], device="cpu")
        absent: dict[str, Any] = dict.fromkeys(_FIELDS)
        record.solutions.append(replace(solution, **absent))

        x = as_tensor(solution.x)
        residual_norm = as_tensor(solution.residual_norm).to(x.real.dtype)
        has_intercept = record.call.options.intercept
        intercept = as_tensor(solution.intercept) if has_intercept else torch.zeros_like(residual_norm, dtype=x.dtype)
        return x, intercept, residual_norm, *(as_tensor(getattr(solution, name)) for name in _FIELDS[3:]), before

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        ctx.record, *tensors = inputs
        x, *_, rank, converged, before = output
        ctx.mark_non_differentiable(*output[len(Outputs._fields) :])
        ctx.save_for_backward(before, x.detach().clone(), rank, converged, *tensors)  # The caller may change its x.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *bars: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        wanted = Inputs(*ctx.needs_input_grad[1:])
        return None, *_PullBackStack.apply(ctx.record, wanted, *bars[: len(Outputs._fields)], *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        raise second_derivatives()

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        return one_by_one(_SolveStack, info.batch_size, in_dims, arguments)


class _PullBackStack(torch.autograd.Function):  # type: ignore[misc]
    """A node of its own, so that a second derivative is refused rather than taken for zero."""

    @staticmethod
    def forward(record: _StackRecord, wanted: Inputs, *arguments: Any) -> tuple[torch.Tensor | None, ...]:
        x_bar, intercept_bar, norm_bar, before, x, rank, converged, *tensors = arguments
        inputs = record.inputs(tuple(tensors))
        bars = Outputs(x_bar, intercept_bar, norm_bar)
        gradients = record.call.pull_back(inputs, on_host(before), Found(x, rank, converged), bars, wanted)
        return tuple(
            None if gradient is None else converted(gradient, tensor.dtype, tensor.device).reshape(tensor.shape)
            for tensor, gradient in zip(tensors, gradients, strict=True)
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> None:
        raise second_derivatives()

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        return one_by_one(_PullBackStack, info.batch_size, in_dims, arguments)
