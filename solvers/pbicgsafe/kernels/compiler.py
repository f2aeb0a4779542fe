"""Compiling with Numba on first use, into a cache that many processes can share."""

import contextlib
import ctypes
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pbicgsafe.errors import CompilerOff
from pbicgsafe.kernels.cache import Cache

# `numba.typeof` would take most of a small solve's time, but serves if a release drops this private function.
_fingerprint = getattr(getattr(numba, "_dispatcher", None), "compute_fingerprint", numba.typeof)

if numba.config.DISABLE_JIT:
    raise CompilerOff("pbicgsafe's kernels run only when compiled. Unset NUMBA_DISABLE_JIT.")

Array = NDArray[Any]
Scalar = Any
"""A float, or a complex number in a complex system."""
KERNEL_ARGUMENTS = 5


class Compiled:
    """A function that is compiled, or loaded from the cache, when first called with some types.

    It cannot allocate: without Numba's reference counting it compiles sooner, and takes less time to call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._entry_points: dict[Any, Callable[..., Any]] = {}

    def entry_point(self, *examples: Any) -> Callable[..., Any]:
        """The machine code for arguments of these types. Calling it skips Numba's dispatch."""
        key = _fingerprint(examples)
        if not (found := self._entry_points.get(key)):
            found = self._entry_points[key] = self._compile(examples)
        return found

    def is_ready(self) -> bool:
        """Whether it has been compiled since the source last changed, by this process or another."""
        return bool(self._entry_points) or self._was_cached

    @cached_property
    def _was_cached(self) -> bool:
        return bool(self._cache and self._cache.files.has_any())

    def _compile(self, examples: tuple[Any, ...]) -> Callable[..., Any]:
        signature, dispatcher = tuple(numba.typeof(example) for example in examples), self._dispatcher
        if signature not in dispatcher.overloads:
            codegen = dispatcher.targetctx.codegen()
            with self._cache.turn(signature, codegen) if self._cache else contextlib.nullcontext():
                dispatcher.compile(signature)
        return dispatcher.overloads[signature].entry_point

    @cached_property
    def _cache(self) -> Cache | None:
        try:
            return Cache(self.function)
        except (RuntimeError, OSError):  # nowhere to write: compile in each process
            return None

    @cached_property
    def _dispatcher(self) -> Any:
        compiling = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
        dispatcher = compiling(self.function)
        if self._cache:
            dispatcher._cache = self._cache  # what `enable_caching` does with Numba's own
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return self.entry_point(*arguments)(*arguments)


class Kernel(Compiled):
    """One pass over entries lo to hi of the work vectors: `function(A, V, lo, hi, sums, *rows, *scalars)`.

    V has a vector in each row. A is the matrix if the pass computes a product on its way, else None.
    The pass leaves its share of `sums` inner products at the start of the array of that name.
    `rows` are fixed when it is bound, and `scalars` are given with each call.
    `flops` is its arithmetic on each entry, apart from the product's.
    """

    def __init__(self, function: Callable[..., None], sums: int, flops: int) -> None:
        super().__init__(function)
        self.sums, self.flops = sums, flops
        self.scalars = function.__code__.co_argcount - KERNEL_ARGUMENTS
        """Rows included."""


def kernel(sums: int = 0, flops: int = 0) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, sums, flops)


def _aligned(make: Callable[..., Array], size: int, dtype: Any = np.float64) -> Array:
    """An array that starts on a cache line."""
    raw = make(size * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(size, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)
