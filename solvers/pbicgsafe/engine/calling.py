"""How compiled code calls what was bound at run time. This is the one place that knows the layout of a program.

A program is a list of words: for each call the function's address, the call's length, the address of the
scalars and then the arguments, and a zero at the end. Every function has the one signature
`int (exception *, word *call)`, and unpacks its own arguments. So a method is compiled once, whatever the
storage, the preconditioner and the reduction. The result is Numba's own status, by which an exception travels.

A slot is a fixed place that points to a program, and says what running it counts as.
"""

from collections.abc import Iterator
from itertools import count
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, register_model

from pbicgsafe.engine.header import MOST_SCALARS, Header, place_of
from pbicgsafe.engine.lanes import is_zero
from pbicgsafe.engine.numba_internals import ENTRY, EntryPipeline, call_entry
from pbicgsafe.engine.state import WORD, AddressModel

FUNCTION, LENGTH, SCALARS, FIRST_ARGUMENT = range(4)
"""The words of a call."""
PROGRAM, PRODUCTS, REDUCTIONS, FLOPS, HEADER, RESULTS, SLOT_WORDS = range(7)
"""The words of a slot."""
_STATUS, _WORDS = ENTRY.return_type, WORD.as_pointer()
_ARRAY_DATA, _ARRAY_SHAPE = (object.__basicsize__ // 8 + place for place in (0, 2))
"""Words of a NumPy array's object, as its C interface has them."""


def _at(builder: Any, words: Any, place: int) -> Any:
    return builder.gep(builder.inttoptr(words, _WORDS) if words.type == WORD else words, [WORD(place)])


def _word(builder: Any, words: Any, place: int) -> Any:
    return builder.load(_at(builder, words, place))


def _number(context: Any, builder: Any, kind: Any, address: Any, place: int) -> Any:
    """A pointer to one of an array of real or complex numbers."""
    return builder.gep(builder.inttoptr(address, context.get_data_type(kind).as_pointer()), [WORD(place)])


def _array(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    """From the object, so that its length is always its own."""
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    shape = [_word(builder, _word(builder, address, _ARRAY_SHAPE), axis) for axis in range(kind.ndim)]
    strides = [size := WORD(context.get_abi_sizeof(element))]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    data = builder.inttoptr(_word(builder, address, _ARRAY_DATA), element.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


def _unpack(
    context: Any, builder: Any, kind: Any, call: Any, words: Iterator[int], scalars: Iterator[int]
) -> Any:
    if isinstance(kind, types.NoneType):
        return context.get_dummy_value()
    if isinstance(kind, types.BaseTuple):
        parts = [_unpack(context, builder, each, call, words, scalars) for each in kind]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, types.Float | types.Complex):
        return builder.load(_number(context, builder, kind, _word(builder, call, SCALARS), next(scalars)))
    word = _word(builder, call, next(words))
    if isinstance(kind, types.Array):
        return _array(context, builder, kind, word)
    return builder.not_(is_zero(builder, word)) if isinstance(kind, types.Boolean) else word


class Pipeline(EntryPipeline):
    """Numba's compiler, but the function that it exports has the one signature."""

    def unpack(self, context: Any, builder: Any, call: Any, kinds: Any) -> list[Any]:
        places = count(FIRST_ARGUMENT), count()
        return [_unpack(context, builder, each, call, *places) for each in kinds]

    def deliver(self, builder: Any, call: Any, result: Any, kind: Any) -> None:
        if kind == types.int64:  # the scalars' address is the header's
            builder.store(result, _at(builder, _word(builder, call, SCALARS), place_of("returned")))


def _runner(module: Any) -> Any:
    """The function that counts a slot, and runs its program up to the first failure."""
    if found := module.globals.get("run_slot"):
        return found
    function = ir.Function(module, ENTRY, "run_slot")
    function.linkage, (exception, slot) = "internal", function.args
    function.attributes.add("noinline")
    first, head, body, end = (function.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(first)
    for place, name in ((PRODUCTS, "products"), (REDUCTIONS, "reductions"), (FLOPS, "flops")):
        total = _at(builder, _word(builder, slot, HEADER), place_of(name))
        builder.store(builder.add(builder.load(total), _word(builder, slot, place)), total)
    program = _at(builder, _word(builder, slot, PROGRAM), 0)
    builder.branch(head)
    builder.position_at_end(head)
    call = builder.phi(_WORDS)
    address = _word(builder, call, FUNCTION)
    builder.cbranch(is_zero(builder, address), end, body)
    builder.position_at_end(body)
    status = builder.call(builder.inttoptr(address, ENTRY.as_pointer()), [exception, call])
    with builder.if_then(builder.not_(is_zero(builder, status)), likely=False):
        builder.ret(status)
    call.add_incoming(program, first)
    call.add_incoming(builder.gep(call, [_word(builder, call, LENGTH)]), builder.block)
    builder.branch(head)
    builder.position_at_end(end)
    builder.ret(_STATUS(0))
    return function


def _run(context: Any, builder: Any, slot: Any) -> None:
    call_entry(context, builder, _runner(builder.module), _at(builder, slot, 0))


@intrinsic
def run(typing: Any, slot: Any) -> Any:
    """Run the slot at this address."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _run(context, builder, arguments[0])
        return context.get_dummy_value()

    return types.none(types.int64), lower


@intrinsic
def vector_of(typing: Any, V: Any, identity: Any) -> Any:
    """The array whose `Vectors.identify` this is. Unlike a bound argument, it can be another at each call."""
    kind = V.copy(ndim=1)
    return kind(V, types.int64), lambda context, builder, _, given: _array(context, builder, kind, given[1])


@intrinsic
def products_so_far(typing: Any, slot: Any) -> Any:
    """In the solve that this slot belongs to."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _word(builder, _word(builder, arguments[0], HEADER), place_of("products"))

    return types.int64(slot), lower


class SlotType(types.Callable):
    """Compiled code calls a slot with scalars, and gets a tuple of its `results`, or else the header's `returned`."""

    def __init__(self, scalar: Any, results: int) -> None:
        self.scalar, self.results = scalar, results
        super().__init__(name=f"slot_with_{results}_{scalar}")

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or len(arguments) > MOST_SCALARS:
            return None
        returned = types.UniTuple(self.scalar, self.results) if self.results else types.int64
        return returned(*[self.scalar] * len(arguments)).replace(recvr=self)

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> Any:
        return _run


register_model(SlotType)(AddressModel)


@lower_builtin(_run, SlotType, types.VarArg(types.Any))
def _call_slot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (slot, *scalars) = signature.args[0], arguments
    room = builder.add(_word(builder, slot, HEADER), WORD(Header.scalars.offset))
    for place, scalar in enumerate(scalars):
        builder.store(scalar, _number(context, builder, kind.scalar, room, place))
    _run(context, builder, slot)
    if not kind.results:
        return _word(builder, _word(builder, slot, HEADER), place_of("returned"))
    address = _word(builder, slot, RESULTS)
    results = [
        builder.load(_number(context, builder, kind.scalar, address, at)) for at in range(kind.results)
    ]
    return context.make_tuple(builder, signature.return_type, results)
