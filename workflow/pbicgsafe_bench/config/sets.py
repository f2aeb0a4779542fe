"""An entry of `matrices` that stands for many: a glob, a folder, or a query on the collection's index."""

import glob
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.io import SUFFIXES, files_read
from pbicgsafe_bench.matrices import collection, locate
from pbicgsafe_bench.project import published


def split(name: str) -> tuple[str, str]:
    """A file's name without the ending of a matrix file, and that ending in lower case."""
    suffix = max((end for end in SUFFIXES if name.lower().endswith(end)), key=len, default="")
    return name[: len(name) - len(suffix)], suffix


def in_folders(folders: Iterable[Path]) -> list[Path]:
    """Plain text is passed over, as it is more often a list or a note than a matrix."""
    inside = (path for folder in folders for path in sorted(folder.glob("[!.]*")) if path.is_file())
    return [path for path in inside if not re.match(r"\.(csv|tsv|txt)|$", split(path.name)[1])]


def of_files(paths: list[Path]) -> list[dict[str, Any]]:
    """One entry for each matrix: of several formats the preferred one, and none for a NAME_b beside NAME."""
    right_hand_sides = {sibling for path in paths for sibling in files_read(path)[1:]}
    formats: dict[Path, list[Path]] = {}
    for path in (path for path in paths if path not in right_hand_sides):
        formats.setdefault(path.with_name(split(path.name)[0] or path.name), []).append(path)
    stems, order = Counter(bare.name for bare in formats), [*SUFFIXES, ""]
    return [
        {
            "source": str(min(same, key=lambda path: order.index(split(path.name)[1]))),
            "name": bare.name if stems[bare.name] == 1 else str(bare),
        }
        for bare, same in formats.items()
    ]


def expand(entry: dict[str, Any], mirror: str) -> list[dict[str, Any]] | None:
    """The entries that it stands for, or None if it is one matrix."""
    text = entry.get("source", "")
    path = Path(text).expanduser() if text.startswith("~/") else Path(text)
    if "query" in entry:
        if entry.keys() & {"source", "generator"}:
            raise UserError("a `query` takes no `source` or `generator`")
        names = collection.search(entry["query"], locate.folders(), mirror, keep_in=locate.HOME)
        bare = Counter(name.partition("/")[2] for name in names)
        found = [
            {"source": name} | ({"name": name} if bare[name.partition("/")[2]] > 1 else {}) for name in names
        ]
    elif text and path.is_dir() and text not in published()["matrices"]:
        found = of_files(in_folders([path]))
    elif re.search(r"[*?[]", text) and not path.is_file():
        matches = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207 (it may be absolute)
        found = of_files(list(filter(Path.is_file, matches)))
    else:
        return None
    if not found:
        raise UserError(f"{repr(text) if text else 'the query'} holds no matrix")
    if "name" in entry:
        raise UserError("it stands for several matrices, so it takes no `name`")
    return [{key: value for key, value in entry.items() if key != "query"} | each for each in found]
