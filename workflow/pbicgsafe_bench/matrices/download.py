"""Downloads from a mirror of the SuiteSparse Matrix Collection, checked before they get their name."""

import hashlib
import json
import re
import tempfile
from pathlib import Path

from pbicgsafe.io import MatrixFileError, file_error, read_archive_matrix
from pbicgsafe_bench.matrices.collection import Entry, check, wrong_values
from pbicgsafe_bench.matrices.mirror import Unavailable, fetch

RECORD_VERSION = 1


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


def download(entry: Entry, folder: Path, mirror: str) -> Path:
    """Gives folder/Group/Name.tar.gz, from an earlier download or from the mirror.

    The archive must hold Name/Name.mtx with the entry's N and nnz, and with its values if their checksum is
    known. If not, or if it cannot be fetched, this raises `Unavailable` and leaves no file.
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
            url, source, sha256 = fetch(mirror, f"MM/{entry.group}/{archive.name}", partial)
            _verify(entry, partial, source)
            record = {"version": RECORD_VERSION, "url": url, "sha256": sha256, "n": entry.n, "nnz": entry.nnz}
            _record(partial).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
            archive.parent.mkdir(exist_ok=True)
            _record(partial).replace(_record(archive))
            partial.replace(archive)
    except OSError as error:
        raise Unavailable(f"cannot write {archive}: {error.strerror or error}") from None
    return archive


def _verify(entry: Entry, partial: Path, source: str) -> None:
    try:
        check(entry, matrix := read_archive_matrix(partial, entry.name), partial)
        if fault := wrong_values(entry, matrix):
            raise file_error(partial, fault)
    except MatrixFileError as error:
        raise Unavailable(str(error).replace(str(partial), source)) from None


def _archive(group: str, name: str, folder: Path) -> Path:
    return Path(folder, group, f"{name}.tar.gz")


def _record(archive: Path) -> Path:
    return archive.with_name(f"{archive.name}.json")
