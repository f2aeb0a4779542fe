"""A checksum of the code that a job runs, so that a result is made again when that code changes."""

import functools
import hashlib
import re
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import pbicgsafe
from pbicgsafe.names import METHODS
from pbicgsafe_bench.project import ROOT

_PACKAGES = {"pbicgsafe": Path(pbicgsafe.__file__).parent, "pbicgsafe_bench": Path(__file__).parents[1]}
_BOOKKEEPING = {
    "pbicgsafe._version",
    "pbicgsafe._moved",
    "pbicgsafe.launcher",
    "pbicgsafe_bench.matrices.mirror",
} | {f"{__package__}.{name}" for name in ("notes", "provenance", "records", "sources", "task")}
"""Modules that compute no part of any result."""
_IMPORT = re.compile(r"^ *(?:from (\S+) )?import (\([^)]*\)|[^#\n]*)", re.M)
"""Parsing each file instead would add a third to the time that Snakemake takes to start."""


def _file(module: str) -> Path | None:
    package, *parts = module.split(".")
    path = _PACKAGES[package].joinpath(*parts) if package in _PACKAGES else None
    return path and next(filter(Path.is_file, [path / "__init__.py", path.with_suffix(".py")]), None)


def _module_of(name: str) -> str:
    """Of a method of the library, or within the harness."""
    return f"pbicgsafe.methods.{name.replace('-', '_')}" if name in METHODS else f"pbicgsafe_bench.{name}"


def _named_in(path: Path, package: str) -> Iterator[str]:
    """What it imports. A method's module may also name another method to turn to, which is then loaded by that name."""
    text = path.read_text(encoding="utf-8")
    for origin, listed in _IMPORT.findall(text):
        origin = origin and resolve_name(origin, package)
        names = (f"{origin}.{name}".lstrip(".") for name in re.findall(r"[\w.]+", listed))
        yield from (name if _file(name) else origin for name in names)
    if package == "pbicgsafe.methods":
        yield from (_module_of(name) for name in METHODS if f'"{name}"' in text)


@functools.cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """Its checksum, and the modules of ours that it imports, with the subpackage that it is in."""
    if not (path := _file(module)):
        return b"", set()
    data = [ROOT / "config/published.yaml"] if path.stem == "project" else sorted(path.parent.glob("*.j2"))
    parent = module.rpartition(".")[0]
    named = {*_named_in(path, module if path.stem == "__init__" else parent), parent if "." in parent else ""}
    imports = {name for name in named if _file(name) and name not in _BOOKKEEPING}
    return hashlib.sha256(b"".join(each.read_bytes() for each in (path, *data))).digest(), imports


def modules(*names: str) -> list[str]:
    waiting, found = set(map(_module_of, names)), set()
    while waiting:
        found.add(module := waiting.pop())
        waiting |= _read(module)[1] - found
    return sorted(found)


@functools.cache
def code(*names: str) -> dict[str, Any]:
    """Of these modules of the harness and methods of the library, with all that they import."""
    digest = hashlib.sha256(b"".join(_read(module)[0] for module in modules(*names)))
    return {"of": sorted(set(names)), "sha256": digest.hexdigest()[:16]}


def is_current(settings: dict[str, Any]) -> bool:
    """Whether a record with these settings was made by the code that is here now."""
    return "code" in settings and settings["code"] == code(*settings["code"]["of"])


def of_the_whole(*packages: str) -> str:
    files = sorted(
        path for name in packages for path in _PACKAGES[name].rglob("*") if path.suffix in (".py", ".j2")
    )
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
