"""What the job that reads a matrix is told: which files it rests on, and whether to try again."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pbicgsafe.io import files_read
from pbicgsafe_bench.config.matrices import Matrix
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.sources import code
from pbicgsafe_bench.matrices import collection, locate, mirror, store
from pbicgsafe_bench.plan import files


class Supply:
    def __init__(self, matrices: list[Matrix], path: Callable[[str], str], url: str, prepares: bool) -> None:
        """`path` gives a slug's record. Unless it `prepares`, no such job is to be planned."""
        self.by_slug, self._path, self._url = {matrix.slug: matrix for matrix in matrices}, path, url
        self.wanted = {each.slug: self._settings(each) for each in matrices if prepares}

    def stored(self, slug: str) -> Record | None:
        """The record that is there now, if it is of this same matrix."""
        path = Path(self._path(slug))
        record = records.read(path) if path.exists() else None
        return record if record and record["settings"]["source"] == self.by_slug[slug].source else None

    def is_outdated(self, slug: str) -> bool:
        return (self.stored(slug) or {}).get("settings") != self.wanted[slug]

    @functools.cached_property
    def _unreachable(self) -> str | None:
        """The mirror is asked once, and the jobs are told."""
        cause = mirror.unreachable(self._url)
        os.environ[mirror.NO_NETWORK] = cause or ""
        return cause

    def _settings(self, matrix: Matrix) -> dict[str, Any]:
        source, earlier = matrix.source, self.stored(matrix.slug)
        attempt = earlier["settings"].get("attempt", 0) if earlier else 0
        attempt += Path(self._path(matrix.slug)).with_name(store.UNFINISHED).exists()
        found = files.stamps([Path(source["path"])] if "path" in source else [])
        index: list[Path] = []
        if source["origin"] == "collection":
            name = source["group"], source["name"]
            found = files.stamps(locate.candidates(*name))
            index = list(filter(None, [collection.local_index(locate.folders())]))
            if not (earlier and earlier["available"]) and (earlier or not found):
                attempt += bool(locate.earlier_downloads(*name) or not self._unreachable)
        elif earlier and "enough memory" in earlier.get("cause", ""):
            attempt += 1
        siblings = [path for stamp in found for path in files_read(stamp["path"])[1:]]
        read = {"files": found, "also_read": files.stamps(siblings + ([] if matrix.paper_name else index))}
        if source["origin"] == "collection" and earlier and earlier["available"] and not found:
            # It stays good when PBICGSAFE_MATRIX_PATH is no longer set.
            read = {key: earlier["settings"].get(key, []) for key in read}
        identity = {"name": matrix.name, "paper_name": matrix.paper_name, "source": source}
        return identity | read | {"attempt": attempt, "code": code("matrices.prepare")}
