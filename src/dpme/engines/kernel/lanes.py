"""A Numba type for one number from each of `WIDTH` programs, held in a SIMD vector.

With it the solver reads as scalar code and always compiles to vector instructions. Loops over
the programs would depend on the auto-vectoriser, whose overlap checks cost more than such short
loops do. LLVM splits the vector to suit the processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Untyped, since a caller does not pass an intrinsic's first parameter.
intrinsic: Any = extending.intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)
_FRACTION_BITS, _BIAS = 52, 1023
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = LanesType()
LANES_POINTER = types.CPointer(_lanes)


def _spread(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """A number in every lane; lanes pass through."""
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The signature and code generator of an operation on lanes and numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return lambda *arguments: (_lanes(*arguments), generate)


def _binary(emit: Callable[..., Any], *operators: Any) -> Any:
    operation = intrinsic(lambda _, a, b: _lanewise(emit)(a, b))
    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: operation(a, b)) if _lanes in (a, b) else None
        )
    return operation


def _of_llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        kind, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [a])

    return emit


def _exponent(builder: Any, a: Any) -> Any:
    """The whole k that puts a / 2^k between the roots of 1/2 and 2."""
    bits = builder.sub(builder.bitcast(a, _BITS), _BITS([_BITS_OF_ROOT_HALF] * WIDTH))
    return builder.sitofp(builder.ashr(bits, _BITS([_FRACTION_BITS] * WIDTH)), _VECTOR)


def _power_of_two(builder: Any, k: Any) -> Any:
    """For a whole k. The sum leaves the biased exponent in the lowest bits."""
    biased = builder.fadd(k, _VECTOR([2.0**_FRACTION_BITS + _BIAS] * WIDTH))
    bits = builder.shl(builder.bitcast(biased, _BITS), _BITS([_FRACTION_BITS] * WIDTH))
    return builder.bitcast(bits, _VECTOR)


def _if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


_binary(lambda code, a, b: code.fadd(a, b, flags=_FUSE), operator.add, operator.iadd)
_binary(lambda code, a, b: code.fsub(a, b, flags=_FUSE), operator.sub, operator.isub)
_binary(lambda code, a, b: code.fmul(a, b, flags=_FUSE), operator.mul, operator.imul)
_binary(lambda code, a, b: code.fdiv(a, b), operator.truediv, operator.itruediv)

# Where either argument is NaN, these two give the second.
larger = _binary(lambda code, a, b: _if_less(code, b, a, a, b))
smaller = _binary(lambda code, a, b: _if_less(code, a, b, a, b))
full = intrinsic(lambda _, a: _lanewise(lambda code, a: a)(a))
magnitude = intrinsic(lambda _, a: _lanewise(_of_llvm("fabs"))(a))
root = intrinsic(lambda _, a: _lanewise(_of_llvm("sqrt"))(a))
exponent = intrinsic(lambda _, a: _lanewise(_exponent)(a))
power_of_two = intrinsic(lambda _, a: _lanewise(_power_of_two)(a))
if_less = intrinsic(lambda _, a, b, then, otherwise: _lanewise(_if_less)(a, b, then, otherwise))


@intrinsic
def any_positive(_: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        positive = builder.fcmp_ordered(">", values[0], _VECTOR(None))
        bits = builder.bitcast(positive, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a), generate


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum over the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, order = values[0], ir.VectorType(ir.IntType(32), WIDTH)
        for apart in (WIDTH >> k for k in range(1, WIDTH.bit_length())):
            others = builder.shuffle_vector(sums, sums, order([i ^ apart for i in range(WIDTH)]))
            sums = builder.fadd(sums, others)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(a), generate


def _data(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, values[0]).data


def _vector_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = builder.gep(_data(context, builder, signature, values), [values[1]])
    return builder.bitcast(address, _VECTOR.as_pointer())


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """An array's data, to index with no checks and no reference counts."""
    return types.CPointer(array.dtype)(array), _data


@intrinsic
def lanes_at(_: Any, array: Any, offset: Any) -> Any:
    """An array's data from a vector-aligned offset on, as a sequence of lanes."""
    return LANES_POINTER(array, types.intp), _vector_at


@intrinsic
def skip(_: Any, lanes: Any, count: Any) -> Any:
    """A sequence of lanes from entry `count` on."""
    return lanes(lanes, types.intp), lambda _, builder, __, values: builder.gep(
        values[0], values[1:]
    )


@intrinsic
def call(_: Any, address: Any, task: Any, table: Any, lanes: Any) -> Any:
    """Call the C function at an address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [value.type for value in values[1:]])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.intp(types.intp, types.intp, table, lanes), generate


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_vector_at(context, builder, signature, values), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _vector_at(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


@intrinsic
def run_of(_: Any, starts: Any, j: Any) -> Any:
    """range(starts[j], starts[j + 1]), in a function whose loops are not to be unrolled.

    Most such runs are one or two long, so an unrolled loop's set-up would cost more than its body.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        first = builder.gep(values[0], [values[1]])
        ends = (builder.load(builder.gep(first, [ir.IntType(32)(offset)])) for offset in (0, 1))
        span = context.make_helper(builder, signature.return_type)
        span.start, span.stop = (builder.zext(end, ir.IntType(64)) for end in ends)
        span.step = ir.IntType(64)(1)
        return span._getvalue()

    return types.range_state64_type(starts, types.intp), generate
