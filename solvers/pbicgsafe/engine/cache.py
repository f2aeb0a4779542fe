"""The cache of compiled code, which many processes share, perhaps over NFS and under a quota.

Numba's own keeps an index beside the code. It writes the index first, so a failed write leaves it naming old
code, and it looks at a function's own file only, though kernels inline code and constants from others.
Here the folder's name is a checksum of all the package's sources, and depends on neither their path nor their
times. So copies of the package can share it. Each entry is one file, whose name says what else it was
compiled from, and which appears whole or not at all. So a reader needs no lock.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import config

from pbicgsafe.engine.numba_internals import load_compiler, processor, restored, serialised

if sys.platform != "win32":
    import fcntl
    import resource

_NAME = __name__.partition(".")[0]
_PACKAGE = resources.files(_NAME)
_ORIGIN = "origin"
"""In a folder of entries, the file that holds the path of the package that began it."""
_DIGEST_BYTES = 8


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()


def _hex(*parts: Any) -> str:
    return _digest(repr(parts).encode()).hex()


def _sources(folder: Any, prefix: str = "") -> dict[str, tuple[bytes, int]]:
    """The checksum and the time of every module, since any may hold something that is compiled in.

    The folder may lie in a zip file.
    """
    found = {}
    for path in folder.iterdir() if folder.is_dir() and folder.name != "__pycache__" else ():
        with contextlib.suppress(OSError):  # an editor's lock is a link to nowhere
            if path.name.endswith((".py", ".pyc")):
                time = path.stat().st_mtime_ns if isinstance(path, Path) else 0
                found[prefix + path.name] = _digest(path.read_bytes()), time
            else:
                found |= _sources(path, f"{prefix}{path.name}/")
    return found


def _stamp(sources: dict[str, tuple[bytes, int]]) -> str:
    return _hex(sorted((name, checksum) for name, (checksum, _) in sources.items()))


_SOURCES = _sources(_PACKAGE)
_COMPILER = _hex(
    (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
    (bool(config.BOUNDSCHECK), repr(config.OPT)),
)


@functools.cache
def folders() -> tuple[Path, ...]:
    """Where entries are looked for. The search ends at the first folder that can be written, which gets new ones."""
    roots = (
        config.CACHE_DIR,
        Path(__file__).parents[1] / "__pycache__",
        Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba"),  # noqa: PTH111
    )
    found = []
    for root in filter(
        None, roots if _SOURCES else ()
    ):  # a frozen program has nothing to tell its versions by
        folder = Path(root, f"{_NAME}-{_stamp(_SOURCES)}").absolute()
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            found.append(folder)
            if os.access(folder, os.W_OK):
                break
    return tuple(found)


def _begin(folder: Path) -> None:
    """Delete the folders of this package's earlier sources, and those of packages that are gone."""
    for other in set(folder.parent.glob(f"{_NAME}-{'?' * 2 * _DIGEST_BYTES}")) - {folder}:
        with contextlib.suppress(OSError):
            origin = os.fsdecode((other / _ORIGIN).read_bytes())
            if origin == str(_PACKAGE) or not Path(origin).exists():
                shutil.rmtree(other)
    folder.mkdir(exist_ok=True)
    _write(folder / _ORIGIN, os.fsencode(str(_PACKAGE)))


def _write(path: Path, content: bytes) -> None:
    # Passing `ulimit -f` kills a C program that embeds Python, where Python alone would raise.
    if sys.platform != "win32":
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit != resource.RLIM_INFINITY and len(content) > limit:
            raise OSError("over the limit on a file's size")
    scratch = path.with_name(f".{uuid.uuid4().hex}")
    try:
        scratch.write_bytes(content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _read(name: str) -> bytes | None:
    """A file that is missing or damaged is a miss."""
    for folder in folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if _digest(content[_DIGEST_BYTES:]) == content[:_DIGEST_BYTES]:
                return content[_DIGEST_BYTES:]
    return None


class Cache:
    """One function's entries, with the methods that Numba asks of a cache. Numba packs and unpacks the code."""

    cannot_save = False
    """Whether this process has failed to save an entry. Then nobody gains by waiting for another's compiling."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.cache_path = folders()[-1]
        self._prefix = f"{function.__module__.partition('.')[2]}.{function.__name__}.{_COMPILER}."
        self._code = function.__code__.co_code

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Cache | None":
        """None if there is nowhere to keep it, or if the sources' checksum does not tell what the function is."""
        is_ours = function.__module__.startswith(f"{_NAME}.") and not function.__closure__
        return cls(function) if is_ours and folders() else None

    def _name(self, signature: Any) -> str:
        return f"{self._prefix}{_hex(signature, processor(), self._code)}.kernel"

    def has_any(self) -> bool:
        with contextlib.suppress(OSError):
            return any(any(folder.glob(f"{self._prefix}*.kernel")) for folder in folders())
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        if data := _read(self._name(signature)):
            return restored(data)
        load_compiler()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not (data := serialised(compiled)):
            return
        try:
            if _sources(_PACKAGE) != _SOURCES:  # a module that was imported late may be the new one
                raise OSError("the sources have changed since their checksum was taken")
            if not (self.cache_path / _ORIGIN).exists():
                _begin(self.cache_path)
            _write(self.cache_path / self._name(signature), _digest(data) + data)
        except OSError:
            Cache.cannot_save = True

    @contextlib.contextmanager
    def turn(self, signature: Any) -> Iterator[None]:
        """On a miss, one process compiles the entry while others wait. That spares work, and nothing rests on it."""
        with contextlib.ExitStack() as stack:
            name = self._name(signature)
            if sys.platform != "win32" and not (self.cannot_save or _read(name)):
                with contextlib.suppress(OSError):  # some cluster file systems have no locks
                    # NFS grants an exclusive lock only on a file that is open for writing.
                    lock = stack.enter_context((path := self.cache_path / f"{name}.lock").open("ab"))
                    stack.callback(_remove, path)
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)  # a forked child may hold the file too
                if _read(name):  # those who waited load it side by side
                    stack.close()
            yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
