"""Names in the SuiteSparse Matrix Collection, looked up in its index with ssgetpy."""

import difflib
import functools
import importlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.files import read_text, write_text
from pbicgsafe.io import file_error
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.matrices.mirror import Unavailable, fetch
from pbicgsafe_bench.project import published

INDEX = "ssstats.csv"


@dataclass(frozen=True)
class Entry:
    """A square matrix of the collection. `nnz` counts nonzeros, in both triangles."""

    group: str
    name: str
    n: int
    nnz: int
    kind: str


def local_index(folders: Sequence[Path]) -> Path | None:
    return next((path for folder in folders if (path := Path(folder, INDEX)).is_file()), None)


def _matches(matrix: Any, query: dict[str, Any]) -> bool:
    def within(size: int, key: str) -> bool:
        least, most = query.get(key, (None, None))
        return (least or 0) <= size <= (size if most is None else most)

    def words(key: str) -> list[str]:
        given = query.get(key, [])
        return [word.lower() for word in ([given] if isinstance(given, str) else given)]

    return (
        matrix.rows == matrix.cols
        and matrix.dtype != "binary"  # it has a pattern, but no values
        and within(matrix.rows, "rows")
        and within(matrix.nnz, "nonzeros")
        and query.get("symmetric") in (None, matrix.nsym == 1)
        and any(word in matrix.kind.lower() for word in words("kind") or [""])
        and matrix.group.lower() in (words("group") or [matrix.group.lower()])
    )


def search(query: dict[str, Any], folders: Sequence[Path], mirror: str, keep_in: Path) -> list[str]:
    """The `Group/Name` of each square matrix that fits. An index that has to be fetched is kept for the next run."""
    if not (local := local_index(folders)):
        _fetch_index(mirror, local := keep_in / INDEX)
    groups: dict[str, list[str]] = {}
    for matrix in _read_index(local, str(local)):
        if _matches(matrix, query):
            groups.setdefault(matrix.group, []).append(_full_name(matrix))
    # Spread over the group, as neighbours in it are often one problem at other sizes.
    return [
        name
        for names in groups.values()
        for name in names[:: -(-len(names) // query.get("most_per_group", len(names)))]
    ]


def resolve(name: str, folders: Sequence[Path], mirror: str) -> Entry:
    """The entry called exactly `Group/Name` or `Name`.

    The index is the first ssstats.csv in `folders`, or else the mirror's. Raises `Unavailable` if
    there is none, and `UserError` for a name that is unknown, ambiguous or not of a square matrix.
    """
    local = local_index(folders)
    matrices = _read_index(local, str(local)) if local else _fetch_index(mirror)
    found = [matrix for matrix in matrices if name in (matrix.name, _full_name(matrix))]
    if not found:
        where = f" as listed in {local}" if local else ""
        raise UserError(f"{name!r} is not in the SuiteSparse collection{where}{_suggestion(name, matrices)}")
    if len(found) > 1:
        raise UserError(f"{name!r} is in several groups: which is it, {' or '.join(map(_full_name, found))}?")
    (matrix,) = found
    if matrix.rows != matrix.cols:
        raise UserError(f"{_full_name(matrix)} is {matrix.rows} x {matrix.cols}, not square")
    return Entry(matrix.group, matrix.name, matrix.rows, matrix.nnz, matrix.kind)


def check(entry: Entry, matrix: Any, path: str | os.PathLike[str]) -> None:
    """Raises `MatrixFileError` unless `matrix`, as `read_matrix` gave it, has the entry's N and nnz."""
    if (matrix.shape[0], matrix.nnz) != (entry.n, entry.nnz):
        theirs = f"{_full_name(entry)} has N = {entry.n} and nnz = {entry.nnz}"
        raise file_error(path, f"has N = {matrix.shape[0]} and nnz = {matrix.nnz}, but {theirs}")


def values_checksum(matrix: Any) -> str:
    """The SHA-256 of the pattern and of the values in single precision.

    Copies of one matrix agree only to the digits that each prints, so their doubles have no one checksum.
    """
    return store.checksum(matrix.astype("complex64" if matrix.dtype.kind == "c" else "float32"))


def wrong_values(entry: Entry, matrix: Any) -> str | None:
    """What to say of `matrix` if the checksum of the entry's values is known, and its own is another."""
    known = published()["checksums"].get(_full_name(entry))
    if known is None or known == values_checksum(matrix):
        return None
    return f"has the N and nnz of {_full_name(entry)}, but its entries differ, even in single precision"


def _full_name(matrix: Any) -> str:
    return f"{matrix.group}/{matrix.name}"


def _suggestion(name: str, matrices: list[Any]) -> str:
    bare = name.rpartition("/")[2].lower()
    nearest = difflib.get_close_matches(bare, {matrix.name.lower() for matrix in matrices}, n=3)
    if bare in nearest:
        nearest = [bare]
    names = [_full_name(matrix) for near in nearest for matrix in matrices if matrix.name.lower() == near]
    return f"; did you mean {' or '.join(names)}?" if names else ""


@functools.cache
def _fetch_index(mirror: str, keep_as: Path | None = None) -> list[Any]:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, INDEX)
        try:
            source = fetch(mirror, f"files/{INDEX}", path).source
        except Unavailable as error:
            raise Unavailable(f"{error}; or put {INDEX} in a folder of PBICGSAFE_MATRIX_PATH") from None
        matrices = _read_index(path, source)
        if keep_as:
            write_text(keep_as, read_text(path))
        return matrices


def _read_index(path: Path, origin: str) -> list[Any]:
    csvindex, db = _ssgetpy()
    try:
        count, _date, *rows = filter(None, map(str.strip, read_text(path).splitlines()))
        if int(count) > len(rows):
            raise Unavailable(f"{origin} is truncated: it lists {len(rows)} of {int(count)} matrices")
        index = db.MatrixDB(":memory:")
        with closing(index.conn):
            index.insert(list(csvindex.gen_rows(rows)))
            return list(index.search(limit=len(rows)))
    except Unavailable:
        raise
    except OSError as error:
        raise Unavailable(f"cannot read {origin}: {error.strerror}") from None
    except Exception:  # ssgetpy lets the errors of csv, int and sqlite3 through.
        raise Unavailable(f"{origin} is not the index of the collection, or is damaged") from None


@functools.cache
def _ssgetpy() -> tuple[ModuleType, ModuleType]:
    """ssgetpy's index parser and database, loaded under another package name.

    `import ssgetpy` would fetch the index from a fixed address with no timeout, and its settings
    module would write to the home folder. Neither runs here, and a later `import ssgetpy` is unaffected.
    """
    spec = importlib.util.find_spec("ssgetpy")
    if spec is None:
        raise Unavailable("looking up a name in the collection needs the package ssgetpy")
    package, settings = ModuleType("_pbicgsafe_ssgetpy"), ModuleType("_pbicgsafe_ssgetpy.config")
    package.__path__ = list(spec.submodule_search_locations or ())
    vars(settings).update(SS_DB=":memory:", SS_TABLE="MATRICES", SS_DIR=None, SS_ROOT_URL="", SS_INDEX_URL="")
    sys.modules.update({package.__name__: package, settings.__name__: settings})
    csvindex, db = (importlib.import_module(name, package.__name__) for name in (".csvindex", ".db"))
    return csvindex, db
