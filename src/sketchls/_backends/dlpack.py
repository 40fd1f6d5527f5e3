"""PyTorch and JAX arrays, seen as NumPy or CuPy arrays on the same memory so that the tuned kernels apply."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import is_cupy_array, is_jax_array, is_torch_array

from sketchls._common import Array, is_instance, warn

Restore: TypeAlias = Callable[[Array], Array]
"""Turns a result into the caller's kind of array."""

# DLPack's device types
_HOST = 1
_CUDA = 2

# DLPack's names for streams
_PER_THREAD_STREAM = 2
_NO_ORDERING = -1

_SHORT_OFFSETS = 2**31  # the bytes that CuPy's kernels can reach with 32 bits


def unchanged(x: Array) -> Array:
    """Return x. This is the `Restore` of a library that needs no conversion."""
    return x


def borrow(x: Array, name: str) -> tuple[Array, Restore]:
    """Return the array to compute on, and the way back. Arrays of other libraries and devices stay as they are."""
    if is_torch_array(x):
        return _from_torch(_plain_tensor(x, name), name)
    if is_jax_array(x):
        return _from_jax(x, name)
    if is_cupy_array(x):
        return _with_safe_offsets(x), unchanged
    return x, unchanged


def torch_layers(x: Array) -> list[Array]:
    """Return the tensor and each one inside it. Every transformation of `torch.func` wraps a tensor in another."""
    import torch

    functorch = torch._C._functorch  # PyTorch has no public way to ask this
    layers = [x]
    while functorch.is_gradtrackingtensor(layers[-1]) or functorch.is_batchedtensor(layers[-1]):
        layers.append(functorch.get_unwrapped(layers[-1]))
    return layers


def _cupy() -> ModuleType:
    from sketchls._backends.cuda import require_cupy

    return require_cupy()


def _with_safe_offsets(x: Array) -> Array:
    """Return a CuPy array as a view that CuPy's own kernels can read, however far apart its entries lie.

    Before 14.1, CuPy chooses 32-bit offsets for a borrowed array by its size and not by its span (cupy/cupy#9750). A
    view inherits that choice, so x is taken from a stack of itself which is large, but takes no memory.
    """
    if not (x.size and getattr(x, "_index_32_bits", False)):
        return x
    span = x.itemsize + sum((length - 1) * abs(stride) for length, stride in zip(x.shape, x.strides, strict=True))
    if span <= _SHORT_OFFSETS:
        return x
    copies = _SHORT_OFFSETS // x.nbytes + 1
    with x.device:
        return _cupy().ndarray((copies, *x.shape), x.dtype, x.data, (0, *x.strides))[0]


def _plain_tensor(x: Array, name: str) -> Array:
    """Return x's values as a tensor that DLPack can export. Refuse if PyTorch would lose track of what is done to x."""
    import torch

    if torch.jit.is_tracing():
        warn(
            f"torch.jit.trace cannot record what sketchls does with {name}, and may store this one result as a "
            "constant. Use torch.compile.",
            torch.jit.TracerWarning,
        )
    layers = torch_layers(x)
    for layer in layers:
        _refuse_followed(layer, name)
    x = layers[-1]
    with torch._C._DisableFuncTorch():  # inside torch.func, any operation would wrap its result again
        if x.device.type == "meta" or is_instance(x, "torch._subclasses.fake_tensor", "FakeTensor"):
            raise TypeError(
                f"{name} has a shape but no values, as under torch.export. sketchls cannot be exported: "
                "call it on real tensors, or under torch.compile."
            )
        if x.layout != torch.strided:
            raise TypeError(f"{name} is a {x.layout} tensor. Pass a dense one, or a SciPy or CuPy sparse matrix.")
        x = x.detach().resolve_conj().resolve_neg()
        if x.dtype == torch.bfloat16:  # which NumPy does not have
            x = x.float()
    return x


def _refuse_followed(x: Array, name: str) -> None:
    import torch

    functorch = torch._C._functorch
    if x.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            f"{name} requires gradients, which only solve and lstsq compute, for tensors that are passed to them "
            f"directly. Use those, or pass {name}.detach()."
        )
    if functorch.is_batchedtensor(x):
        raise NotImplementedError(
            f"{name} is batched by torch.vmap, which only solve and lstsq allow, for tensors that are passed to them "
            "directly. Use those, or a loop."
        )
    if functorch.is_legacy_batchedtensor(x):
        raise NotImplementedError(
            f"{name} is batched by is_grads_batched=True or vectorize=True, which sketchls does not support. "
            "Use torch.func.jacrev."
        )
    if functorch.is_functionaltensor(x):
        raise NotImplementedError(f"{name} is wrapped by torch.func.functionalize. Call sketchls outside it.")
    if _may_have_tangent(x):
        raise NotImplementedError(
            f"{name} has a tangent, but sketchls has no forward-mode derivatives. Use backward(), or torch.func.grad, "
            "vjp or jacrev."
        )


def _may_have_tangent(x: Array) -> bool:
    import torch

    functorch = torch._C._functorch
    if not functorch.is_gradtrackingtensor(x):
        with torch._C._DisableFuncTorch():
            return torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    # A transformation inside `jvp` hides the tangent, so all that can be told is whether `jvp` made this layer.
    level = functorch.maybe_get_level(x)
    transforms = functorch.get_interpreter_stack() or []
    return any(each.level() == level and each.key() == functorch.TransformType.Jvp for each in transforms)


def _from_torch(x: Array, name: str) -> tuple[Array, Restore]:
    import torch

    kind = x.device.type
    if kind == "cpu":
        return np.from_dlpack(x), torch.from_dlpack
    if kind == "cuda":
        number = x.device.index
        borrowed = _hand_over(_cupy().from_dlpack, number, _ForAnyStream(x))
        return _with_safe_offsets(borrowed), partial(_hand_over, torch.from_dlpack, number)
    # On any other device the solver's arithmetic is PyTorch's own.
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        raise NotImplementedError(
            f"{name} is on {kind}, where autocast would round the solver's products to half precision. "
            f"Call sketchls under torch.autocast({kind!r}, enabled=False)."
        )
    return x, unchanged


class _ForAnyStream:
    """Exports a CUDA tensor even to a per-thread default stream, which PyTorch refuses to order after its own."""

    def __init__(self, tensor: Array) -> None:
        self._tensor = tensor

    def __dlpack_device__(self) -> Any:
        return self._tensor.__dlpack_device__()

    def __dlpack__(self, *, stream: int | None = None, **options: Any) -> Any:
        import torch

        if stream == _PER_THREAD_STREAM:
            torch.cuda.current_stream().synchronize()
            stream = _NO_ORDERING
        return self._tensor.__dlpack__(stream=stream, **options)


def _hand_over(from_dlpack: Restore, number: int, array: Array) -> Array:
    """Return a PyTorch or CuPy array on this GPU as one of the other library."""
    import torch

    # PyTorch exports only from its current device. Each library also has its own current stream on each device,
    # and DLPack makes the taker's wait for the giver's: those must be the streams of the array's device.
    with torch.cuda.device(number), _cupy().cuda.Device(number):
        return from_dlpack(array)


def _from_jax(x: Array, name: str) -> tuple[Array, Restore]:
    import jax

    if isinstance(x, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by JAX, which only solve and lstsq allow, for arrays that are passed to them "
            "directly. Use those, or make this call outside jit, grad and vmap."
        )
    # The function that closes over x may be under `jit`, where any operation would otherwise give a tracer.
    if x.dtype == jax.numpy.bfloat16:
        with jax.ensure_compile_time_eval():
            x = x.astype("float32")
    device, *others = x.devices()
    if others or device.platform not in ("cpu", "gpu"):
        return x, unchanged

    def place(result: Array) -> Array:
        with jax.ensure_compile_time_eval():
            return jax.device_put(result, device)

    kind, number = x.__dlpack_device__()
    if kind == _HOST:
        return np.from_dlpack(x), place
    if kind != _CUDA:
        return x, unchanged
    cupy = _cupy()

    def restore(result: Array) -> Array:
        with cupy.cuda.Device(number) as gpu:
            gpu.synchronize()  # JAX may reuse x's memory as soon as the caller drops it, whatever CuPy has queued.
            return place(jax.numpy.from_dlpack(result))

    with cupy.cuda.Device(number):
        return _with_safe_offsets(cupy.from_dlpack(x)), restore
