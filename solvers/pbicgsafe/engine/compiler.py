"""Compiling with Numba on first use, into a cache that many processes can share."""

import contextlib
import ctypes
import gc
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from numba.extending import register_jitable
from numpy.typing import NDArray

from pbicgsafe.engine.cache import Cache
from pbicgsafe.errors import CompilerOff

# `numba.typeof` would take most of a small solve's time, but serves if a release drops this private function.
_fingerprint = getattr(getattr(numba, "_dispatcher", None), "compute_fingerprint", numba.typeof)

if numba.config.DISABLE_JIT:
    raise CompilerOff("pbicgsafe's kernels run only when compiled. Unset NUMBA_DISABLE_JIT.")

_Start: Any = ctypes.c_char * 0
Array = NDArray[Any]
Scalar = Any
"""A float, or a complex number in a complex system."""
_OPTIONS = {"error_model": "numpy", "_nrt": False}
"""Compiled code cannot allocate: without Numba's reference counting it compiles sooner, and takes less time to call."""
helper = register_jitable(error_model="numpy")
"""Marks a plain function that compiled code may call too."""


def load_compiler() -> None:
    """Import what compiling needs, which is otherwise left until a kernel is not found in the cache."""
    cpu_target.target_context.refresh()


class Cached:
    """A function that is compiled, or loaded from the cache, when it is first needed for some types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @cached_property
    def cache(self) -> Cache | None:
        return Cache.of(self.function)

    @contextlib.contextmanager
    def _through_the_cache(self, compiler: Any, signature: Any) -> Iterator[None]:
        """The context to compile in. It does what `enable_caching` does with Numba's own cache."""
        with contextlib.ExitStack() as stack:
            if self.cache:
                compiler._cache = self.cache
                stack.enter_context(self.cache.turn(signature, cpu_target.target_context.codegen()))
            if gc.isenabled():  # collecting among Numba's many objects would take a twentieth of the time
                stack.callback(gc.enable)
                gc.disable()
            yield

    def as_c_function(self, arguments: tuple[Any, ...], pipeline: type) -> Any:
        """What `numba.cfunc` makes."""
        returned = numba.int64 if self.function.__annotations__.get("return") is int else numba.void
        compiled = CFunc(self.function, (arguments, returned), {}, _OPTIONS, pipeline)
        with self._through_the_cache(compiled, returned(*arguments)):
            compiled.compile()
        return compiled


class Compiled(Cached):
    """One that Python calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._entry_points: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        key = _fingerprint(arguments)
        if key not in self._entry_points:
            self._entry_points[key] = self._compile(tuple(map(numba.typeof, arguments)))
        return self._entry_points[key](*arguments)

    def is_ready(self) -> bool:
        """Whether it has been compiled since the source last changed, by this process or another."""
        return bool(self._entry_points) or self._was_cached

    @cached_property
    def _was_cached(self) -> bool:
        return bool(self.cache and self.cache.has_any())

    def _compile(self, signature: tuple[Any, ...]) -> Callable[..., Any]:
        with self._through_the_cache(self._dispatcher, signature):
            return self._dispatcher.compile(signature)

    @cached_property
    def _dispatcher(self) -> Any:
        return numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(self.function)


def address_of(array: Array) -> int:
    """Of a writable, contiguous array's data. NumPy's `ctypes.data` takes three times as long, and checks neither."""
    return ctypes.addressof(_Start.from_buffer(array))


def _aligned(make: Callable[..., Array], size: int, dtype: Any = np.float64) -> Array:
    """An array that starts on a cache line."""
    raw = make(size * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(size, dtype, raw, -address_of(raw) % 64)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)
