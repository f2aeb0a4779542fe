"""Running out of memory, which few libraries report as a `MemoryError`."""

import re
import sys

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


def lacks_memory(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, MemoryError) or (not isinstance(error, ValueError) and _says_so(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def _says_so(error: BaseException) -> bool:
    """An `OSError` is judged without its file name."""
    return bool(_SIGNS.search(getattr(error, "strerror", None) or str(error)))
