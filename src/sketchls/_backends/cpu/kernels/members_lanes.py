"""Numbers with a lane for each of eight members, so that a kernel for one small problem solves eight at once.

`Lanes` has the arithmetic of a float. A comparison gives a `Mask`, for `where` to choose by. No lane ever affects
another. A `Sheet` is a vector or a matrix of `Lanes` in memory.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from sketchls._backends.cpu.kernels.simd import (
    I32,
    I64,
    emit_broadcast,
    emit_call,
    emit_prefetch,
    emit_vector,
    intrinsic,
)

LANES = 8
READABLE = tuple(map(np.dtype, ("f8", "f4", "?", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8")))
"""The types that `read_lanes` takes. It is told which at run time, so that one kernel serves for all."""

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)
_FUSED = ("contract",)


def _new_type(name: str, representation: Any) -> Any:
    """Return a type of Numba's that is held as this type of LLVM's."""
    kind = type(name, (types.Type,), {"__module__": __name__})
    globals()[name] = kind  # Numba's cache pickles types, and so must find their classes.

    @extending.register_model(kind)
    class MemberModel(extending.models.PrimitiveModel):  # type: ignore[misc]
        def __init__(self, manager: Any, own: Any) -> None:
            super().__init__(manager, own, representation)

    return kind(name)


_SHEET_PARTS = ir.LiteralStructType([_DOUBLES.as_pointer(), I64])  # the address, and the length of a row
_LANES = _new_type("Lanes", _DOUBLES)
_MASK = _new_type("Mask", _BITS)
_SHEET = _new_type("Sheet", _SHEET_PARTS)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    return emit_broadcast(builder, context.cast(builder, value, kind, types.float64), LANES)


def _define(functions: list[Any], result: Any, emit: Callable[..., Any]) -> None:
    """Let kernels apply these operators to two `Lanes`, or to one and a number."""

    def typer(a: Any, b: Any) -> Any:
        are_numbers = all(each == _LANES or isinstance(each, types.Number) for each in (a, b))
        return result if are_numbers and _LANES in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in zip(args, signature.args, strict=True)))

    for function in functions:
        extending.type_callable(function)(lambda context: typer)
        for pair in (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES):
            extending.lower_builtin(function, *pair)(lower)


def _define_plain(functions: list[Any], kinds: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Let kernels apply these operators to arguments of just these types. The result is of the first."""
    typers = {1: lambda a: a if (a,) == kinds else None, 2: lambda a, b: a if (a, b) == kinds else None}
    for function in functions:
        extending.type_callable(function)(lambda context: typers[len(kinds)])
        extending.lower_builtin(function, *kinds)(lambda context, builder, signature, args: emit(builder, *args))


def _call(name: str) -> Callable[..., Any]:
    return lambda builder, *args: emit_call(builder, f"llvm.{name}.v{LANES}f64", _DOUBLES, list(args))


_define([operator.add, operator.iadd], _LANES, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define([operator.sub, operator.isub], _LANES, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define([operator.mul, operator.imul], _LANES, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define([operator.truediv, operator.itruediv], _LANES, lambda builder, a, b: builder.fdiv(a, b))
_define([operator.pow], _LANES, _call("pow"))  # LLVM turns a power of 0.5 into a square root.
_define([operator.lt], _MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define([operator.le], _MASK, lambda builder, a, b: builder.fcmp_ordered("<=", a, b))
_define([operator.gt], _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define([operator.eq], _MASK, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
_define_plain([operator.neg], (_LANES,), lambda builder, a: builder.fneg(a))
_define_plain([abs], (_LANES,), _call("fabs"))
_define_plain([operator.invert], (_MASK,), lambda builder, a: builder.xor(a, _BITS([1] * LANES)))
_define_plain([operator.and_, operator.iand], (_MASK, _MASK), lambda builder, a, b: builder.and_(a, b))
_define_plain([operator.or_, operator.ior], (_MASK, _MASK), lambda builder, a, b: builder.or_(a, b))


@intrinsic
def each(_: Any, value: Any) -> Any:
    """Return a number, or a truth value, in every lane."""
    if isinstance(value, types.Boolean):
        return _MASK(types.boolean), lambda context, builder, signature, args: emit_broadcast(builder, args[0], LANES)
    return _LANES(types.float64), lambda context, builder, signature, args: emit_broadcast(builder, args[0], LANES)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """Return a in the lanes of the mask, and b in the others. Either may be a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *(_as_lanes(context, builder, args[i], signature.args[i]) for i in (1, 2)))

    return _LANES(mask, a, b), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = builder.bitcast(args[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(mask), emit


@intrinsic
def lane(_: Any, a: Any, index: Any) -> Any:
    """Return the number in one lane."""
    return types.float64(a, types.int64), lambda context, builder, signature, args: builder.extract_element(*args)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return a(a), lambda context, builder, signature, args: _call("sqrt")(builder, *args)


@intrinsic
def in_single(_: Any, a: Any) -> Any:
    """Return a, rounded to single precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(builder.fptrunc(args[0], ir.VectorType(ir.FloatType(), LANES)), _DOUBLES)

    return a(a), emit


# Memory


@intrinsic
def sheet(_: Any, array: Any) -> Any:
    """Return the sheet of a contiguous array of doubles with three axes, of which the last holds the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = context.make_array(array)(context, builder, args[0])
        result = builder.insert_value(_SHEET_PARTS(None), builder.bitcast(parts.data, _DOUBLES.as_pointer()), 0)
        return builder.insert_value(result, builder.extract_value(parts.shape, 1), 1)

    return _SHEET(array), emit


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Return the address of sheet[i] or sheet[i, j]."""
    kind = signature.args[1]
    if isinstance(kind, types.Integer):
        offset = context.cast(builder, args[1], kind, types.int64)
    else:
        i, j = (context.cast(builder, builder.extract_value(args[1], axis), kind[axis], types.int64) for axis in (0, 1))
        offset = builder.add(builder.mul(i, builder.extract_value(args[0], 1)), j)
    return builder.gep(builder.extract_value(args[0], 0), [offset])


def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args), align=8)


def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = _as_lanes(context, builder, args[2], signature.args[2])
    builder.store(value, _address(context, builder, signature, args), align=8)
    return context.get_dummy_value()


extending.type_callable(operator.getitem)(lambda context: lambda a, index: _LANES if a == _SHEET else None)
extending.type_callable(operator.setitem)(lambda context: lambda a, index, value: types.none if a == _SHEET else None)
extending.lower_builtin(operator.getitem, _SHEET, types.Any)(_get)
extending.lower_builtin(operator.setitem, _SHEET, types.Any, types.Any)(_set)


@intrinsic
def read_lanes(_: Any, addresses: Any, offset: Any, kind: Any, count: Any) -> Any:
    """Return the numbers that lie `offset` bytes beyond each of the addresses. Their type is `READABLE[kind]`.

    The `count` of the addresses is a constant: `LANES`, or 1 for a number that all lanes share.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = [builder.load(builder.gep(args[0], [I32(index)])) for index in range(count.literal_value)]
        result = cgutils.alloca_once(builder, _DOUBLES)
        done = builder.append_basic_block()
        cases = [builder.append_basic_block() for _ in READABLE]
        switch = builder.switch(args[2], cases[0])
        for number, (dtype, case) in enumerate(zip(READABLE, cases, strict=True)):
            switch.add_case(I64(number), case)
            builder.position_at_end(case)
            builder.store(_emit_read(builder, starts, args[1], dtype), result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    return _LANES(addresses, types.int64, types.int64, count), emit


def _emit_read(builder: Any, starts: list[Any], offset: Any, dtype: np.dtype[Any]) -> Any:
    element = {"d": ir.DoubleType(), "f": ir.FloatType()}.get(dtype.char, ir.IntType(8 * dtype.itemsize))
    addresses = [builder.inttoptr(builder.add(start, offset), element.as_pointer()) for start in starts]
    values = emit_vector(builder, [builder.load(address, align=1) for address in addresses] * (LANES // len(starts)))
    if dtype.kind == "b":  # Any byte but zero is true.
        return builder.uitofp(builder.icmp_unsigned("!=", values, values.type(None)), _DOUBLES)
    if dtype.kind == "f":
        return values if values.type == _DOUBLES else builder.fpext(values, _DOUBLES)
    return builder.sitofp(values, _DOUBLES) if dtype.kind == "i" else builder.uitofp(values, _DOUBLES)


@intrinsic
def prefetch_address(_: Any, address: Any) -> Any:
    """Start moving the memory at this address into the second-level cache. Any address is allowed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, builder.inttoptr(args[0], cgutils.voidptr_t))

    return types.void(types.int64), emit


@intrinsic
def read_integers(_: Any, p: Any) -> Any:
    """Return the `LANES` integers at a pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = builder.load(builder.bitcast(args[0], ir.VectorType(I64, LANES).as_pointer()), align=8)
        return builder.sitofp(builder.trunc(integers, ir.VectorType(I32, LANES)), _DOUBLES)

    return _LANES(p), emit
