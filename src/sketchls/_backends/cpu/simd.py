"""A few SIMD operations for Numba kernels, on vectors of `WIDTH` doubles.

LLVM's vectoriser stops at 256 bits, and gives up on any loop that prefetches. These operations are plain LLVM
vector instructions, so they compile for every processor. Loads from single precision widen to double.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 8 if "+avx512f" in _FEATURES else 4

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_VectorType)(_VectorModel)
vector = _VectorType(f"float64x{WIDTH}")

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _lanes(builder: Any, values: list[Any]) -> Any:
    result = ir.Constant(ir.VectorType(values[0].type, WIDTH), None)
    for lane, value in enumerate(values):
        result = builder.insert_element(result, value, _I32(lane))
    return result


def _widen(builder: Any, value: Any) -> Any:
    return value if value.type == _VECTOR else builder.fpext(value, _VECTOR)


def _vector_at(builder: Any, address: Any, offset: Any, element: Any) -> Any:
    return builder.bitcast(builder.gep(address, [offset]), ir.VectorType(element, WIDTH).as_pointer())


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, **flags)


@_intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of an array's first entry: indexing it needs no bounds logic and no reference count."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@_intrinsic
def load(_: Any, p: Any, offset: Any) -> Any:
    """p[offset : offset + WIDTH]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _widen(
            builder, builder.load(_vector_at(builder, args[0], args[1], context.get_value_type(p.dtype)), align=1)
        )

    return vector(p, types.int64), emit


@_intrinsic
def load_first(_: Any, p: Any, offset: Any, count: Any) -> Any:
    """p[offset : offset + count], with zeros in the other lanes. Nothing more is read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_value_type(p.dtype)
        kind, address = ir.VectorType(element, WIDTH), _vector_at(builder, args[0], args[1], element)
        lanes = ir.Constant(ir.VectorType(_I64, WIDTH), list(range(WIDTH)))
        mask = builder.icmp_signed("<", lanes, _lanes(builder, [args[2]] * WIDTH))
        name = f"llvm.masked.load.v{WIDTH}f{p.dtype.bitwidth}.p0"
        return _widen(builder, _call(builder, name, kind, [address, _I32(1), mask, ir.Constant(kind, None)]))

    return vector(p, types.int64, types.int64), emit


@_intrinsic
def gather(_: Any, p: Any, offset: Any, stride: Any, count: Any) -> Any:
    """p[offset + lane·stride] in the first `count` lanes. The others repeat the last of those."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, first, step, valid = args
        last = builder.sub(valid, _I64(1))
        lanes = (builder.select(builder.icmp_signed("<", lane, last), lane, last) for lane in map(_I64, range(WIDTH)))
        addresses = (builder.gep(builder.gep(address, [builder.mul(lane, step)]), [first]) for lane in lanes)
        return _widen(builder, _lanes(builder, list(map(builder.load, addresses))))

    return vector(p, types.int64, types.int64, types.int64), emit


@_intrinsic
def store(_: Any, p: Any, offset: Any, value: Any) -> Any:
    """p[offset : offset + WIDTH] = value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_at(builder, args[0], args[1], ir.DoubleType()), align=1)

    return types.void(types.CPointer(types.float64), types.int64, vector), emit


@_intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _lanes(builder, [args[0]] * WIDTH)

    return vector(types.float64), emit


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, list(args))

    return vector(vector, vector, vector), emit


@_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name, double = f"llvm.vector.reduce.fadd.v{WIDTH}f64", ir.DoubleType()
        return _call(builder, name, double, [double(-0.0), args[0]], fastmath=("reassoc",))

    return types.float64(vector), emit


@_intrinsic
def prefetch(_: Any, p: Any, offset: Any) -> Any:
    """Start moving p[offset] into cache. Any address is allowed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        read, keep, data = _I32(0), _I32(3), _I32(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, read, keep, data])

    return types.void(p, types.int64), emit
