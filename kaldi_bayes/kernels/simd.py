"""A vector of 16 float32 lanes for use inside kernels.

Our loops are too short for LLVM to vectorise well by itself, so they name their vectors. LLVM maps
one to whatever the processor has: one AVX-512 register, two of AVX2, or four of NEON.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from kaldi_bayes.arrays import Floats
from kaldi_bayes.kernels.jit import inline, kernel

LANES = 16
Vector: TypeAlias = Any
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)  # type: ignore[no-untyped-call]


_VECTOR = _VectorType()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


def _is_packed_float32(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_VECTOR(array, types.intp), emit) if _is_packed_float32(array) else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _VECTOR), emit) if _is_packed_float32(array) else None


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(
        ir.VectorType(value.type, LANES)(ir.Undefined), value, ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


def _splat(_: Any, value: Any) -> Any:
    return _VECTOR(types.float32), lambda _, builder, __, args: _broadcast(builder, args[0])


def _splat_at(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return _broadcast(builder, builder.load(builder.gep(data, [args[1]])))

    return (_VECTOR(array, types.intp), emit) if _is_packed_float32(array) else None


def _count_up(_: Any, array: Any, index: Any, start: Any, step: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, stride = (_broadcast(builder, each) for each in args[2:])
        values = builder.add(first, builder.mul(stride, _INTS(list(range(LANES)))))
        address = _address(context, builder, signature, args)
        builder.store(builder.bitcast(values, _FLOATS), address, align=4)
        return context.get_dummy_value()

    fits = array.dtype == types.uint32 and array.layout == "C"
    return (types.void(array, types.intp, types.uint32, types.uint32), emit) if fits else None


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, args)


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _VECTOR(a, b, c), lambda _, builder, __, args: _call(builder, "fmuladd", args)


def _sqrt(_: Any, a: Any) -> Any:
    return _VECTOR(a), lambda _, builder, __, args: _call(builder, "sqrt", args)


def _floor(_: Any, a: Any) -> Any:
    return _VECTOR(a), lambda _, builder, __, args: _call(builder, "floor", args)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _maximum(_: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), lambda _, builder, __, args: _larger(builder, *args)


def _power_of_two(_: Any, whole: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        exponent = builder.add(builder.fptosi(args[0], _INTS), _INTS([127] * LANES))
        return builder.bitcast(builder.shl(exponent, _INTS([23] * LANES)), _FLOATS)

    return _VECTOR(whole), emit


def _from_bits(_: Any, whole: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.bitcast(builder.fptosi(args[0], _INTS), _FLOATS)

    return _VECTOR(whole), emit


def _to_bits(_: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.sitofp(builder.bitcast(args[0], _INTS), _FLOATS)

    return _VECTOR(value), emit


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        value, width = args[0], LANES
        while width := width // 2:
            turn = _INTS([(lane + width) % LANES for lane in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, turn))
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(lambda _, a: (types.float32(a), emit))


def _below(_: Any, a: Any, b: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(a, b), emit


def _trailing_zeros(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(1))


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[ir.IntType(32)] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, *map(ir.IntType(32), (0, 3, 1))])  # to read, and to keep
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


def _define_operator(python_operator: Callable[[Any, Any], Any], instruction: str) -> None:
    def typed(_: Any, a: Any, b: Any) -> Any:
        return _VECTOR(a, b), lambda _, builder, __, args: getattr(builder, instruction)(*args)

    lanewise: Any = intrinsic(typed)

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda a, b: lanewise(a, b)) if a == b == _VECTOR else None

    overload(python_operator)(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

# Indices count float32 values from the start of a C-ordered array of any shape.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
splat_at: Any = intrinsic(_splat_at)  # one value of an array, in every lane
count_up: Any = intrinsic(_count_up)  # Store 16 uint32 values, from a start by a step.
splat: Any = intrinsic(_splat)
fma: Any = intrinsic(_fma)  # a * b + c
sqrt: Any = intrinsic(_sqrt)
floor: Any = intrinsic(_floor)
maximum: Any = intrinsic(_maximum)
power_of_two: Any = intrinsic(_power_of_two)
from_bits: Any = intrinsic(_from_bits)  # the float whose bits spell this whole number
to_bits: Any = intrinsic(_to_bits)
total: Any = _across_lanes(lambda builder, a, b: builder.fadd(a, b))  # the sum of the lanes
largest: Any = _across_lanes(_larger)
below: Any = intrinsic(_below)  # a bit for each lane in which a < b
trailing_zeros: Any = intrinsic(_trailing_zeros)
prefetch: Any = intrinsic(_prefetch)


@inline
def exp(x: Vector) -> Vector:
    """Return e**x for x <= 0, to about 1e-6 of its value, and never less than 2**-60."""
    y = maximum(x * splat(1.4426950408889634), splat(-60.0))
    whole = floor(y + splat(0.5))
    r = (y - whole) * splat(0.6931471805599453)
    series = fma(r, splat(1 / 720), splat(1 / 120))
    series = fma(r, fma(r, series, splat(1 / 24)), splat(1 / 6))
    series = fma(r, fma(r, fma(r, series, splat(0.5)), splat(1.0)), splat(1.0))
    return series * power_of_two(whole)


# A float's bits, as a whole number, are a piecewise linear logarithm of it (Schraudolph, 1999).
_BITS_A_NAT = 2**23 / 0.6931471805599453
_BITS_OF_ONE = 127.0 * 2**23


@inline
def rough_exp(x: Vector) -> Vector:
    """Return e**x for x <= 0: exactly at 0, and elsewhere at most 6.2% too high."""
    return from_bits(fma(maximum(x, splat(-40.0)), splat(_BITS_A_NAT), splat(_BITS_OF_ONE)))


@inline
def rough_log(x: Vector) -> Vector:
    """Undo `rough_exp`, for any positive x. The result is at most 0.06 too low."""
    return (to_bits(x) - splat(_BITS_OF_ONE)) * splat(1 / _BITS_A_NAT)


@kernel
def aligned_zeros(size: int) -> Floats:
    """Return float32 zeros that start on a cache line; a vector across two loads at half speed."""
    room = np.zeros(size + LANES, np.float32)
    skip = (LANES - np.int64(room.ctypes.data) // 4 % LANES) % LANES
    return room[skip : skip + size]
