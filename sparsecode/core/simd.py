"""Explicit vectors for kernels.

LLVM's loop vectoriser will not keep a tile of a matrix product in registers, so the hot
kernels name their vectors. A `Vector` is two hardware registers wide. LLVM lowers it to
whatever the processor has, and the operators + - * / work on it.

Indices count elements from the start of a C-contiguous array of any rank, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, models, overload, register_model


def _has_wide_registers() -> bool:
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx512f" in features


VECTOR_BYTES = 128 if _has_wide_registers() else 64
SHORT = 8  # The lanes of a short vector: one row of a typical filter.
_INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or VECTOR_BYTES * 8 // dtype.bitwidth
        element = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.llvm = ir.VectorType(element, self.lanes)
        self.suffix = f"v{self.lanes}f{dtype.bitwidth}"
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _call(builder: Any, name: str, returns: Any, *arguments: Any, **options: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, **options)


def _repeat(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), None)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, count), None))


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of array[index], from the first two arguments of an intrinsic."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """That address as a pointer to the vector which the intrinsic loads or stores."""
    vector = signature.args[-1] if signature.return_type == types.void else signature.return_type
    element = _element(context, builder, signature, arguments)
    return builder.bitcast(element, vector.llvm.as_pointer())


def _first_lanes(builder: Any, count: Any, vector: Vector) -> Any:
    limit = count.type(vector.lanes)
    count = builder.select(builder.icmp_signed("<", count, limit), count, limit)
    numbers = ir.Constant(ir.VectorType(_INT32, vector.lanes), list(range(vector.lanes)))
    counts = _repeat(builder, builder.trunc(count, _INT32), vector.lanes)
    return builder.icmp_signed("<", numbers, counts)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many elements of this array a vector holds: a compile-time constant."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


def _register(dtype: Any) -> Vector:
    """One hardware register, for rows so short that a whole `Vector` would be mostly padding."""
    return Vector(dtype, Vector(dtype).lanes // 2)


@intrinsic
def register_lanes(_: Any, array: Any) -> Any:
    """How many elements of this array one register holds: a compile-time constant."""
    count = _register(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the array or vector `like`."""
    vector = like if isinstance(like, Vector) else Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[1], vector.lanes)

    return vector(like, like.dtype), build


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """One element, without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_element(context, builder, signature, arguments))

    return array.dtype(array, types.intp), build


def _build_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=1)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return Vector(array.dtype)(array, types.intp), _build_load


@intrinsic
def load_short(_: Any, array: Any, index: Any) -> Any:
    return Vector(array.dtype, SHORT)(array, types.intp), _build_load


@intrinsic
def load_register(_: Any, array: Any, index: Any) -> Any:
    return _register(array.dtype)(array, types.intp), _build_load


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(array, types.intp, Vector(array.dtype, value.lanes)), build


def _build_load_first(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, address = signature.return_type, _address(context, builder, signature, arguments)
    mask = _first_lanes(builder, arguments[2], vector)
    name = f"llvm.masked.load.{vector.suffix}.p0"
    return _call(builder, name, vector.llvm, address, _INT32(1), mask, vector.llvm(None))


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Load at most `count` elements; the other lanes are zero."""
    return Vector(array.dtype)(array, types.intp, types.intp), _build_load_first


@intrinsic
def load_register_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`load_first` into one register."""
    return _register(array.dtype)(array, types.intp, types.intp), _build_load_first


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Store at most `count` elements."""
    vector = Vector(array.dtype, value.lanes)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        mask = _first_lanes(builder, arguments[2], vector)
        name = f"llvm.masked.store.{vector.suffix}.p0"
        _call(builder, name, ir.VoidType(), arguments[3], address, _INT32(1), mask)

    return types.void(array, types.intp, types.intp, vector), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of an element, which may lie past the end."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        element = _element(context, builder, signature, arguments)
        address = builder.bitcast(element, cgutils.voidptr_t)
        for_reading, second_level, data = _INT32(0), _INT32(2), _INT32(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, second_level, data)

    return types.void(array, types.intp), build


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda _, builder, __, arguments: emit(builder, *arguments)

    return operation


def _overload_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    # "contract" lets LLVM fuse a product and a sum into one instruction.
    operation = _lanewise(lambda op, a, b: getattr(op, instruction)(a, b, flags=["contract"]))
    for symbol in symbols:
        overload(symbol)(
            lambda a, b: (lambda a, b: operation(a, b)) if isinstance(a, Vector) else None
        )


_overload_operator((operator.add, operator.iadd), "fadd")
_overload_operator((operator.sub, operator.isub), "fsub")
_overload_operator((operator.mul, operator.imul), "fmul")
_overload_operator((operator.truediv,), "fdiv")
minimum = _lanewise(lambda op, a, b: op.select(op.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda op, a, b: op.select(op.fcmp_ordered(">", a, b), a, b))


def _unary(name: str) -> Any:
    @intrinsic
    def operation(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _call(builder, f"llvm.{name}.{vector.suffix}", vector.llvm, *arguments)

        return vector(vector), build

    return operation


magnitude, square_root = _unary("fabs"), _unary("sqrt")


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name, element = f"llvm.vector.reduce.fadd.{vector.suffix}", vector.llvm.element
        return _call(builder, name, element, element(0), *arguments, fastmath=["reassoc"])

    return vector.dtype(vector), build


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """The largest of the lanes, none of which is NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.vector.reduce.fmax.{vector.suffix}"
        return _call(builder, name, vector.llvm.element, *arguments, fastmath=["nnan", "nsz"])

    return vector.dtype(vector), build


@intrinsic
def greater(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether a > b in lane i."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(a.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), build


@intrinsic
def where_greater(_: Any, a: Any, b: Any, value: Any) -> Any:
    """`value` in the lanes where a > b, and zero in the others."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.fcmp_ordered(">", *arguments[:2])
        return builder.select(chosen, arguments[2], a.llvm(None))

    return a(a, a, a), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit of a non-zero integer."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), build


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """How many bits of an integer are set."""
    return types.int64(types.int64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])
