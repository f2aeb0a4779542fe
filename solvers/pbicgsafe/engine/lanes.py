"""The instructions behind a pack, for any number of lanes and for real and complex entries.

In memory a complex entry is its two parts side by side, as NumPy and PETSc have it. In registers a complex pack is a
vector of real parts and one of imaginary parts, so that its arithmetic needs no shuffles. Their lanes are in the
`order` that is quickest to load. The arithmetic rounds as Numba's does on single numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.extending import lower_builtin, models, register_model, type_callable

from pbicgsafe.engine.numba_internals import raise_error

LANE, _DOUBLE = ir.IntType(32), ir.DoubleType()
Value = Any
"""Of LLVM: a number or a pack, real or complex."""


class PackType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes, self.parts = dtype, lanes, dtype.bitwidth // 64
        super().__init__(name=f"pack_of_{lanes}_{dtype}")


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackType) -> None:
        part = ir.VectorType(_DOUBLE, kind.lanes)
        super().__init__(manager, kind, part if kind.parts == 1 else ir.LiteralStructType([part] * 2))


def order(lanes: int, parts: int) -> list[int]:
    """The entry in each lane, and likewise the lane of each entry.

    In a complex pack the middle two of each four change places, so that no shuffle crosses the halves of a register.
    """
    swapped = lanes - lanes % 4 if parts == 2 else 0
    return [lane ^ 3 if lane < swapped and lane % 4 in (1, 2) else lane for lane in range(lanes)]


def is_zero(builder: Any, number: Value) -> Value:
    return builder.icmp_unsigned("==", number, number.type(0))


def members(builder: Any, aggregate: Value) -> list[Value]:
    return [builder.extract_value(aggregate, place) for place in range(len(aggregate.type.elements))]


def declared(builder: Any, name: str, kind: Any) -> Value:
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def parts(builder: Any, value: Value) -> list[Value]:
    """The real one, and the imaginary one if it has any."""
    return members(builder, value) if isinstance(value.type, ir.LiteralStructType) else [value]


def joined(builder: Any, found: list[Value]) -> Value:
    if len(found) == 1:
        return found[0]
    pair = ir.LiteralStructType([part.type for part in found])(ir.Undefined)
    return builder.insert_value(builder.insert_value(pair, found[0], 0), found[1], 1)


def by_parts(builder: Any, function: Callable[..., Value], *values: Value) -> Value:
    return joined(builder, list(map(function, *(parts(builder, value) for value in values))))


def picked(builder: Any, lanes: Any, vector: Value, following: Value = None) -> Value:
    """The listed lanes of one real vector, or of two."""
    mask = ir.VectorType(LANE, len(lanes))(list(lanes))
    return builder.shuffle_vector(vector, vector if following is None else following, mask)


def _in_every_lane(builder: Any, number: Value, lanes: int) -> Value:
    first = builder.insert_element(ir.Constant(ir.VectorType(_DOUBLE, lanes), None), number, LANE(0))
    return picked(builder, [0] * lanes, first)


def times(builder: Any, left: Value, right: Value) -> Value:
    """A number or a pack, times a pack."""
    factors, others = parts(builder, left), parts(builder, right)
    lanes = others[0].type.count
    if factors[0].type == _DOUBLE:
        factors = [_in_every_lane(builder, each, lanes) for each in factors]
    if len(factors) != len(others):
        real = min(factors, others, key=len)
        real[0] = picked(builder, order(lanes, 2), real[0])
    products = [builder.fmul(factor, other) for factor in factors for other in others]
    if len(products) == 4:
        products = [builder.fsub(products[0], products[3]), builder.fadd(products[1], products[2])]
    return joined(builder, products)


def summed(builder: Any, terms: list[Value]) -> Value:
    """In pairs, and then the pairs in pairs."""
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    return by_parts(builder, builder.fadd, summed(builder, terms[:half]), summed(builder, terms[half:]))


def doubles_at(builder: Any, pointer: Value, count: int) -> Value:
    return builder.bitcast(pointer, ir.VectorType(_DOUBLE, count).as_pointer())


def from_memory(builder: Any, kind: PackType, doubles: Value, first: int = 0) -> Value:
    """The pack whose entries start at this one of the doubles."""
    starts = [first + entry * kind.parts for entry in order(kind.lanes, kind.parts)]
    places = ([start + part for start in starts] for part in range(kind.parts))
    return joined(builder, [picked(builder, each, doubles) for each in places])


def for_memory(builder: Any, pack: Value) -> Value:
    real, *imaginary = parts(builder, pack)
    lanes = real.type.count
    places = [lane + part * lanes for lane in order(lanes, 2) for part in range(2)]
    return picked(builder, places, real, *imaginary) if imaginary else real


def load(builder: Any, kind: PackType, pointer: Value) -> Value:
    doubles = builder.load(doubles_at(builder, pointer, kind.lanes * kind.parts), align=8)
    return from_memory(builder, kind, doubles)


def store(builder: Any, pack: Value, pointer: Value) -> None:
    doubles = for_memory(builder, pack)
    builder.store(doubles, doubles_at(builder, pointer, doubles.type.count), align=8)


def require_within(context: Any, builder: Any, index: Value, width: int, first: Value, end: Value) -> None:
    """Under the debug switch: that `width` places from `index` on lie from `first` up to `end`."""
    if config.BOUNDSCHECK:
        beyond = builder.icmp_signed(">", index, builder.sub(end, end.type(width)))
        with builder.if_then(builder.or_(builder.icmp_signed("<", index, first), beyond), likely=False):
            raise_error(context, builder, IndexError("a pack is out of bounds"))


def _define_sum(operation: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, PackType) and left == right else None

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, PackType, PackType)(
        lambda context, builder, signature, packs: by_parts(builder, getattr(builder, instruction), *packs)
    )


for _operation in (operator.add, operator.iadd):
    _define_sum(_operation, "fadd")
for _operation in (operator.sub, operator.isub):
    _define_sum(_operation, "fsub")


@type_callable(operator.mul)
def _type_of_product(context: Any) -> Any:
    def typer(left: Any, right: Any) -> Any:
        dtype = left.dtype if isinstance(left, PackType) else left
        if not isinstance(right, PackType) or dtype not in (types.float64, types.complex128):
            return None
        return right if dtype == types.float64 else PackType(dtype, right.lanes)

    return typer


@lower_builtin(operator.mul, PackType, PackType)
@lower_builtin(operator.mul, types.Number, PackType)
def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
    return times(builder, *arguments)
