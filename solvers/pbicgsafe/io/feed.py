"""Hands blocks of text to SciPy's Matrix Market reader, and keeps its threads out of trouble."""

import io
import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

from pbicgsafe.memory import address_limit


def safe_threads() -> AbstractContextManager:
    """One thread under a limit on memory: SciPy's Matrix Market code hangs if it cannot start the others."""
    if not address_limit():
        return nullcontext()
    from scipy.io import mminfo
    from threadpoolctl import threadpool_limits

    mminfo(
        io.BytesIO(b"%%MatrixMarket matrix array real general\n0 0\n")
    )  # loads the code that is to be limited
    return threadpool_limits(1, user_api="scipy")


class Feed:
    """A stream of blocks for SciPy. It keeps an error back, rather than raise it through C++ threads."""

    def __init__(self, header: bytes, blocks: Iterator[bytes]) -> None:
        self._blocks = itertools.chain([header], blocks)
        self._error: BaseException | None = None

    def read(self, size: int = -1) -> bytes:
        # SciPy asks for 1 kB at a time, but takes what it is given.
        try:
            return next(self._blocks, b"")
        except BaseException as error:
            self._error = error
            return b""

    def finish(self) -> None:
        """Checks what SciPy left unread, and raises the error that was kept back."""
        while self.read():
            pass
        if self._error:
            raise self._error
