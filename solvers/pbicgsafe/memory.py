"""How much memory there is; and running out of it, which few libraries report as a `MemoryError`."""

import contextlib
import functools
import os
import re
import sys
from pathlib import Path

_SIGNS = re.compile(
    r"cannot allocate memory|out of memory|not enough memory|bad_alloc|malloc fails|failed to map segment"
    r"|cannot map zero-fill|can't start new thread|resource temporarily unavailable|can't allocate",
    re.IGNORECASE,
)


def address_limit() -> int | None:
    """The bytes that `ulimit -v` allows."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


_GROUPS = Path("/sys/fs/cgroup")
_LOCAL_RANKS = "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"
"""Where MPICH's, Open MPI's and SLURM's launchers say how many ranks share a machine."""


@functools.cache
def total_memory() -> int:
    """The bytes of this machine, or of the container or the batch job that this process is in."""
    import psutil

    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for folder in (
                (own := Path(group.lstrip("/")), *own.parents) if controllers in ("", "memory") else ()
            ):
                with contextlib.suppress(OSError, ValueError):
                    name = "memory.limit_in_bytes" if controllers else "memory.max"
                    limits.append(int((_GROUPS / controllers / folder / name).read_text()))
    return min(limits)


def budget(given: float | None) -> float:
    """The bytes `given`, or else half of this rank's share of the memory. At most what `ulimit -v` has left."""
    if given is None:
        stated = (re.match(r"[1-9]\d*", os.environ.get(name, "")) for name in _LOCAL_RANKS)
        given = total_memory() / 2 / next((int(each[0]) for each in stated if each), 1)
    if not (limit := address_limit()):
        return given
    import psutil

    return min(given, max(0, limit - psutil.Process().memory_info().vms))


def in_words(size: float) -> str:
    unit, name = next(
        each for each in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1, "bytes")) if max(size, 1) >= each[0]
    )
    return f"{float(f'{size / unit:.3g}'):,g} {name}"


def lacks_memory(error: BaseException | None) -> bool:
    while error is not None:
        if not isinstance(error, ValueError) and (isinstance(error, MemoryError) or _says_so(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def _says_so(error: BaseException) -> bool:
    """An `OSError` is judged without its file name."""
    return bool(_SIGNS.search(getattr(error, "strerror", None) or str(error)))
