"""A checksum of the code that a job runs, so that a result is made again when that code changes."""

import ast
import functools
import hashlib
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import pbicgsafe
from pbicgsafe.names import METHODS
from pbicgsafe_bench.project import ROOT

_PACKAGES = {"pbicgsafe": Path(pbicgsafe.__file__).parent, "pbicgsafe_bench": Path(__file__).parents[1]}
_BOOKKEEPING = {"pbicgsafe._version", "pbicgsafe.launcher"} | {
    f"pbicgsafe_bench.{name}"
    for name in ("jobs.task", "jobs.provenance", "jobs.records", "jobs.sources", "matrices.mirror")
}
"""Modules that compute no part of any result."""


def _file(module: str) -> Path | None:
    package, *parts = module.split(".")
    path = _PACKAGES[package].joinpath(*parts) if package in _PACKAGES else None
    return path and next(filter(Path.is_file, [path / "__init__.py", path.with_suffix(".py")]), None)


def _named_in(path: Path, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield from (name if _file(name := f"{origin}.{alias.name}") else origin for alias in node.names)


@functools.cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """Its checksum, and the modules of ours that it imports."""
    if not (path := _file(module)):
        return b"", set()
    data = [ROOT / "config/published.yaml"] if path.stem == "project" else sorted(path.parent.glob("*.j2"))
    named = _named_in(path, module if path.stem == "__init__" else module.rpartition(".")[0])
    imports = {name for name in named if _file(name) and name not in _BOOKKEEPING}
    return hashlib.sha256(b"".join(each.read_bytes() for each in (path, *data))).digest(), imports


def code(*names: str) -> dict[str, Any]:
    """Of these modules of the harness and methods of the library, with all that they import."""
    waiting = {
        f"pbicgsafe.methods.{name.replace('-', '_')}" if name in METHODS else f"pbicgsafe_bench.{name}"
        for name in names
    }
    checksums = {}
    while waiting:
        module = waiting.pop()
        checksums[module], imports = _read(module)
        waiting |= imports - checksums.keys()
    digest = hashlib.sha256(b"".join(checksums[module] for module in sorted(checksums)))
    return {"of": sorted(set(names)), "sha256": digest.hexdigest()[:16]}


def is_current(settings: dict[str, Any]) -> bool:
    """Whether a record with these settings was made by the code that is here now."""
    return "code" in settings and settings["code"] == code(*settings["code"]["of"])


def of_the_whole() -> str:
    files = sorted(
        path for folder in _PACKAGES.values() for path in folder.rglob("*") if path.suffix in (".py", ".j2")
    )
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
