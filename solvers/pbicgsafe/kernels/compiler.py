"""Compiling with Numba on first use, into a cache that many processes can share."""

import contextlib
import os
from collections.abc import Callable, Iterator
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
    folders = ("kernels", "methods", "storage")
    return max(
        (path.stat().st_mtime for name in folders for path in (package / name).glob("*.py")), default=0
    )


_SOURCE_STAMP = _newest_source()


def _fingerprint(value: Any) -> Any:
    """What decides Numba's type for a value. Asking Numba would take most of a small solve's time."""
    if isinstance(value, tuple):
        return tuple(map(_fingerprint, value))
    return (value.dtype, value.ndim, value.flags.num) if isinstance(value, np.ndarray) else type(value)


class Compiled:
    """A function that is compiled, or loaded from the cache, when first called with some types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._dispatcher: Any = None
        self._folder: str | None = None
        self._entry_points: dict[Any, Callable[..., Any]] = {}

    def entry_point(self, *examples: Any) -> Callable[..., Any]:
        """The machine code for arguments of these types. Calling it skips Numba's dispatch."""
        key = _fingerprint(examples)
        if key not in self._entry_points:
            self._entry_points[key] = self._compile(examples)
        return self._entry_points[key]

    def _compile(self, examples: tuple[Any, ...]) -> Callable[..., Any]:
        if self._dispatcher is None:
            self._dispatcher = self._make_dispatcher()
        signature = tuple(numba.typeof(example) for example in examples)
        if signature not in self._dispatcher.overloads:
            with _locked(self._folder):
                self._dispatcher.compile(signature)
        return self._dispatcher.overloads[signature].entry_point

    def _make_dispatcher(self) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy")(self.function)
        with contextlib.suppress(RuntimeError):  # nowhere to write a cache: compile in each process
            dispatcher.enable_caching()
            self._folder = dispatcher.stats.cache_path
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


def aligned_zeros(size: int, dtype: Any = np.float64) -> Array:
    """Zeros that start on a cache line."""
    itemsize = np.dtype(dtype).itemsize
    raw = np.zeros(size * itemsize + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size * itemsize].view(dtype)
