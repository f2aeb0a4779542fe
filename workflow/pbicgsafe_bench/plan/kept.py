"""Copies of a cluster's timings. Snakemake deletes a record before it runs the job again, and these are dear."""

import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from pbicgsafe.files import atomically

LIVE = Path("results/records/scaling")
KEPT = LIVE / "kept"


def _copy(path: Path) -> Path:
    return KEPT / f"{path.stem}.{hashlib.sha256(path.read_bytes()).hexdigest()[:8]}.json"


def keep() -> None:
    for path in LIVE.glob("*-nodes-*.json"):
        if not (copy := _copy(path)).exists():
            with atomically(copy) as scratch:
                shutil.copyfile(path, scratch)


def timings(study: str, with_local: bool) -> Iterator[tuple[Path, Path, bool]]:
    """Where each can be read now, where it will be once `keep` has run, and whether a later one has its place."""
    live = {_copy(path): path for path in LIVE.glob(f"{study}-nodes-*.json")}
    yield from ((path, copy, False) for copy, path in live.items())
    for copy in set(KEPT.glob(f"{study}-nodes-*.json")) - live.keys():
        yield copy, copy, (LIVE / f"{copy.name.partition('.')[0]}.json").exists()
    yield from ((path, path, False) for path in LIVE.glob(f"{study}-ranks-*.json") if with_local)
