"""The cache of compiled code, which many processes share, perhaps over NFS and under a quota.

Numba's own keeps an index beside the code. It writes the index first, so a failed write leaves it naming old
code, and it looks at a function's own file only, though kernels inline code and constants from others.
Here each entry is one file, whose name says what it was compiled from, and which appears whole or not at all.
So a reader needs no lock.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

if sys.platform != "win32":
    import fcntl
    import resource

LOCK = "compiling.lock"
_ENDING = ".kernel"
_DIGEST_BYTES = 8


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()


def _stamp() -> str:
    """It changes with any source file of the package, since any may hold something that is compiled in."""
    parts: list[Any] = []
    for folder, folders, names in os.walk(Path(__file__).parents[1]):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for path in (Path(folder, name) for name in sorted(names) if name.endswith(".py")):
            with contextlib.suppress(OSError):  # an editor's lock is a link to nowhere
                parts.append((path.name, path.stat().st_mtime_ns, _digest(path.read_bytes())))
    return _digest(repr(parts).encode()).hex()


_STAMP = _stamp()
_COMPILER = _digest(
    repr((sys.version, numba.__version__, llvmlite.__version__, bool(numba.config.BOUNDSCHECK))).encode()
).hex()


def _may_write(size: int) -> bool:
    """Passing `ulimit -f` kills a C program that embeds Python, where Python alone would raise."""
    if sys.platform == "win32":
        return True
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return limit == resource.RLIM_INFINITY or size <= limit


class _Files:
    """One function's entries. A file that is missing or damaged is a miss."""

    is_full = False
    """Whether this process has failed to save an entry. Then nobody gains by waiting for another's compiling."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name, self.current = folder, name, f"{name}.{_STAMP}."

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.current}{_COMPILER}.{_digest(repr(key).encode()).hex()}{_ENDING}"

    def read(self, key: Any) -> bytes | None:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        digest, data = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return data if _digest(data) == digest else None

    def has_any(self) -> bool:
        with contextlib.suppress(OSError):
            return any(self.folder.glob(f"{self.current}{_COMPILER}.*{_ENDING}"))
        return False

    def load(self, key: Any) -> Any:
        return pickle.loads(data) if (data := self.read(key)) else None

    def save(self, key: Any, entry: Any) -> None:
        for path in self.folder.glob(f"{self.name}.*{_ENDING}"):
            if not path.name.startswith(self.current):
                path.unlink(missing_ok=True)
        data, scratch = dumps(entry), self.folder / f".{uuid.uuid4().hex}"
        if not _may_write(_DIGEST_BYTES + len(data)):
            raise OSError("over the limit on a file's size")
        try:
            scratch.write_bytes(_digest(data) + data)
            scratch.replace(self._path(key))
        finally:
            scratch.unlink(missing_ok=True)


class Cache(FunctionCache):
    """Numba chooses the folder, and packs and unpacks the code. It raises `RuntimeError` if none is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self.files = self._cache_file = _Files(Path(self.cache_path), name)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _Files.is_full = True

    @contextlib.contextmanager
    def turn(self, signature: Any, codegen: Any) -> Iterator[None]:
        """On a miss, one process compiles while the others wait. That spares work, and nothing rests on it."""
        with contextlib.ExitStack() as stack:
            key = self._index_key(signature, codegen)
            if sys.platform != "win32" and not (self.files.is_full or self.files.read(key)):
                with contextlib.suppress(OSError):  # some cluster file systems have no locks
                    # NFS grants an exclusive lock only on a file that is open for writing.
                    lock = stack.enter_context((self.files.folder / LOCK).open("ab"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)  # a forked child may hold the file too
                if self.files.read(key):  # those who waited load it side by side
                    stack.close()
            yield
