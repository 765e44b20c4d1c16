"""Explicit vectors for kernels.

LLVM's loop vectoriser will not keep a tile of a matrix product in registers, so the hot
kernels name their vectors. A `Vector` is two hardware registers wide. LLVM lowers it to
whatever the processor has, and the operators + - * / work on it.

Indices count elements from the start of a C-contiguous array of any rank, and are not checked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def _features() -> list[str]:
    """What Numba compiles for, which can be less than the processor has. Too few cost speed."""
    try:
        from numba.core.codegen import get_host_cpu_features

        chosen = config.CPU_FEATURES
        return str(get_host_cpu_features() if chosen is None else chosen).split(",")
    except (ImportError, AttributeError):
        return []


_FEATURES = _features()
VECTOR_BYTES = 128 if "+avx512f" in _FEATURES else 64
SHORT = 8  # The lanes of a short vector: one row of a typical filter.
_INT8, _INT16, _INT32 = ir.IntType(8), ir.IntType(16), ir.IntType(32)
_ON_BITS = types.int64(types.int64)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or VECTOR_BYTES * 8 // dtype.bitwidth
        real = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        element = ir.IntType(dtype.bitwidth) if isinstance(dtype, types.Integer) else real
        self.llvm = ir.VectorType(element, self.lanes)
        self.suffix = f"v{self.lanes}f{dtype.bitwidth}"
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


class _Site(NamedTuple):
    """The place where an intrinsic is being compiled, with the LLVM values of its arguments."""

    context: Any
    builder: Any
    signature: Any
    arguments: Any

    def call(self, name: str, returns: Any, *arguments: Any, **options: Any) -> Any:
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}")
        return self.builder.call(function, arguments, **options)

    def repeat(self, scalar: Any, count: int) -> Any:
        empty, zeros = (ir.VectorType(each, count)(None) for each in (scalar.type, _INT32))
        first = self.builder.insert_element(empty, scalar, _INT32(0))
        return self.builder.shuffle_vector(first, empty, zeros)

    def element(self) -> Any:
        """The address of array[index], from the first two arguments."""
        array = self.context.make_array(self.signature.args[0])
        data = array(self.context, self.builder, self.arguments[0]).data
        return self.builder.gep(data, [self.arguments[1]])

    def address(self, vector: Vector) -> Any:
        return self.builder.bitcast(self.element(), vector.llvm.as_pointer())

    def first_lanes(self, vector: Vector) -> Any:
        """A mask of as many lanes as the third argument says."""
        builder, count = self.builder, self.arguments[2]
        limit = count.type(vector.lanes)
        count = builder.select(builder.icmp_signed("<", count, limit), count, limit)
        numbers = ir.Constant(ir.VectorType(_INT32, vector.lanes), list(range(vector.lanes)))
        counts = self.repeat(builder.trunc(count, _INT32), vector.lanes)
        return builder.icmp_signed("<", numbers, counts)

    def exceeds(self) -> Any:
        """A mask of the lanes in which the first argument is greater than the second."""
        return self.builder.fcmp_ordered(">", *self.arguments[:2])


def _compiled(signature: Any, emit: Callable[[_Site], Any]) -> tuple[Any, Any]:
    """What Numba expects of an intrinsic: its signature, and a function that emits its code."""

    def build(*site: Any) -> Any:
        value = emit(_Site(*site))
        return None if signature.return_type == types.void else value

    return signature, build


def _accessors(vector_of: Callable[[Any], Vector]) -> tuple[Any, Any, Any]:
    """The intrinsics that depend on the width of the vector."""

    @intrinsic
    def lanes(_: Any, array: Any) -> Any:
        """How many elements of this array a vector holds: a compile-time constant."""
        count = vector_of(array.dtype).lanes
        return _compiled(types.intp(array), lambda at: at.context.get_constant(types.intp, count))

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        v = vector_of(array.dtype)
        return _compiled(v(array, types.intp), lambda at: at.builder.load(at.address(v), align=1))

    @intrinsic
    def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
        """Load at most `count` elements; the other lanes are zero."""
        v = vector_of(array.dtype)

        def emit(at: _Site) -> Any:
            arguments = at.address(v), _INT32(1), at.first_lanes(v), v.llvm(None)
            return at.call(f"masked.load.{v.suffix}.p0", v.llvm, *arguments)

        return _compiled(v(array, types.intp, types.intp), emit)

    return lanes, load, load_first


lanes, load, load_first = _accessors(Vector)
_, load_short, _ = _accessors(lambda dtype: Vector(dtype, SHORT))
# One hardware register, for rows so short that a whole `Vector` would be mostly padding.
register_lanes, load_register, load_register_first = _accessors(
    lambda dtype: Vector(dtype, Vector(dtype).lanes // 2)
)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the array or vector `like`."""
    vector = like if isinstance(like, Vector) else Vector(like.dtype)
    return _compiled(vector(like, like.dtype), lambda at: at.repeat(at.arguments[1], vector.lanes))


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """One element, without the test for a negative index."""
    return _compiled(array.dtype(array, types.intp), lambda at: at.builder.load(at.element()))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    vector = Vector(array.dtype, value.lanes)
    signature = types.void(array, types.intp, vector)
    return _compiled(signature, lambda at: at.builder.store(at.arguments[2], at.address(vector), 1))


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Store at most `count` elements."""
    vector = Vector(array.dtype, value.lanes)

    def emit(at: _Site) -> None:
        arguments = at.arguments[3], at.address(vector), _INT32(1), at.first_lanes(vector)
        at.call(f"masked.store.{vector.suffix}.p0", ir.VoidType(), *arguments)

    return _compiled(types.void(array, types.intp, types.intp, vector), emit)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of an element, which may lie past the end."""

    def emit(at: _Site) -> None:
        address = at.builder.bitcast(at.element(), cgutils.voidptr_t)
        for_reading, second_level, data = _INT32(0), _INT32(2), _INT32(1)
        at.call("prefetch.p0", ir.VoidType(), address, for_reading, second_level, data)

    return _compiled(types.void(array, types.intp), emit)


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    return intrinsic(lambda _, a, b: _compiled(a(a, a), lambda at: emit(at.builder, *at.arguments)))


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


def _byte_products(at: _Site, a: Any, b: Any) -> Any:
    """Of unsigned bytes and signed ones: the products, added up in pairs to int16."""
    builder, count = at.builder, a.type.count

    def picked(first: Any, second: Any, indices: range) -> Any:
        order = ir.VectorType(_INT32, len(indices))(list(indices))
        return builder.shuffle_vector(first, second, order)

    wide = VECTOR_BYTES == 128
    if ("+avx512bw" if wide else "+avx2") in _FEATURES:  # One instruction for each register.
        name, sums = "x86.avx512.pmaddubs.w.512" if wide else "x86.avx2.pmadd.ub.sw", []
        size = VECTOR_BYTES // 2
        for first in range(0, count, size):
            both = (picked(each, each, range(first, first + size)) for each in (a, b))
            sums.append(at.call(name, ir.VectorType(_INT16, size // 2), *both))
        return picked(sums[0], sums[-1], range(count // 2))
    words, products = ir.VectorType(_INT16, count // 2), []
    for every_other in (range(0, count, 2), range(1, count, 2)):
        unsigned = builder.zext(picked(a, a, every_other), words)
        products.append(builder.mul(unsigned, builder.sext(picked(b, b, every_other), words)))
    return builder.add(*products)


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a · b.

    In vectors of int32, a lane of `total` is two int16, which wrap around. Each gains the products
    of two unsigned bytes of a with two signed bytes of b, and their sum must fit in an int16.
    """

    def emit(at: _Site) -> Any:
        builder, (before, *factors) = at.builder, at.arguments
        if a.dtype != types.int32:
            product = builder.fmul(*factors, flags=["contract"])
            return builder.fadd(before, product, flags=["contract"])
        as_bytes = (builder.bitcast(each, ir.VectorType(_INT8, 4 * a.lanes)) for each in factors)
        products = _byte_products(at, *as_bytes)
        added = builder.add(builder.bitcast(before, products.type), products)
        return builder.bitcast(added, a.llvm)

    return _compiled(a(a, a, a), emit)


# For int16, as many as a vector of float32 holds.
_, load_sums, _ = _accessors(
    lambda dtype: Vector(dtype, Vector(types.float32).lanes if dtype == types.int16 else None)
)


@intrinsic
def real_difference(_: Any, a: Any, b: Any) -> Any:
    """a − b. That of int16 wraps around, and then becomes float32."""
    if a.dtype != types.int16:
        return _compiled(a(a, a), lambda at: at.builder.fsub(*at.arguments))
    real = Vector(types.float32)
    return _compiled(
        real(a, a), lambda at: at.builder.sitofp(at.builder.sub(*at.arguments), real.llvm)
    )


@intrinsic
def any_apart(_: Any, a: Any, b: Any, limit: Any) -> Any:
    """Whether |a − b| exceeds the limit in some lane. A difference of int16 wraps around."""
    is_whole, bits = a.dtype == types.int16, ir.IntType(a.lanes)

    def emit(at: _Site) -> Any:
        builder, (first, second, bound) = at.builder, at.arguments
        if is_whole:
            most = bound.type(2**15 - 1)
            bound = builder.select(builder.fcmp_ordered("<", bound, most), bound, most)
            difference = builder.sub(first, second)
            sizes = at.call(f"abs.v{a.lanes}i16", a.llvm, difference, cgutils.false_bit)
            apart = builder.icmp_signed(
                ">", sizes, at.repeat(builder.fptosi(bound, _INT16), a.lanes)
            )
        else:
            sizes = at.call(f"fabs.{a.suffix}", a.llvm, builder.fsub(first, second))
            apart = builder.fcmp_ordered(">", sizes, at.repeat(bound, a.lanes))
        return builder.icmp_unsigned("!=", builder.bitcast(apart, bits), bits(0))

    return _compiled(types.boolean(a, a, types.float32 if is_whole else a.dtype), emit)


def _unary(name: str) -> Any:
    def emit(vector: Vector, at: _Site) -> Any:
        return at.call(f"{name}.{vector.suffix}", vector.llvm, *at.arguments)

    return intrinsic(lambda _, vector: _compiled(vector(vector), partial(emit, vector)))


def _reduction(name: str, liberties: list[str]) -> Any:
    def emit(vector: Vector, at: _Site) -> Any:
        element, full = vector.llvm.element, f"vector.reduce.{name}.{vector.suffix}"
        start = [element(0)] if name == "fadd" else []
        return at.call(full, element, *start, *at.arguments, fastmath=liberties)

    return intrinsic(lambda _, vector: _compiled(vector.dtype(vector), partial(emit, vector)))


magnitude, square_root = _unary("fabs"), _unary("sqrt")
total = _reduction("fadd", ["reassoc"])  # The sum of the lanes.
largest = _reduction("fmax", ["nnan", "nsz"])  # The largest of the lanes, none of which is NaN.


@intrinsic
def greater(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether a > b in lane i."""

    def emit(at: _Site) -> Any:
        bits = at.builder.bitcast(at.exceeds(), ir.IntType(a.lanes))
        return at.builder.zext(bits, ir.IntType(64))

    return _compiled(types.int64(a, a), emit)


@intrinsic
def where_greater(_: Any, a: Any, b: Any, value: Any) -> Any:
    """`value` in the lanes where a > b, and zero in the others."""
    zero = a.llvm(None)
    return _compiled(a(a, a, a), lambda at: at.builder.select(at.exceeds(), at.arguments[2], zero))


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit of a non-zero integer."""
    return _compiled(_ON_BITS, lambda at: at.builder.cttz(at.arguments[0], cgutils.true_bit))


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """How many bits of an integer are set."""
    return _compiled(_ON_BITS, lambda at: at.builder.ctpop(at.arguments[0]))
