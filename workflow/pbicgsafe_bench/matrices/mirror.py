"""Fetching files from a mirror of the SuiteSparse Matrix Collection.

The collection's own site holds no files. It redirects each request for one to plain HTTP on a second host.
"""

import contextlib
import gzip
import hashlib
import os
import re
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from pbicgsafe.errors import UserError
from pbicgsafe_bench.jobs.task import progress

DEFAULT_MIRROR = "https://sparse.tamu.edu"
MIRROR, NO_NETWORK = "PBICGSAFE_WORKFLOW_MIRROR", "PBICGSAFE_WORKFLOW_NO_NETWORK"
"""The Snakefile passes the mirror, and why it is out of reach, in these two variables. As settings they
would have every matrix prepared again whenever the network came or went."""

PROBE_SECONDS = 6.0
CONNECT_SECONDS = 10.0
READ_SECONDS = 60.0
RETRY_PAUSES = (1.0, 4.0, 15.0)
LONGEST_PAUSE = 120.0
"""If a server's Retry-After asks for more seconds than these, the download is given up."""
PROBED = "MM/HB/sherman3.tar.gz"
"""The site redirects this as it does every archive, and unlike its front page. A mirror need not have it."""

_OFFLINE = "PBICGSAFE_OFFLINE is set"
# The collection may answer 403 to requests that follow each other quickly.
_PASSING_STATUSES = {403, 408, 425, 429, 500, 502, 503, 504}
# An archive is compressed already, and its checksum is of the bytes as stored.
_HEADERS = {"Accept-Encoding": "identity", "User-Agent": "pbicgsafe"}


class Unavailable(UserError):
    """A file that could not be fetched. The message gives the cause."""


class Fetched(NamedTuple):
    url: str
    source: str
    """For messages: the URL, and the host that it was redirected to, if that is another."""
    sha256: str


class _Failed(Exception):
    def __init__(self, cause: str, retry: bool, pause: float = 0.0) -> None:
        super().__init__(cause)
        self.retry, self.pause = retry, pause


class _Route:
    """A request and its redirects. It notes how far it has come, so that a message names the host that failed."""

    def __init__(self, mirror: str, path: str) -> None:
        root, mark, query = mirror.partition("?")
        self.url = f"{root.rstrip('/')}/{path}{mark}{query}"
        self.proxy: str | None = None
        self.second_host: str | None = None

    @contextlib.contextmanager
    def follow(self, method: str, timeout: Any) -> Iterator[Any]:
        """Gives the last response. Each address gets its own proxy, or none, by the environment."""
        import requests

        with requests.Session() as session:
            self.proxy = self.second_host = None
            request: Any = session.prepare_request(requests.Request(method, self.url, _HEADERS))
            first_host = _host(request.url)
            for _ in range(session.max_redirects + 1):
                settings = session.merge_environment_settings(request.url, {}, True, None, None)
                self.proxy = requests.utils.select_proxy(request.url, settings["proxies"])
                self.second_host = host if (host := _host(request.url)) != first_host else None
                with session.send(request, timeout=timeout, allow_redirects=False, **settings) as response:
                    if (request := response.next) is None:
                        yield response
                        return
                request.headers.pop("Proxy-Authorization", None)  # it is added for a proxy that is used
            raise requests.TooManyRedirects

    def named(self) -> str:
        return _public(self.url) + (f" (redirected to {self.second_host})" if self.second_host else "")

    def explained(self, cause: object) -> str:
        """The cause, with the proxy that was used, and with the likely remedy if the second host failed."""
        words = f"{cause}{f' (through the proxy {_public(self.proxy)})' if self.proxy else ''}"
        if not self.second_host or re.match("HTTP (?!403|407|50[234])", words):
            return words
        remedy = "Both hosts must be within reach; behind a proxy, set both https_proxy and http_proxy"
        return f"{words}. {remedy}"


def offline() -> bool:
    """Whether PBICGSAFE_OFFLINE forbids the network."""
    return os.environ.get("PBICGSAFE_OFFLINE", "").strip().lower() not in ("", "0", "false", "no", "off")


def unreachable(mirror: str, path: str = PROBED) -> str | None:
    """Why the host that has the mirror's files gives no HTTP answer, or None if it gives any.

    Returns within `PROBE_SECONDS`.
    """
    if offline():
        return _OFFLINE
    route = _Route(mirror, path)
    causes: list[str | None] = []

    def probe() -> None:
        try:
            with route.follow("HEAD", PROBE_SECONDS) as response:
                causes.append(_status(response) if response.status_code == 407 else None)  # a proxy's answer
        except Exception as error:
            causes.append(_cause(error))

    # No socket timeout covers a name look-up, so the probe runs in a thread that can be left behind.
    thread = threading.Thread(target=probe, daemon=True)
    thread.start()
    thread.join(PROBE_SECONDS)
    if not (cause := causes[0] if causes else "no answer in time"):
        return None
    where = f"{route.second_host}, to which {_public(mirror)} redirects" if route.second_host else None
    return f"cannot reach {where or _public(mirror)}: {route.explained(cause)}"


def fetch(mirror: str, path: str, target: Path) -> Fetched:
    """Writes a file of the mirror to `target`."""
    if cause := unreachable(mirror, path):
        raise Unavailable(f"cannot download {path}: {cause}")
    route, pauses = _Route(mirror, path), iter(RETRY_PAUSES)
    while True:
        try:
            sha256 = _attempt(route, target)
            return Fetched(_public(route.url), route.named(), sha256)
        except _Failed as failure:
            pause = next(pauses, None) if failure.retry else None
            if pause is None:
                raise Unavailable(f"cannot download {route.named()}: {route.explained(failure)}") from None
            time.sleep(max(pause, failure.pause))


def _public(url: str) -> str:
    """The URL without a user name, password or query, for messages and records."""
    return re.sub(r"^(\w+://)?.*@", r"\1", url).partition("?")[0]


def _host(url: str) -> str:
    parts = urlsplit(url)
    return _public(f"{parts.scheme}://{parts.netloc}")


def _status(response: Any) -> str:
    return f"HTTP {response.status_code} {response.reason}".strip()


def _refusal(response: Any) -> _Failed:
    from urllib3.exceptions import InvalidHeader
    from urllib3.util import Retry

    try:
        pause = Retry().get_retry_after(response.raw) or 0.0
    except (InvalidHeader, ValueError, OverflowError):
        pause = 0.0
    if pause > LONGEST_PAUSE:
        return _Failed(f"{_status(response)}, and it asks for a wait of {pause / 60:.0f} min", retry=False)
    return _Failed(_status(response), response.status_code in _PASSING_STATUSES, pause)


def _attempt(route: _Route, target: Path) -> str:
    import requests
    from urllib3.exceptions import HTTPError

    try:
        with route.follow("GET", (CONNECT_SECONDS, READ_SECONDS)) as response:
            if response.status_code != 200:
                raise _refusal(response)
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
    errors = [each for each in chain if isinstance(each, OSError)]
    reasons = [each.strerror for each in errors if isinstance(each.strerror, str)]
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
    return cause
