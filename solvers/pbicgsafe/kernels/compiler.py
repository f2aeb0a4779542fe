"""Compiling with Numba on first use, into a cache that many processes can share."""

import contextlib
import ctypes
import os
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pbicgsafe.errors import CompilerOff

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

# `numba.typeof` would take most of a small solve's time, but serves if a release drops this private function.
_fingerprint = getattr(getattr(numba, "_dispatcher", None), "compute_fingerprint", numba.typeof)

if numba.config.DISABLE_JIT:
    raise CompilerOff("pbicgsafe's kernels run only when compiled. Unset NUMBA_DISABLE_JIT.")

Array = NDArray[Any]
Scalar = Any
"""A float, or a complex number in a complex system."""
KERNEL_ARGUMENTS = 5


@contextlib.contextmanager
def _locked(folder: str | None) -> Iterator[None]:
    """One process compiles while the others wait: Numba's cache index is not safe for two writers."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            if folder and fcntl:
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _newest_source() -> float:
    package = Path(__file__).parents[1]
    folders = ("kernels", "methods", "storage", "preconditioners")
    return max(
        (path.stat().st_mtime for name in folders for path in (package / name).rglob("*.py")), default=0
    )


_SOURCE_STAMP = _newest_source()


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
        name = f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}-*.nbi"
        with contextlib.suppress(OSError):
            indexes = Path(self._dispatcher.stats.cache_path or os.devnull).glob(name)
            return any(index.stat().st_mtime >= _SOURCE_STAMP for index in indexes)
        return False

    def _compile(self, examples: tuple[Any, ...]) -> Callable[..., Any]:
        signature = tuple(numba.typeof(example) for example in examples)
        if signature not in self._dispatcher.overloads:
            with _locked(self._dispatcher.stats.cache_path):
                self._dispatcher.compile(signature)
        return self._dispatcher.overloads[signature].entry_point

    @cached_property
    def _dispatcher(self) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(
            self.function
        )
        with contextlib.suppress(RuntimeError):  # nowhere to write a cache: compile in each process
            dispatcher.enable_caching()
            # Numba looks at a function's own file only, but kernels inline code from the others.
            with contextlib.suppress(AttributeError):
                index = dispatcher._cache._cache_file
                index._source_stamp = (index._source_stamp, _SOURCE_STAMP)
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return self.entry_point(*arguments)(*arguments)


class Kernel(Compiled):
    """One pass over entries lo to hi of the work vectors: `function(A, V, lo, hi, sums, *rows, *scalars)`.

    V has a vector in each row. A is the matrix if the pass computes a product on its way, else None.
    The pass leaves its share of `sums` inner products at the start of the array of that name.
    `rows` are fixed when it is bound, and `scalars` are given with each call.
    """

    def __init__(self, function: Callable[..., None], sums: int) -> None:
        super().__init__(function)
        self.sums = sums
        self.scalars = function.__code__.co_argcount - KERNEL_ARGUMENTS
        """Rows included."""


def kernel(sums: int = 0) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, sums)


def _aligned(make: Callable[..., Array], size: int, dtype: Any = np.float64) -> Array:
    """An array that starts on a cache line."""
    raw = make(size * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(size, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)
