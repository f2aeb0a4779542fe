"""Steps that call Python or C. Compiled code runs without Python's lock, and takes it for these.

An exception stays set while the compiled callers return, and so comes out as itself, with its traceback.
"""

import time
from collections.abc import Callable
from typing import Any, NoReturn

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pbicgsafe.engine.lanes import declared, members
from pbicgsafe.engine.numba_internals import raise_error
from pbicgsafe.engine.state import WORD
from pbicgsafe.engine.steps import Routine, Step

lock_python = types.ExternalFunction("PyGILState_Ensure", types.intc())
unlock_python = types.ExternalFunction("PyGILState_Release", types.void(types.intc))
_call = types.ExternalFunction("PyObject_CallNoArgs", types.int64(types.int64))
_call_with = types.ExternalFunction("PyObject_CallOneArg", types.int64(types.int64, types.int64))
_integer = types.ExternalFunction("PyLong_FromLongLong", types.int64(types.int64))
_drop = types.ExternalFunction("Py_DecRef", types.void(types.int64))
_raised = types.ExternalFunction("PyErr_Occurred", types.int64())
_signalled = types.ExternalFunction("PyErr_CheckSignals", types.intc())
_INT = ir.IntType(32)


@intrinsic
def _pass_on_the_exception(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.if_then(ir.IntType(1)(1)):
            raise_error(context, builder)
        return context.get_dummy_value()

    return types.none(), lower


@intrinsic
def call_address(typing: Any, function: Any, words: Any) -> Any:
    """Call a C function that takes this tuple of integers or addresses, and returns an int."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_INT, [WORD] * len(words)).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), members(builder, arguments[1]))

    return types.intc(types.int64, types.UniTuple(types.int64, len(words))), lower


@intrinsic
def now(typing: Any) -> Any:
    """`time.monotonic_ns`, for compiled code."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        read = declared(builder, "clock_gettime", ir.FunctionType(_INT, [_INT, WORD.as_pointer()]))
        with builder.goto_entry_block():
            room = builder.alloca(WORD, 2)
        builder.call(read, [_INT(time.CLOCK_MONOTONIC), room])
        seconds, nanoseconds = (builder.load(builder.gep(room, [WORD(part)])) for part in range(2))
        return builder.add(builder.mul(seconds, WORD(10**9)), nanoseconds)

    return types.int64(), lower


@Routine
def _call_python(function: int) -> None:
    held = lock_python()
    returned = _call(function)
    _drop(returned)
    unlock_python(held)
    if not returned:
        _pass_on_the_exception()


def python_step(function: Callable[[], object]) -> Step:
    return _call_python.bind(id(function), keeping=function)


@Routine
def _call_c(function: int, words: tuple[int, ...], fail: int, locks: bool, interruptible: bool) -> None:
    held = lock_python() if locks else 0
    error = (_signalled() if interruptible else 0) or call_address(function, words)
    if locks:
        unlock_python(held)
    if error:
        held = lock_python()
        if not _raised():
            code = _integer(error)
            _drop(_call_with(fail, code))
            _drop(code)
        unlock_python(held)
        _pass_on_the_exception()


def c_step(
    function: int,
    words: tuple[int, ...],
    kept: Any,
    fail: Callable[[int], NoReturn],
    locks: bool = False,
    interruptible: bool = False,
) -> Step:
    """A call of the C function at this address. `kept` owns what the `words` point to, and `fail` raises for a code.

    If it `locks`, no other thread runs Python meanwhile. If it is `interruptible`, it first looks for Ctrl-C.
    """
    return _call_c.bind(
        function, words, id(fail), locks or interruptible, interruptible, keeping=(kept, fail)
    )
