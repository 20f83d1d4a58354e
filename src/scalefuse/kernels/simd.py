"""Packs: 64 bytes of floats that numba treats as one value.

Numba's loop vectoriser gives up on `exp`, on short loops and on arrays that might overlap. Packs
are LLVM vectors, so the code says what runs in parallel, and LLVM splits them into whatever
registers the processor has. Indices count elements from the start of a contiguous array.
They are checked only under NUMBA_BOUNDSCHECK=1, as numba's own are.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from scalefuse.kernels.layout import PACK_BYTES

REGISTERS_HOLD_PACKS = "+avx512f" in (config.CPU_FEATURES or get_host_cpu_features())  # type: ignore[attr-defined]
"""Then there are 32 of them. Otherwise they have room for 8 packs or so."""
_INT32 = ir.IntType(32)
_FUSE = ("contract",)
intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers omit the first argument


class Pack(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype, self.lanes = dtype, 8 * PACK_BYTES // dtype.bitwidth
        self.element = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.vector = ir.VectorType(self.element, self.lanes)
        super().__init__(f"Pack({dtype})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, pack.vector)


def _constant(vector: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(vector, [ir.Constant(vector.element, value)] * vector.count)


def _shuffle(builder: Any, one: Any, other: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes)
    return builder.shuffle_vector(one, other, mask)


def _in_every_lane(builder: Any, scalar: Any, vector: ir.VectorType) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), scalar, _INT32(0))
    return _shuffle(builder, first, first, [0] * vector.count)


def _as_pack(context: Any, builder: Any, value: Any, given: Any, pack: Pack) -> Any:
    if isinstance(given, Pack):
        return value
    return _in_every_lane(builder, context.cast(builder, value, given, pack.dtype), pack.vector)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, to: Any) -> Any:
    parts = context.make_array(array_type)(context, builder, array)
    if config.BOUNDSCHECK:  # type: ignore[attr-defined]
        last = builder.sub(parts.nitems, index.type(getattr(to, "count", 1)))
        before, past = (
            builder.icmp_signed("<", index, index.type(0)),
            builder.icmp_signed(">", index, last),
        )
        with cgutils.if_unlikely(builder, builder.or_(before, past)):
            context.call_conv.return_user_exc(builder, IndexError, ("a pack is out of bounds",))
    return builder.bitcast(builder.gep(parts.data, [index]), to.as_pointer())


def _define_operator(functions: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Pack with pack, or with a number that is repeated in every lane."""

    def generic(_: Any, arguments: tuple[Any, ...], __: Any) -> Any:
        packs = {argument for argument in arguments if isinstance(argument, Pack)}
        return packs.pop()(*arguments) if len(packs) == 1 and len(arguments) == 2 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack, given = signature.return_type, zip(values, signature.args, strict=True)
        return emit(builder, *(_as_pack(context, builder, *pair, pack) for pair in given))

    for function in functions:
        infer_global(function)(type("PackOperator", (AbstractTemplate,), {"generic": generic}))
        for operands in ((Pack, Pack), (Pack, types.Number), (types.Number, Pack)):
            lower_builtin(function, *operands)(lower)


def larger(one: Any, other: Any) -> Any:
    """Lane by lane; `other` where either is NaN."""
    raise NotImplementedError("only compiled code can call this")


def smaller(one: Any, other: Any) -> Any:
    """Lane by lane; `other` where either is NaN."""
    raise NotImplementedError("only compiled code can call this")


def unfused_product(one: Any, other: Any) -> Any:
    """Rounded before any sum, whatever the processor."""
    raise NotImplementedError("only compiled code can call this")


_define_operator([unfused_product], lambda ir, a, b: ir.fmul(a, b))
_define_operator([operator.add, operator.iadd], lambda ir, a, b: ir.fadd(a, b, flags=_FUSE))
_define_operator([operator.sub, operator.isub], lambda ir, a, b: ir.fsub(a, b, flags=_FUSE))
_define_operator([operator.mul, operator.imul], lambda ir, a, b: ir.fmul(a, b, flags=_FUSE))
_define_operator([operator.truediv], lambda ir, a, b: ir.fdiv(a, b))
_define_operator([larger], lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), a, b))
_define_operator([smaller], lambda ir, a, b: ir.select(ir.fcmp_ordered("<", a, b), a, b))


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's elements make a pack."""
    return types.intp(array), lambda context, *_: context.get_constant(
        types.intp, Pack(array.dtype).lanes
    )


@intrinsic
def repeat(_: Any, array: Any, number: Any) -> Any:
    """A pack of the array's precision, with `number` in every lane."""
    pack = Pack(array.dtype)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _as_pack(context, builder, values[1], number, pack)

    return pack(array, number), lower


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    pack = Pack(array.dtype)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(
            _address(context, builder, array, values[0], values[1], pack.vector), align=4
        )

    return pack(array, types.intp), lower


@intrinsic
def element(_: Any, array: Any, index: Any) -> Any:
    """One number, whatever the array's dimensions."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.get_data_type(array.dtype)
        return builder.load(_address(context, builder, array, values[0], values[1], kind))

    return array.dtype(array, types.intp), lower


@intrinsic
def load_doubles(_: Any, array: Any, index: Any) -> Any:
    """Eight elements of either precision, as doubles."""
    pack = Pack(types.float64)
    stored = ir.VectorType(Pack(array.dtype).element, pack.lanes)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        loaded = builder.load(
            _address(context, builder, array, values[0], values[1], stored), align=4
        )
        return loaded if stored == pack.vector else builder.fpext(loaded, pack.vector)

    return pack(array, types.intp), lower


@intrinsic
def gather(_: Any, array: Any, places: Any, starts: Any, offset: Any) -> Any:
    """Lane k is `array[places[starts[k] + offset]]`. `starts` is int64 and `places` int32."""
    pack, whole = Pack(array.dtype), ir.IntType(64)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def read(kind: Any, argument: int, index: Any, element: Any) -> Any:
            return builder.load(_address(context, builder, kind, values[argument], index, element))

        result = ir.Constant(pack.vector, None)
        for k in range(pack.lanes):
            place = read(
                places, 1, builder.add(read(starts, 2, whole(k), whole), values[3]), _INT32
            )
            element = read(array, 0, builder.zext(place, whole), pack.element)
            result = builder.insert_element(result, element, _INT32(k))
        return result

    return pack(array, places, starts, types.intp), lower


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write every lane; singles may go to an array of doubles."""
    stored = ir.VectorType(Pack(array.dtype).element, pack.lanes)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        value = values[2] if stored == pack.vector else builder.fpext(values[2], stored)
        builder.store(
            value, _address(context, builder, array, values[0], values[1], stored), align=4
        )

    return types.void(array, types.intp, pack), lower


@intrinsic
def lane(_: Any, pack: Any, index: Any) -> Any:
    return pack.dtype(pack, types.intp), lambda _, builder, __, values: builder.extract_element(
        *values
    )


def _across_lanes(join: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, pack: Any) -> Any:
        def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
            total, half = values[0], pack.lanes
            while half := half // 2:
                parts = (_shuffle(builder, total, total, [*range(n, n + half)]) for n in (0, half))
                total = join(builder, *parts)
            return builder.extract_element(total, _INT32(0))

        return pack.dtype(pack), lower

    return intrinsic(typed)


sum_of_lanes = _across_lanes(lambda ir, a, b: ir.fadd(a, b))
largest_lane = _across_lanes(lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), a, b))


@intrinsic
def sums_of_packs(_: Any, packs: Any) -> Any:
    """Of a tuple with a pack for each lane: lane k is the sum of pack k."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        left, lanes, run = cgutils.unpack_tuple(builder, values[0]), packs.count, 1
        while run < lanes:
            low = [k - run + lanes if k & run else k for k in range(lanes)]
            left = [
                builder.fadd(*(_shuffle(builder, *pair, [k + n for k in low]) for n in (0, run)))
                for pair in zip(left[::2], left[1::2], strict=True)
            ]
            run *= 2
        return left[0]

    return packs.dtype(packs), lower


def _as_bits(builder: Any, truths: Any) -> Any:
    return builder.zext(builder.bitcast(truths, ir.IntType(truths.type.count)), ir.IntType(64))


@intrinsic
def any_positive(_: Any, pack: Any) -> Any:
    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = _as_bits(builder, builder.fcmp_ordered(">", values[0], _constant(pack.vector, 0.0)))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(pack), lower


@intrinsic
def lanes_at_most(_: Any, pack: Any, bound: Any) -> Any:
    """A bit for each lane."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bounds = _as_pack(context, builder, values[1], bound, pack)
        return _as_bits(builder, builder.fcmp_ordered("<=", values[0], bounds))

    return types.int64(pack, bound), lower


@intrinsic
def lanes_below(_: Any, array: Any, index: Any, limit: Any) -> Any:
    """A bit for each of eight int64 elements."""
    wholes = ir.VectorType(ir.IntType(64), 8)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        own = builder.load(_address(context, builder, array, values[0], values[1], wholes), align=8)
        limits = _in_every_lane(builder, values[2], wholes)
        return _as_bits(builder, builder.icmp_signed("<", own, limits))

    return types.int64(array, types.intp, types.int64), lower


@intrinsic
def count_if_less(_: Any, counts: Any, number: Any, pack: Any) -> Any:
    """The `counts`, with 1 more in each lane where the `number` is less than the `pack`."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        numbers = _as_pack(context, builder, values[1], number, pack)
        more = builder.fadd(values[0], _constant(pack.vector, 1.0))
        return builder.select(builder.fcmp_ordered("<", numbers, values[2]), more, values[0])

    return pack(counts, number, pack), lower


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Its position. There must be one."""
    return bits(bits), lambda _, builder, __, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def sqrt(_: Any, pack: Any) -> Any:
    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        name = f"llvm.sqrt.v{pack.lanes}f{pack.dtype.bitwidth}"
        kind = ir.FunctionType(pack.vector, [pack.vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return pack(pack), lower


def _decay_polynomial(degree: int) -> list[float]:
    """Coefficients, highest first, of `exp(-r)` for `|r| <= ln(2) / 2`; exactly 1 at 0.

    The Taylor series, with its terms past `degree` folded in through Chebyshev polynomials.
    """
    from numpy.polynomial import Chebyshev, Polynomial

    half = math.log(2) / 2
    slope = Polynomial([(-1) ** (k + 1) * half**k / math.factorial(k + 1) for k in range(20)])
    folded = slope.convert(kind=Chebyshev).truncate(degree).convert(kind=Polynomial).coef
    return [*(float(c) / half**k for k, c in reversed(list(enumerate(folded)))), 1.0]


@intrinsic
def decay(_: Any, pack: Any) -> Any:
    """`exp(-x)` for x >= 0, to a few units in the last place.

    It stops falling at x = 40 (singles) or 200 (doubles), where it is nothing beside 1, so that
    products of it never become subnormal numbers, which are slow.
    """
    mantissa, degree, limit = (23, 5, 40.0) if pack.dtype.bitwidth == 32 else (52, 11, 200.0)
    integers = ir.VectorType(ir.IntType(pack.dtype.bitwidth), pack.lanes)

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        def number(value: float) -> ir.Constant:
            return _constant(pack.vector, value)

        def fused(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

        x = builder.select(
            builder.fcmp_ordered("<", values[0], number(limit)), values[0], number(limit)
        )
        # Adding 1.5 * 2^mantissa rounds to a whole power of two, left in the lowest bits.
        shifted = fused(x, number(-1 / math.log(2)), number(1.5 * 2**mantissa))
        rest = fused(builder.fsub(shifted, number(1.5 * 2**mantissa)), number(math.log(2)), x)
        highest, *others = _decay_polynomial(degree)
        total = number(highest)
        for coefficient in others:
            total = fused(total, rest, number(coefficient))
        exponent = builder.shl(builder.bitcast(shifted, integers), _constant(integers, mantissa))
        return builder.bitcast(builder.add(builder.bitcast(total, integers), exponent), pack.vector)

    return pack(pack), lower


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    lanes, half = len(rows), len(rows) // 2
    low = [index for k in range(half) for index in (k, k + lanes)]
    for _ in range(lanes.bit_length() - 1):
        rows = [
            _shuffle(builder, rows[k], rows[k + half], [index + shift for index in low])
            for k in range(half)
            for shift in (0, half)
        ]
    return rows


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, stride: Any) -> Any:
    """A square of packs, whose rows begin so many elements apart on each side."""
    pack, index = Pack(source.dtype), types.intp

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            starts = (
                builder.add(first, builder.mul(apart, apart.type(k))) for k in range(pack.lanes)
            )
            return [_address(context, builder, kind, array, n, pack.vector) for n in starts]

        loaded = [builder.load(row, align=4) for row in rows(source, *values[:3])]
        for row, place in zip(_transposed(builder, loaded), rows(target, *values[3:]), strict=True):
            builder.store(row, place, align=4)

    return types.void(source, index, index, target, index, index), lower


def _transposer(into_packs: bool) -> Any:
    def typed(_: Any, table: Any, starts: Any, column: Any, packs: Any, index: Any) -> Any:
        pack = Pack(table.dtype)

        def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
            scattered, adjacent, whole = [], [], ir.IntType(64)
            for k in range(pack.lanes):
                start = builder.load(_address(context, builder, starts, values[1], whole(k), whole))
                start = builder.add(start, values[2])
                scattered.append(_address(context, builder, table, values[0], start, pack.vector))
                start = builder.add(values[4], whole(k * pack.lanes))
                adjacent.append(_address(context, builder, packs, values[3], start, pack.vector))
            sources, targets = (scattered, adjacent) if into_packs else (adjacent, scattered)
            rows = _transposed(builder, [builder.load(source, align=4) for source in sources])
            for row, target in zip(rows, targets, strict=True):
                builder.store(row, target, align=4)

        return types.void(table, starts, types.intp, packs, types.intp), lower

    return intrinsic(typed)


rows_to_packs = _transposer(True)
"""`(table, starts, column, packs, index)`: lane k of successive packs from `packs[index]` on
receives successive elements from `table[starts[k] + column]` on. `starts` is int64."""
packs_to_rows = _transposer(False)
"""The reverse of `rows_to_packs`, with the same arguments."""
