"""Downloads from a mirror of the SuiteSparse Matrix Collection, checked before they get their name."""

import gzip
import hashlib
import json
import os
import re
import tempfile
import threading
import time
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbicgsafe.errors import UserError

if TYPE_CHECKING:
    from .collection import Entry

DEFAULT_MIRROR = "https://sparse.tamu.edu"
RECORD_VERSION = 1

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


def downloaded(group: str, name: str, folder: Path) -> Path | None:
    """The archive of an earlier, finished download, if its recorded checksum still matches."""
    archive = _archive(group, name, folder)
    try:
        record = json.loads(_record(archive).read_bytes())
        if record["version"] != RECORD_VERSION:
            return None
        with archive.open("rb") as file:
            return archive if hashlib.file_digest(file, "sha256").hexdigest() == record["sha256"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def download(entry: "Entry", folder: Path, mirror: str) -> Path:
    """Gives folder/Group/Name.tar.gz, from an earlier download or from the mirror.

    The archive must hold Name/Name.mtx with the entry's N and nnz. If not, or if it cannot be
    fetched, this raises `Unavailable` and leaves no file.
    """
    if not all(re.fullmatch(r"\w[\w.+-]*", part, re.ASCII) for part in (entry.group, entry.name)):
        raise Unavailable(f"{f'{entry.group}/{entry.name}'!r} is not a name of the collection")
    if earlier := downloaded(entry.group, entry.name, folder):
        return earlier
    archive = _archive(entry.group, entry.name, folder)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            # Not yet under its own name, which a search of the folder would find after a crash.
            partial = Path(scratch, f"{entry.name}.partial.gz")
            url, sha256 = fetch(mirror, f"MM/{entry.group}/{archive.name}", partial)
            _verify(entry, partial, url)
            record = {"version": RECORD_VERSION, "url": url, "sha256": sha256, "n": entry.n, "nnz": entry.nnz}
            _record(partial).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
            archive.parent.mkdir(exist_ok=True)
            _record(partial).replace(_record(archive))
            partial.replace(archive)
    except OSError as error:
        raise Unavailable(f"cannot write {archive}: {error.strerror or error}") from None
    return archive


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


def _verify(entry: "Entry", partial: Path, url: str) -> None:
    from pbicgsafe.io import MatrixFileError, read_archive_matrix

    from .collection import check

    try:
        check(entry, read_archive_matrix(partial, entry.name), partial)
    except MatrixFileError as error:
        raise Unavailable(str(error).replace(str(partial), url)) from None


def _archive(group: str, name: str, folder: Path) -> Path:
    return Path(folder, group, f"{name}.tar.gz")


def _record(archive: Path) -> Path:
    return archive.with_name(f"{archive.name}.json")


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
    from tqdm import tqdm

    digest = hashlib.sha256()
    length = response.headers.get("Content-Length", "")
    total = int(length) if length.isdecimal() else None
    # Some servers label a .gz file as gzip-encoded. Decoding it would change the file.
    pieces = response.raw.stream(1 << 18, decode_content=target.suffix != ".gz")
    bar = tqdm(desc=target.name, total=total, unit="B", unit_scale=True, leave=False, disable=None)
    with bar, target.open("wb") as file:
        for piece in pieces:
            file.write(piece)
            digest.update(piece)
            bar.update(len(piece))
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
