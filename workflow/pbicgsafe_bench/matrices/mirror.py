"""Fetching files from a mirror of the SuiteSparse Matrix Collection."""

import gzip
import hashlib
import os
import re
import threading
import time
import zlib
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe_bench.jobs.task import progress

DEFAULT_MIRROR = "https://sparse.tamu.edu"
MIRROR, NO_NETWORK = "PBICGSAFE_WORKFLOW_MIRROR", "PBICGSAFE_WORKFLOW_NO_NETWORK"
"""The Snakefile passes the mirror, and why it is out of reach, in these two variables. As settings they
would have every matrix prepared again whenever the network came or went."""

PROBE_SECONDS = 6.0
CONNECT_SECONDS = 10.0
READ_SECONDS = 60.0
RETRY_PAUSES = (0.5, 2.0, 5.0)

_OFFLINE = "PBICGSAFE_OFFLINE is set"
_PASSING_STATUSES = {408, 425, 429, 500, 502, 503, 504}
# An archive is compressed already, and its checksum is of the bytes as stored.
_HEADERS = {"Accept-Encoding": "identity", "User-Agent": "pbicgsafe"}


class Unavailable(UserError):
    """A file that could not be fetched. The message gives the cause."""


class _Failed(Exception):
    def __init__(self, cause: str, retry: bool) -> None:
        super().__init__(cause)
        self.retry = retry


def offline() -> bool:
    """Whether PBICGSAFE_OFFLINE forbids the network."""
    return os.environ.get("PBICGSAFE_OFFLINE", "").strip().lower() not in ("", "0", "false", "no", "off")


def unreachable(mirror: str) -> str | None:
    """Why `mirror` gives no HTTP answer, or None if it gives any. Returns within `PROBE_SECONDS`."""
    if offline():
        return _OFFLINE
    causes: list[str | None] = []

    def probe() -> None:
        import requests

        try:
            requests.head(mirror, headers=_HEADERS, timeout=PROBE_SECONDS, allow_redirects=False).close()
            causes.append(None)
        except Exception as error:
            causes.append(_cause(error))

    # No socket timeout covers a name look-up, so the probe runs in a thread that can be left behind.
    thread = threading.Thread(target=probe, daemon=True)
    thread.start()
    thread.join(PROBE_SECONDS)
    cause = causes[0] if causes else "no answer in time"
    return cause and f"cannot reach {_public(mirror)}: {cause}"


def fetch(mirror: str, path: str, target: Path) -> tuple[str, str]:
    """Writes a file of the mirror to `target`, and returns its public URL and its SHA-256."""
    root, mark, query = mirror.partition("?")
    url = f"{root.rstrip('/')}/{path}{mark}{query}"
    if cause := unreachable(mirror):
        raise Unavailable(f"cannot download {path}: {cause}")
    pauses = iter(RETRY_PAUSES)
    while True:
        try:
            return _public(url), _attempt(url, target)
        except _Failed as failure:
            pause = next(pauses, None) if failure.retry else None
            if pause is None:
                raise Unavailable(f"cannot download {_public(url)}: {failure}") from None
            time.sleep(pause)


def _public(url: str) -> str:
    """The URL without a user name, password or query, for messages and records."""
    return re.sub(r"^(\w+://)?.*@", r"\1", url).partition("?")[0]


def _attempt(url: str, target: Path) -> str:
    import requests
    from urllib3.exceptions import HTTPError

    try:
        with requests.get(
            url, headers=_HEADERS, stream=True, timeout=(CONNECT_SECONDS, READ_SECONDS)
        ) as response:
            if (status := response.status_code) != 200:
                raise _Failed(f"HTTP {status} {response.reason}".strip(), retry=status in _PASSING_STATUSES)
            return _save(response, target)
    except (requests.RequestException, HTTPError, ValueError) as error:
        lasting = isinstance(error, ValueError | requests.TooManyRedirects | requests.exceptions.SSLError)
        raise _Failed(_cause(error), retry=not lasting) from None


def _save(response: Any, target: Path) -> str:
    digest = hashlib.sha256()
    length = response.headers.get("Content-Length", "")
    total = int(length) if length.isdecimal() else None
    # Some servers label a .gz file as gzip-encoded. Decoding it would change the file.
    pieces = response.raw.stream(1 << 18, decode_content=target.suffix != ".gz")
    with target.open("wb") as file:
        for piece in pieces:
            file.write(piece)
            digest.update(piece)
            progress(f"downloaded {file.tell() / 1e6:.0f}{f' of {total / 1e6:.0f}' if total else ''} MB")
        file.flush()
        os.fsync(file.fileno())
    if total is None and target.suffix == ".gz" and _ends_early(target):
        raise _Failed("the connection was cut, and the file is truncated", retry=True)
    return digest.hexdigest()


def _ends_early(path: Path) -> bool:
    """Without a Content-Length, only the archive itself shows that it was cut."""
    try:
        with gzip.open(path) as file:
            file.seek(0, os.SEEK_END)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        return isinstance(error, EOFError)
    return False


def _cause(error: BaseException) -> str:
    """A few words. The text of the exception itself may hold a URL with its password."""
    chain = [error]
    while (inner := chain[-1].__cause__ or chain[-1].__context__) and inner not in chain:
        chain.append(inner)
    names = {kind.__name__ for each in chain for kind in type(each).__mro__}
    reasons = [
        each.strerror for each in chain if isinstance(each, OSError) and isinstance(each.strerror, str)
    ]
    if names & {"Timeout", "ReadTimeoutError"} or any(isinstance(each, TimeoutError) for each in chain):
        cause = "no answer in time"
    elif "TooManyRedirects" in names:
        cause = "too many redirects"
    elif names & {"IncompleteRead", "RemoteDisconnected", "ConnectionResetError", "InvalidChunkLength"}:
        cause = "the connection was cut"
    elif reasons:
        cause = reasons[-1]
    elif isinstance(error, ValueError):
        cause = "not a valid http:// or https:// address"
    else:
        tunnel = re.search(r"Tunnel connection failed: \d+[\w ]*", str(chain[-1]))
        cause = tunnel[0] if tunnel else type(error).__name__
    return f"{cause} (through the proxy)" if "ProxyError" in names else cause
