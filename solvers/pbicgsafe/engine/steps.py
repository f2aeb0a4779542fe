"""Steps: calls of compiled functions with their arguments bound, which Python makes and compiled code runs."""

import copy
import ctypes
import functools
import struct
from array import array
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from pbicgsafe.engine.calling import (
    FLOPS,
    FUNCTION,
    LENGTH,
    PRODUCTS,
    PROGRAM,
    REDUCTIONS,
    SLOT_WORDS,
    Pipeline,
    SlotType,
    run,
)
from pbicgsafe.engine.compiler import Array, Cached, Compiled, address_of
from pbicgsafe.engine.header import MOST_SCALARS, Header
from pbicgsafe.engine.state import State

_UNCOUNTED, _REAL = Header(), np.dtype(float)
_SCALARS = [
    [struct.Struct(each * count).pack_into for count in range(MOST_SCALARS + 1)] for each in ("d", "d8x")
]
"""For writing so many real numbers as real or as complex scalars."""


@Compiled
def _execute(slot: int) -> None:
    run(slot)


@functools.cache
def _executor() -> Callable[[int], None]:
    return _execute.entry_point((0,))


class Step:
    """Calls to be made in turn. `one + other` is both. It keeps alive all that its words point to."""

    __slots__ = "_slot", "kept", "words"

    def __init__(self, words: list[int], kept: Any) -> None:
        self.words, self.kept = words, kept
        self._slot: Slot | None = None

    def __add__(self, other: "Step") -> "Step":
        return Step(self.words + other.words, (self.kept, other.kept))

    def __call__(self) -> None:
        """From Python. Its scalars are those that were last given to a slot."""
        self._slot = self._slot or Slot(Step(self.words, self.kept))
        self._slot()


NOTHING = Step([], None)


class Slot:
    """A step as compiled code takes it. It can be filled with another while a method holds it.

    There it is called with the step's scalars, and returns the `results` as the step has left them. A slot
    without results returns the header's `returned`. Python calls it likewise, but with real scalars only.
    """

    __slots__ = "_header", "_program", "_results", "_step", "_words", "address", "count"

    def __init__(
        self,
        step: Step = NOTHING,
        header: Header = _UNCOUNTED,
        results: Array | None = None,
        reductions: int = 0,
        flops: int = 0,
    ) -> None:
        self._header, self._results, self.count = header, results, 0 if results is None else len(results)
        places = ctypes.addressof(header), 0 if results is None else address_of(results)
        self._step, self._words = step, array("Q", [0, 0, reductions, flops, *places, *step.words, 0])
        self.address = self._words.buffer_info()[0]
        self._words[PROGRAM] = self.address + 8 * SLOT_WORDS  # its first program lies behind it

    def fill(self, step: Step, products: int = 0, reductions: int = 0, flops: int = 0) -> None:
        """The counts are added to the header's at each call."""
        self._step, self._program, words = step, array("Q", [*step.words, 0]), self._words
        words[PRODUCTS], words[REDUCTIONS], words[FLOPS] = products, reductions, flops
        words[PROGRAM] = self._program.buffer_info()[0]

    def __call__(self, *scalars: float) -> Any:
        header = self._header
        if len(scalars) > MOST_SCALARS:
            raise TypeError(f"A slot takes at most {MOST_SCALARS} scalars")
        if scalars:
            _SCALARS[header.is_complex][len(scalars)](header, 0, *scalars)
        _executor()(self.address)
        return self._results.tolist() if self.count else header.returned  # type: ignore[union-attr]

    def __index__(self) -> int:
        """So that it can be assigned to a field of a `State`. That does not keep it alive."""
        return self.address

    @staticmethod
    def compiled_type(scalar: Any, results: int = 0) -> Any:
        return SlotType(scalar, results)


def _flatten(arguments: tuple[Any, ...], words: list[int], kinds: list[Any]) -> None:
    """Add each argument's words, and what tells its type."""
    for each in arguments:
        kind = type(each)
        if kind is int or kind is bool:
            words += (each,)
            kinds += (kind,)
        elif kind is np.ndarray:
            if not each.flags.c_contiguous:
                raise TypeError("A step takes only contiguous arrays")
            words += (id(each),)
            kinds += each.dtype.char, each.ndim
        elif kind is Slot:
            words += (each.address,)
            kinds += kind, each.count
        elif kind is tuple:
            kinds += kind, len(each)
            _flatten(each, words, kinds)
        else:
            words += () if each is None else (ctypes.addressof(each),)
            kinds += (kind,)


def _compiled_type(argument: Any, scalar: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return types.Array(numba.from_dtype(argument.dtype), argument.ndim, "C")
    if isinstance(argument, tuple):
        return types.BaseTuple.from_types([_compiled_type(each, scalar) for each in argument])
    if isinstance(argument, Slot):
        return argument.compiled_type(scalar, argument.count)
    if isinstance(argument, State):
        return argument.compiled_type(scalar)
    return {int: types.int64, bool: types.boolean, type(None): types.none}[type(argument)]


class Routine(Cached):
    """A compiled function that steps call. It may raise.

    It returns nothing, or an int if it is annotated so. That goes into `returned`, in the header that it is bound with.

    Its first arguments are bound: ints from 0 up, bools, arrays, slots, states, None, or tuples of those. The rest are
    scalars of the vectors' type, and are given with each call.
    """

    def __init__(self, function: Callable[..., int | None]) -> None:
        super().__init__(function)
        self.names = function.__code__.co_varnames[: function.__code__.co_argcount]
        self.compiled: list[Any] = []
        self._addresses: dict[tuple[Any, ...], int] = {}

    def bind(
        self, *arguments: Any, header: Header = _UNCOUNTED, dtype: np.dtype = _REAL, keeping: Any = None
    ) -> Step:
        """`keeping` owns what any of the ints point to."""
        words, kinds = [0, 0, ctypes.addressof(header)], [dtype.char]  # the scalars come first in a header
        _flatten(arguments, words, kinds)
        key = tuple(kinds)
        if key not in self._addresses:
            compiled, self._addresses[key] = self._compile(arguments, dtype)
            self.compiled.append(compiled)
        words[FUNCTION], words[LENGTH] = self._addresses[key], len(words)
        return Step(words, (arguments, header, keeping))

    def _compile(self, arguments: tuple[Any, ...], dtype: np.dtype) -> tuple[Any, int]:
        scalar = numba.from_dtype(dtype)
        signature = [_compiled_type(each, scalar) for each in arguments]
        signature += [scalar] * (len(self.names) - len(arguments))
        return self.as_c_function(tuple(signature), Pipeline)


class Kernel(Routine):
    """One pass over entries lo to hi of the work vectors: `function(A, V, lo, hi, sums, *rows, *scalars)`.

    V has a vector in each row. A is the matrix if the pass computes a product on its way, else None.
    The pass leaves its share of `sums` inner products at the start of the array of that name.
    `flops` is its arithmetic on each entry, apart from the product's.
    """

    def __init__(self, function: Callable[..., None], sums: int, flops: int) -> None:
        super().__init__(function)
        self.sums, self.flops = sums, flops

    def counting(self, sums: int, flops: int) -> "Kernel":
        """The same compiled code, for a kernel whose counts depend on its arguments."""
        other = copy.copy(self)
        other.sums, other.flops = sums, flops
        return other


def kernel(sums: int = 0, flops: int = 0) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, sums, flops)
