"""State that Python and compiled code share: a class whose annotated fields lie in a C structure.

Python runs its `__init__`. Its other methods are compiled, and both sides can read and write its fields.
"""

import ctypes
import functools
import inspect
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import lower_getattr_generic, models, overload_method, register_model

from pbicgsafe.engine.compiler import HELPER
from pbicgsafe.engine.numba_internals import AttributeTemplate, infer_getattr, lower_setattr_generic

WORD = ir.IntType(64)
Words: Any = ctypes.c_int64
"""A field of type `Words * 8` is room for C to use. Compiled code sees its address."""
_PLAIN = {
    float: (ctypes.c_double, types.float64),
    int: (Words, types.int64),
    bool: (ctypes.c_bool, types.boolean),
}
_ROOM_FOR_A_SCALAR = ctypes.c_double * 2
_State = TypeVar("_State", bound="State")


class State(ctypes.Structure):
    """Its fields start as zero. One may be a float, an int, a bool, a `Scalar`, a `Slot` or another state."""

    @classmethod
    def compiled_type(cls, scalar: Any) -> Any:
        return _StateType(cls, scalar)


class _StateType(types.Type):
    """In compiled code a state is its address."""

    def __init__(self, cls: type, scalar: Any) -> None:
        self.cls, self.scalar = cls, scalar
        super().__init__(name=f"{cls.__name__}_of_{scalar}")


@register_model(_StateType)
class AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, WORD)


def _c_type(annotation: Any) -> Any:
    if annotation is Any:
        return _ROOM_FOR_A_SCALAR
    if issubclass(annotation, State | ctypes.Array):
        return annotation
    return _PLAIN.get(annotation, _PLAIN[int])[0]


def _annotation(cls: type, name: str) -> Any:
    return next(
        (found[name] for base in cls.__mro__ if name in (found := inspect.get_annotations(base))), None
    )


def _is_inline(annotation: Any) -> bool:
    return annotation is not Any and issubclass(annotation, State | ctypes.Array)


def _field_type(state: _StateType, name: str) -> Any:
    if (annotation := _annotation(state.cls, name)) is None:
        return None
    if annotation is Any:
        return state.scalar
    if hasattr(annotation, "compiled_type"):
        return annotation.compiled_type(state.scalar)
    return _PLAIN.get(annotation, _PLAIN[int])[1]


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StateType

    def generic_resolve(self, state: _StateType, name: str) -> Any:
        return _field_type(state, name)


def _place(context: Any, builder: Any, state: _StateType, address: Any, name: str) -> tuple[Any, Any]:
    """A field's address, as a word and as a pointer."""
    word = builder.add(address, WORD(getattr(state.cls, name).offset))
    return word, builder.inttoptr(word, context.get_data_type(_field_type(state, name)).as_pointer())


@lower_getattr_generic(_StateType)
def _get(context: Any, builder: Any, state: _StateType, address: Any, name: str) -> Any:
    word, pointer = _place(context, builder, state, address, name)
    if _is_inline(_annotation(state.cls, name)):
        return word
    return context.unpack_value(builder, _field_type(state, name), pointer)


@lower_setattr_generic(_StateType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (state, given), (address, value) = signature.args, arguments
    kind, pointer = _field_type(state, name), _place(context, builder, state, address, name)[1]
    context.pack_value(builder, kind, context.cast(builder, value, given, kind), pointer)


@functools.cache
def _compile_methods_called(name: str, arguments: int) -> None:
    """Numba finds a method by its name alone, so all of one name must take as many arguments."""

    def method(state: Any, *unused: Any) -> Any:
        return getattr(state.cls, name, None)

    parameters = [
        inspect.Parameter(f"a{at}", inspect.Parameter.POSITIONAL_OR_KEYWORD) for at in range(arguments)
    ]
    method.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    overload_method(_StateType, name, strict=False, jit_options=HELPER)(method)


def state(cls: type[_State]) -> type[_State]:
    """The decorator that lays a `State` out."""
    cls._fields_ = [(name, _c_type(annotation)) for name, annotation in inspect.get_annotations(cls).items()]
    for name, member in vars(cls).items():
        if inspect.isfunction(member) and not name.startswith("__"):
            _compile_methods_called(name, member.__code__.co_argcount)
    return cls
