"""What the benchmarks share: finding their matrices, and reporting."""

import json
import os
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import scipy.sparse

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe.io import read_matrix
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.launch import launch
from pbicgsafe_bench.matrices import collection, download, locate
from pbicgsafe_bench.matrices.mirror import DEFAULT_MIRROR
from pbicgsafe_bench.tables.markup import markdown

FOLDER = Path("results/benchmarks")
Table = tuple[str, str, list[str], list[list[str]]]
"""A title, a caption, a header and a body."""


def find(full_name: str) -> Path | None:
    """The file of `Group/Name`, downloaded if need be. None, with a note, if it cannot be had."""
    group, name = full_name.split("/")
    if files := locate.candidates(group, name) or locate.earlier_downloads(group, name):
        return files[0]
    try:
        entry = collection.resolve(full_name, locate.folders(), DEFAULT_MIRROR)
        return download.download(entry, locate.DOWNLOADS, DEFAULT_MIRROR)
    except UserError as error:
        print(f"Leaving out {name}: {error}", flush=True)
        return None


def cases(full_names: tuple[str, ...]) -> list[dict[str, Any]]:
    """The name and the path of each that can be had."""
    paths = {name.split("/")[1]: find(name) for name in full_names}
    return [{"name": name, "path": str(path)} for name, path in paths.items() if path]


def matrix(full_name: str) -> scipy.sparse.csr_array | None:
    path = find(full_name)
    return read_matrix(path) if path else None


def on_ranks(module: str, ranks: int, *arguments: str) -> Any:
    """Run one of these modules under mpiexec. It is also given the ranks, and a file to write its JSON in."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result.json")
        where = {"ranks": ranks, "nodes": 1, "launcher": None, "async_progress": False}
        if launch(where, ["-m", f"{__package__}.{module}", *arguments, str(ranks), str(output)]):
            raise SystemExit(f"The benchmark failed in {module}.")
        return json.loads(output.read_text())


def ratios(ours: dict[str, Any], theirs: dict[str, Any]) -> list[float]:
    """Round by round, as the two ran close together in each."""
    return [one / other for one, other in zip(ours["seconds"], theirs["seconds"], strict=True)]


def spread(values: list[float], form: str = ".2f", unit: float = 1) -> str:
    return "{} [{}–{}]".format(
        *(format(value / unit, form) for value in (median(values), min(values), max(values)))
    )


def publish(name: str, settings: dict[str, Any], tables: list[Table], **data: Any) -> None:
    """Print the tables, and keep them beside their record."""
    stamp = f"Format version {records.FORMAT_VERSION}. Provenance: {name}.json"
    page = os.linesep.join(markdown(*table, stamp) for table in tables if table[3])
    records.write(FOLDER / f"{name}.json", f"benchmark_{name}", settings, **data)
    write_text(FOLDER / f"{name}.md", page)
    print(f"\n{page}\nKept in {FOLDER / name}.md and .json")
