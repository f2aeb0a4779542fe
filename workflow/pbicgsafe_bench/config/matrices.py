"""The entries of `matrices` in the config."""

import functools
import hashlib
import math
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.io import SUFFIXES
from pbicgsafe_bench.config.schema import nearest, schema
from pbicgsafe_bench.project import published

RIGHT_HAND_SIDES = ("ones", "own", "random")
GENERATED = "generated"
READER_KEYS = ("variable", "layout", "base", "rhs_variable")
_GENERATOR_KEYS = ("grid", "peclet", "flow")
_COLLECTION_NAME = re.compile(r"(?:(\w[\w+-]*)/)?(\w[\w.+-]*)", re.ASCII)


@dataclass(frozen=True)
class Matrix:
    name: str
    """As the user wrote it. It is only ever shown."""
    source: dict[str, Any]
    """`origin` is collection, file or generated; the other keys depend on it."""
    protocol: dict[str, Any]
    paper_name: str | None = None
    """Its name in the paper, if it is one of the twelve."""

    @functools.cached_property
    def slug(self) -> str:
        """The name in paths and wildcards. A folder that an earlier release named in ASCII alone is kept."""
        if Path("matrices/prepared", earlier := _slug(self.name, re.ASCII)).exists():
            return earlier
        return _slug(unicodedata.normalize("NFC", self.name), re.UNICODE)


def _slug(name: str, letters: re.RegexFlag) -> str:
    if re.fullmatch(r"[^\W_][\w.-]*", name, letters) and len(name.encode()) <= 160:
        return name
    readable = re.sub(r"[\W_]+", "-", name, flags=letters).strip("-")[:40] or "matrix"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _path(text: str) -> Path:
    """A file that is missing costs only its own rows."""
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def _generated(entry: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if "grid" not in entry:
        raise UserError("a generator needs `grid`, such as [64, 64]")
    grid, peclet, flow = entry["grid"], entry.get("peclet", 0.1), entry.get("flow", "uniform")
    if flow == "rotating" and len(grid) < 2:
        raise UserError("a rotating flow needs a grid of two or three dimensions")
    if math.prod(grid) * (2 * len(grid) + 1) >= 2**31:
        raise UserError(f"the grid {grid} has more nonzeros than 32-bit indices can count")
    name = entry.get("name", f"{'x'.join(map(str, grid))}-{flow}-pe{peclet:g}")
    name = name if name.startswith(GENERATED) else f"{GENERATED}-{name}"
    return name, {"origin": "generated", "grid": grid, "peclet": peclet, "flow": flow}


def _named(text: str) -> tuple[str, dict[str, Any], str | None]:
    suffix = next((end for end in sorted(SUFFIXES, key=len, reverse=True) if text.lower().endswith(end)), "")
    parts = _COLLECTION_NAME.fullmatch(text)
    if suffix or not parts or Path(text).is_file():
        path = _path(text)
        return path.name[: len(path.name) - len(suffix)], {"origin": "file", "path": str(path)}, None
    group, name = parts.groups()
    pinned = published()["matrices"].get(name, {}).get("group")
    if pinned and group in (None, pinned):
        return name, {"origin": "collection", "group": pinned, "name": name}, name
    return name, {"origin": "collection", "group": group, "name": name}, None


def _check_name(name: str) -> None:
    if not name.strip() or any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name):
        raise UserError(f"the name {name!r} is blank or holds a control character. Set another with `name`.")
    if name.lstrip()[0] in "=+-@":
        raise UserError(f"a spreadsheet would take the name {name!r} for a formula. Set another with `name`.")


def _protocol(entry: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    protocol = {key: entry.get(key, config[key]) for key in schema()["definitions"]["protocol"]}
    rhs = protocol["rhs"]
    if rhs not in RIGHT_HAND_SIDES:
        protocol["rhs"] = str(_path(rhs))
        if rhs.isalpha() and not os.path.exists(rhs):  # noqa: PTH110 (it takes a name that is too long)
            raise UserError(f"rhs: there is no file {rhs!r}. {nearest(rhs, RIGHT_HAND_SIDES)}")
    return protocol


def _matrix(entry: dict[str, Any], config: dict[str, Any]) -> Matrix:
    if ("source" in entry) == ("generator" in entry):
        raise UserError("give either `source` or `generator`")
    paper_name = None
    if "generator" in entry:
        name, source = _generated(entry)
    elif stray := [key for key in _GENERATOR_KEYS if key in entry]:
        raise UserError(f"`{stray[0]}` belongs with `generator`, not with `source`")
    else:
        name, source, paper_name = _named(entry["source"])
        name = entry.get("name", name)
        source |= {key: entry[key] for key in READER_KEYS if key in entry}
    _check_name(name)
    return Matrix(name, source, _protocol(entry, config), paper_name)


def matrices(config: dict[str, Any]) -> list[Matrix]:
    found: dict[str, Matrix] = {}
    for number, entry in enumerate(config["matrices"], start=1):
        try:
            matrix = _matrix({"source": entry} if isinstance(entry, str) else entry, config)
            # Some file systems do not tell upper from lower case.
            if found.setdefault(matrix.slug.lower(), matrix) is not matrix:
                raise UserError(f"two matrices are called {matrix.name!r}. Set another `name` for one.")
        except UserError as error:
            raise UserError(f"matrices[{number}]: {error}") from None
    return list(found.values())
