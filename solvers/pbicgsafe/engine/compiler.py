"""Compiling with Numba on first use, into a cache that many processes can share."""

import contextlib
import ctypes
import gc
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pbicgsafe.engine.cache import Cache
from pbicgsafe.engine.numba_internals import HelperPipeline, compiler_of, entry_of, fingerprint, unsupported
from pbicgsafe.engine.numba_internals import load_compiler as load_compiler
from pbicgsafe.errors import CompilerOff

if numba.config.DISABLE_JIT:
    raise CompilerOff("pbicgsafe's kernels run only when compiled. Unset NUMBA_DISABLE_JIT.")

_Start: Any = ctypes.c_char * 0
Array = NDArray[Any]
Scalar = Any
"""A float, or a complex number in a complex system."""
HELPER = {"error_model": "numpy", "pipeline_class": HelperPipeline}
"""Numba's options for a function that only compiled code calls."""
helper, inlined = register_jitable(**HELPER), register_jitable(**HELPER, forceinline=True)
"""Both mark a plain function that compiled code may call too. The second is for the inner loop of a kernel."""


class Cached:
    """A function that is compiled, or loaded from the cache, when it is first needed for some types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @cached_property
    def cache(self) -> Cache | None:
        return Cache.of(self.function)

    @contextlib.contextmanager
    def _compiling(self, signature: Any) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if gc.isenabled():  # collecting among Numba's many objects would take a twentieth of the time
                stack.callback(gc.enable)
                gc.disable()
            try:
                if self.cache:
                    stack.enter_context(self.cache.turn(signature))
                yield
            except (AttributeError, TypeError) as error:  # a private name is gone, or takes other arguments
                raise unsupported(error) from error

    def as_c_function(self, arguments: tuple[Any, ...], pipeline: type) -> tuple[Any, int]:
        """What `numba.cfunc` makes, and the address of the entry that the pipeline adds."""
        returned = numba.int64 if self.function.__annotations__.get("return") is int else numba.void
        with self._compiling(signature := returned(*arguments)):
            compiled = compiler_of(self.function, self.cache, signature, pipeline)
            compiled.compile()
            return compiled, entry_of(compiled)


class Compiled(Cached):
    """One that Python calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._entry_points: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return (self._entry_points.get(fingerprint(arguments)) or self.entry_point(arguments))(*arguments)

    def entry_point(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """For arguments of these types, which it does not check."""
        if (key := fingerprint(arguments)) not in self._entry_points:
            with self._compiling(signature := tuple(map(numba.typeof, arguments))):
                self._entry_points[key] = self._dispatcher.compile(signature)
        return self._entry_points[key]

    def is_ready(self) -> bool:
        """Whether it has been compiled since the source last changed, by this process or another."""
        return bool(self._entry_points) or self._was_cached

    @cached_property
    def _was_cached(self) -> bool:
        return bool(self.cache and self.cache.has_any())

    @cached_property
    def _dispatcher(self) -> Any:
        return compiler_of(self.function, self.cache)


def address_of(array: Array) -> int:
    """Of a writable, contiguous array's data. NumPy's `ctypes.data` takes three times as long, and checks neither."""
    return ctypes.addressof(_Start.from_buffer(array))


def _aligned(make: Callable[..., Array], size: int, dtype: Any = np.float64) -> Array:
    """An array that starts on a cache line."""
    raw = make(size * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(size, dtype, raw, -address_of(raw) % 64)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)
