"""Checks a large file on disk on several cores, so that a clean one can go to SciPy untouched."""

import io
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import IO

from pbicgsafe.memory import address_limit

from .grammar import count_plain_lines

# Larger than elsewhere, so that the threads seldom wait for the interpreter lock.
PART_BYTES = 1 << 22
MAX_THREADS = 8


def clean_body(stream: IO[bytes], start: int, entries: int, indices: int, values: int) -> int | None:
    """The offset after line `start`, if exactly `entries` plain lines follow it.

    None says nothing: the file may as well be small or compressed, when a second pass does not pay.
    """
    if not isinstance(stream, io.BufferedReader) or not isinstance(stream.raw, io.FileIO):
        return None
    size = stream.seek(0, os.SEEK_END)
    if size < 2 * PART_BYTES or address_limit():  # Each thread reserves tens of megabytes.
        return None
    stream.seek(0)
    for _ in range(start):
        line = stream.readline(PART_BYTES)
        if b"\r" in line or not line.endswith(b"\n"):
            return None
    cuts = [stream.tell()]
    while cuts[-1] < size:
        stream.seek(cuts[-1] + PART_BYTES)
        stream.readline(PART_BYTES)
        cuts.append(min(stream.tell(), size))

    reading = threading.Lock()

    def count(begin: int, end: int) -> tuple[int, int] | None:
        with reading:
            stream.seek(begin)
            part = stream.read(end - begin)
        return count_plain_lines(part, indices, values) if part.endswith(b"\n") else None

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS))
    try:
        for counts in pool.map(count, cuts, cuts[1:]):
            if counts is None:
                return None
            entries -= counts[0]
    finally:
        pool.shutdown(cancel_futures=True)
    return cuts[0] if entries == 0 else None
