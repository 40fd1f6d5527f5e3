"""Vectors of doubles for Numba kernels.

LLVM's vectoriser stops at 256 bits, and gives up on any loop that prefetches. These operations are plain LLVM vector
instructions, so they compile for every processor. A vector may have several times `WIDTH` lanes, and then lives in
several registers. A count of `lanes` must be a constant. Loads from single precision widen, and stores to it round.

Each intrinsic returns its signature and a function that emits its code. Its docstring is about what a kernel gets.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic(prefer_literal=True)

I32 = ir.IntType(32)
I64 = ir.IntType(64)


def _features() -> list[str]:
    """Return LLVM's names for what the processor has, or for what Numba is told that it has."""
    features: str | None = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM does not know how to ask this processor.
            features = ""
    return features.split(",")


WIDTH = 8 if "+avx512f" in _features() else 4
"""The doubles in a register. Narrower registers are used in pairs, since ARM has twice as many."""
FUSES = "+fma" in _features() or platform.machine().lower() not in ("x86_64", "amd64")
"""Whether the processor has a fused multiply-add. Only some of the x86 family lack it."""
_UPPER_HALF = -(2**27)  # This mask leaves 26 of a double's 53 bits, so that products of halves are exact.


class Vector(types.Type):  # type: ignore[misc]
    """Numba's type for a vector of doubles."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float64x{lanes}")


class _VectorModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.lanes))


extending.register_model(Vector)(_VectorModel)


# Pieces of LLVM code, from which intrinsics are made


def emit_vector(builder: Any, values: list[Any]) -> Any:
    """Return a vector with these values in its lanes."""
    vector = ir.Constant(ir.VectorType(values[0].type, len(values)), None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, I32(lane))
    return vector


def emit_broadcast(builder: Any, value: Any, lanes: int) -> Any:
    """Return a vector with one value in every lane."""
    single = emit_vector(builder, [value])
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(I32, lanes), None))


def emit_address(builder: Any, base: Any, offset: Any, element: Any, lanes: int) -> Any:
    """Return the address of the vector that starts at base[offset]."""
    return builder.bitcast(builder.gep(base, [offset]), ir.VectorType(element, lanes).as_pointer())


def emit_widened(builder: Any, vector: Any) -> Any:
    """Return the vector in double precision."""
    doubles = ir.VectorType(ir.DoubleType(), vector.type.count)
    return vector if vector.type == doubles else builder.fpext(vector, doubles)


def emit_call(builder: Any, name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
    """Return the result of one of LLVM's own functions."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, **flags)


def emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c for three vectors of one type. The product may be rounded first."""
    bits = 64 if a.type.element == ir.DoubleType() else 32
    return emit_call(builder, f"llvm.fmuladd.v{a.type.count}f{bits}", a.type, [a, b, c])


def emit_cancelling_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c for three doubles, or vectors of them, without rounding the product."""
    if FUSES:
        suffix = f"v{a.type.count}f64" if isinstance(a.type, ir.VectorType) else "f64"
        return emit_call(builder, f"llvm.fma.{suffix}", a.type, [a, b, c])
    # Dekker's product. LLVM would call the C library for each lane, which takes a hundred times as long.
    halves_of_b = _emit_halves(builder, b)
    for half_of_a in _emit_halves(builder, a):
        for half_of_b in halves_of_b:
            c = builder.fadd(c, builder.fmul(half_of_a, half_of_b))
    return c


def _emit_halves(builder: Any, value: Any) -> tuple[Any, Any]:
    """Return the leading bits of a double or a vector, and the rest."""
    integers = ir.VectorType(I64, value.type.count) if isinstance(value.type, ir.VectorType) else I64
    bits = builder.and_(builder.bitcast(value, integers), ir.Constant(integers, _UPPER_HALF))
    upper = builder.bitcast(bits, value.type)
    return upper, builder.fsub(value, upper)


def emit_prefetch(builder: Any, address: Any) -> None:
    """Start moving a cache line into the second-level cache."""
    for_reading = I32(0)
    second_level = I32(2)
    as_data = I32(1)
    address = builder.bitcast(address, cgutils.voidptr_t)
    emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, second_level, as_data])


# Memory


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """Return the address of an array's first entry. It takes any offset, and a negative one does not wrap around."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def offset(_: Any, p: Any, count: Any) -> Any:
    """Return the address of p[count]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return p(p, types.int64), emit


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Return the address of an array's first entry, as a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, I64)

    return types.int64(array), emit


@intrinsic
def load(_: Any, p: Any, offset: Any, lanes: Any) -> Any:
    """Return p[offset : offset + lanes]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = emit_address(builder, args[0], args[1], context.get_value_type(p.dtype), lanes.literal_value)
        return emit_widened(builder, builder.load(address, align=1))

    return Vector(lanes.literal_value)(p, types.int64, lanes), emit


@intrinsic
def load_first(_: Any, p: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Return p[offset : offset + count], with zeros in any other lanes. Nothing more is read."""
    size = lanes.literal_value

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(p.dtype), size)
        address = emit_address(builder, args[0], args[1], kind.element, size)
        indices = ir.Constant(ir.VectorType(I64, size), list(range(size)))
        wanted = builder.icmp_signed("<", indices, emit_broadcast(builder, args[2], size))
        alignment = I32(1)
        name = f"llvm.masked.load.v{size}f{p.dtype.bitwidth}.p0"
        return emit_widened(builder, emit_call(builder, name, kind, [address, alignment, wanted, kind(None)]))

    return Vector(size)(p, types.int64, types.int64, lanes), emit


@intrinsic
def gather(_: Any, p: Any, offset: Any, stride: Any, count: Any) -> Any:
    """Return p[offset + lane·stride] in the first `count` of `WIDTH` lanes. Any others repeat the last of those."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base, first, step, valid = args
        last = builder.sub(valid, I64(1))
        values = []
        for lane in map(I64, range(WIDTH)):
            source = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            column = builder.gep(base, [builder.mul(source, step)])
            values.append(builder.load(builder.gep(column, [first])))
        return emit_widened(builder, emit_vector(builder, values))

    return Vector(WIDTH)(p, types.int64, types.int64, types.int64), emit


@intrinsic
def store(_: Any, p: Any, offset: Any, vector: Any) -> Any:
    """Write a vector to p, from p[offset] on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        base, first, values = args
        kind = ir.VectorType(context.get_value_type(p.dtype), vector.lanes)
        if values.type != kind:
            values = builder.fptrunc(values, kind)
        builder.store(values, emit_address(builder, base, first, kind.element, vector.lanes), align=1)

    return types.void(p, types.int64, vector), emit


@intrinsic
def prefetch(_: Any, p: Any, offset: Any) -> Any:
    """Start moving p[offset] into the second-level cache. Any address is allowed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, builder.gep(args[0], [args[1]]))

    return types.void(p, types.int64), emit


# Arithmetic


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """Return a vector with `value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_broadcast(builder, args[0], lanes.literal_value)

    return Vector(lanes.literal_value)(types.float64, lanes), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, where a and c are vectors, and b is a vector or a number."""
    is_vector = isinstance(b, Vector)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = args[1] if is_vector else emit_broadcast(builder, args[1], a.lanes)
        return emit_fma(builder, args[0], factor, args[2])

    return a(a, b if is_vector else types.float64, a), emit


@intrinsic
def cancelling_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c where c takes away nearly all of the product, which `fma` need not get right.

    The arguments are those of `fma`, or three numbers.
    """
    is_mixed = isinstance(a, Vector) and not isinstance(b, Vector)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = emit_broadcast(builder, args[1], a.lanes) if is_mixed else args[1]
        return emit_cancelling_fma(builder, args[0], factor, args[2])

    result = a if isinstance(a, Vector) else types.float64
    return result(result, types.float64 if is_mixed else result, result), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes. LLVM is allowed to reorder them, and so adds them pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        name = f"llvm.vector.reduce.fadd.v{vector.lanes}f64"
        return emit_call(builder, name, double, [double(-0.0), args[0]], fastmath=("reassoc",))

    return types.float64(vector), emit


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    """Let kernels apply this operator to two vectors of one length."""

    def result_type(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)

    extending.type_callable(function)(result_type)
    extending.lower_builtin(function, Vector, Vector)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
