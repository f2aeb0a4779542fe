"""The entries of `matrices` in the config."""

import contextlib
import functools
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe_bench.config import names, sets
from pbicgsafe_bench.config.schema import nearest, schema
from pbicgsafe_bench.matrices.mirror import Unavailable
from pbicgsafe_bench.project import published

RIGHT_HAND_SIDES = ("ones", "own", "random")
GENERATED = "generated"
READER_KEYS = ("variable", "layout", "base", "rhs_variable", "block_size")
_GENERATOR_KEYS = ("grid", "peclet", "flow", "rows")
_COLLECTION_NAME = re.compile(r"(?:(\w[\w+-]*)/)?(\w[\w.+-]*)", re.ASCII)


@dataclass(frozen=True)
class Matrix:
    name: str
    """As the user wrote it. It is only ever shown."""
    source: dict[str, Any]
    """`origin` is collection, file, generated, or nowhere for an empty set; the other keys depend on it."""
    protocol: dict[str, Any]
    paper_name: str | None = None
    """Its name in the paper, if it is one of the twelve."""

    @functools.cached_property
    def slug(self) -> str:
        """The name in paths and wildcards. A folder that an earlier release named in ASCII alone is kept."""
        if Path("matrices/prepared", earlier := names.slug(self.name, re.ASCII)).exists():
            return earlier
        return names.slug(unicodedata.normalize("NFC", self.name))


def _stencil(entry: dict[str, Any], peclet: float) -> tuple[str, dict[str, Any]]:
    if "grid" not in entry or "rows" in entry:
        raise UserError("this generator needs `grid`, such as [64, 64], and takes no `rows`")
    grid, flow = entry["grid"], entry.get("flow", "uniform")
    if flow == "rotating" and len(grid) < 2:
        raise UserError("a rotating flow needs a grid of two or three dimensions")
    if math.prod(grid) * (2 * len(grid) + 1) >= 2**31:
        raise UserError(f"the grid {grid} has more nonzeros than 32-bit indices can count")
    return f"{'x'.join(map(str, grid))}-{flow}", {"grid": grid, "peclet": peclet, "flow": flow}


def _finite_elements(entry: dict[str, Any], peclet: float) -> tuple[str, dict[str, Any]]:
    if "rows" not in entry or entry.keys() & {"grid", "flow"}:
        raise UserError("this generator needs `rows`, such as 85000, and takes no `grid` or `flow`")
    return f"tetrahedra-{entry['rows']}", {"rows": entry["rows"], "peclet": peclet}


def _generated(entry: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    peclet = entry.get("peclet", 0.1)
    shape, source = (_finite_elements if entry["generator"] == "finite-elements" else _stencil)(entry, peclet)
    name = entry.get("name", f"{shape}-pe{peclet:g}")
    return name if name.startswith(GENERATED) else f"{GENERATED}-{name}", {"origin": "generated", **source}


def _named(text: str) -> tuple[str, dict[str, Any], str | None]:
    suffix = sets.split(text)[1]
    parts = _COLLECTION_NAME.fullmatch(text)
    if suffix or not parts or Path(text).is_file():
        path = sets.as_path(text)
        return path.name[: len(path.name) - len(suffix)], {"origin": "file", "path": str(path)}, None
    group, name = parts.groups()
    pinned = published()["matrices"].get(name, {}).get("group")
    if pinned and group in (None, pinned):
        return name, {"origin": "collection", "group": pinned, "name": name}, name
    return name, {"origin": "collection", "group": group, "name": name}, None


def _protocol(entry: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    protocol = {key: entry.get(key, config[key]) for key in schema()["definitions"]["protocol"]}
    rhs = protocol["rhs"]
    if rhs not in RIGHT_HAND_SIDES:
        protocol["rhs"] = str(sets.as_path(rhs))
        if rhs.isalpha() and not os.path.exists(rhs):  # noqa: PTH110 (it takes a name that is too long)
            raise UserError(f"rhs: there is no file {rhs!r}. {nearest(rhs, RIGHT_HAND_SIDES)}")
    return protocol


def _matrix(entry: dict[str, Any], config: dict[str, Any]) -> Matrix:
    if ("source" in entry) == ("generator" in entry):
        raise UserError("give either `source` or `generator`, or a `query`")
    paper_name = None
    if "generator" in entry:
        name, source = _generated(entry)
        source |= {key: entry[key] for key in entry.keys() & {"block_size"}}
    elif stray := [key for key in _GENERATOR_KEYS if key in entry]:
        raise UserError(f"`{stray[0]}` belongs with `generator`, not with `source`")
    else:
        name, source, paper_name = _named(entry["source"])
        name = entry.get("name", name)
        source |= {key: entry[key] for key in READER_KEYS if key in entry}
    names.check(name)
    return Matrix(name, source, _protocol(entry, config), paper_name)


def _identity(source: dict[str, Any]) -> tuple[Any, ...]:
    """The same for one file in any format, and for one matrix of the collection."""
    path = source.get("path") and sets.split(os.path.realpath(source["path"]))[0]
    return path, source.get("name"), source.get("group")


def _posed(matrix: Matrix) -> dict[str, Any]:
    return matrix.protocol | {key: matrix.source.get(key) for key in READER_KEYS}


def _of_set(number: int, entry: dict[str, Any], config: dict[str, Any]) -> list[Matrix] | None:
    """Its members, yet to be given names that differ. One that has none stands for itself, and gives its cause."""
    if "query" in entry and entry.keys() & {"source", "generator"}:
        raise UserError("a `query` takes no `source` or `generator`")
    protocol = _protocol(entry, config)
    empty = {"origin": "nowhere", "cause": "it holds no matrix", "mistake": True}
    try:
        if (sources := sets.members(entry, config["mirror"])) is None:
            return None
    except Unavailable as error:
        sources, empty = [], empty | {"cause": str(error), "mistake": False}
    if "name" in entry:
        raise UserError("it stands for several matrices, so it takes no `name`")
    how = {key: entry[key] for key in READER_KEYS if key in entry}
    found = [Matrix(name, source | how, protocol, paper) for name, source, paper in map(_named, sources)]
    return found or [Matrix(entry.get("source", f"query {number}"), empty, protocol)]


def _renamed(member: Matrix, taken: Container[str], twins: list[Matrix]) -> Matrix:
    """By how it is posed unlike its first twin, or by its path or its group, if its own name will not do."""
    source = member.source
    place = sets.split(source["path"])[0] if "path" in source else f"{source.get('group')}/{member.name}"
    choices = [member.name, place, f"./{place}"]
    if twins:
        first = _posed(twins[0])
        unlike = (f"{key} {value}" for key, value in _posed(member).items() if first[key] != value)
        choices.insert(0, f"{twins[0].name} ({', '.join(unlike)})")
    for name in itertools.chain(choices, (f"matrix {n}" for n in itertools.count(1))):
        with contextlib.suppress(UserError):
            names.check(name)
            if (matrix := replace(member, name=name)).slug.lower() not in taken:
                break
    return matrix


def matrices(entries: list[Any], config: dict[str, Any], place: str = "matrices") -> list[Matrix]:
    """A matrix that has an entry of its own is left out of any set, and so is one that a set before posed alike."""
    own: dict[int, Matrix] = {}
    of_sets: dict[int, list[Matrix]] = {}
    taken: set[str] = set()  # in lower case, as some file systems do not tell the cases apart
    for number, entry in enumerate(entries, start=1):
        try:
            entry = {"source": entry} if isinstance(entry, str) else entry
            if members := _of_set(number, entry, config):
                of_sets[number] = members
                continue
            own[number] = matrix = _matrix(entry, config)
            if matrix.slug.lower() in taken:
                raise UserError(f"two matrices are called {matrix.name!r}. Set another `name` for one.")
            taken.add(matrix.slug.lower())
        except UserError as error:
            raise UserError(f"{place}[{number}]: {error}") from None
    found, listed = [], {_identity(matrix.source) for matrix in own.values()}
    members_so_far: dict[tuple[Any, ...], list[Matrix]] = {}
    for number in range(1, len(entries) + 1):
        found += [own[number]] if number in own else []
        for member in of_sets.get(number, ()):
            path, name, _ = identity = _identity(member.source)
            twins = members_so_far.setdefault(identity, []) if any(identity) else []
            is_listed = any(identity) and {identity, (path, name, None)} & listed
            if not is_listed and _posed(member) not in map(_posed, twins):
                found.append(_renamed(member, taken, twins))
                taken.add(found[-1].slug.lower())
                twins.append(found[-1])
    return found
