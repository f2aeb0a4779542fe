"""The config's matrices: which are prepared, which can be had, and under which protocol each is solved."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from pbicgsafe_bench import records
from pbicgsafe_bench.config.matrices import RIGHT_HAND_SIDES, Matrix
from pbicgsafe_bench.matrices import locate, mirror
from pbicgsafe_bench.methods import REPLACEMENT
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.records import Record

PANELS = 6


class Matrices:
    def __init__(self, config: dict[str, Any], wait: Callable[[], object] | None) -> None:
        """`wait` puts a question off until all are prepared. Inside a cluster's job they are, and it is None."""
        self.config, self._wait = config, wait
        self.by_slug: dict[str, Matrix] = {matrix.slug: matrix for matrix in config["matrices"]}
        self.prepared = [files.prepared(slug) for slug in self.by_slug]
        self._wanted = {slug: self._settings(matrix) for slug, matrix in self.by_slug.items()} if wait else {}
        self._ready = {slug for slug in self.by_slug if not wait or self._is_prepared(slug)}

    def stored(self, slug: str) -> Record | None:
        """The record that is there now, if it is of this same matrix."""
        path = Path(files.prepared(slug))
        record = records.read(path) if path.exists() else None
        return record if record and record["settings"]["source"] == self.by_slug[slug].source else None

    def _is_prepared(self, slug: str) -> bool:
        record = self.stored(slug)
        if not record or record["settings"] != self._wanted[slug]:
            return False
        return record["available"] or not self.config["require_all"]

    @functools.cached_property
    def _unreachable(self) -> str | None:
        """The mirror is asked once, and the jobs are told."""
        cause = mirror.unreachable(self.config["mirror"])
        os.environ[mirror.NO_NETWORK] = cause or ""
        return cause

    def _settings(self, matrix: Matrix) -> dict[str, Any]:
        source, earlier = matrix.source, self.stored(matrix.slug)
        attempt = earlier["settings"].get("attempt", 0) if earlier else 0
        found = files.stamps([Path(source["path"])] if "path" in source else [])
        if source["origin"] == "collection":
            name = source["group"], source["name"]
            found = files.stamps(locate.candidates(*name))
            if earlier and earlier["available"]:  # it stays good when PBICGSAFE_MATRIX_PATH is no longer set
                found = found or earlier["settings"]["files"]
            elif earlier or not found:
                attempt += bool(locate.earlier_downloads(*name) or not self._unreachable)
        identity = {"name": matrix.name, "paper_name": matrix.paper_name, "source": source}
        return identity | {"files": found, "attempt": attempt}

    def setting(self, name: str) -> Callable[[Any], Any]:
        return lambda wildcards: self._wanted[wildcards.matrix][name] if self._wait else None

    def facts(self, slug: str) -> Record:
        """The prepared matrix's record."""
        if self._wait and slug not in self._ready:
            self._wait()
        return records.read(files.prepared(slug))

    def available(self, names: Iterable[str] | None = None) -> list[str]:
        """The slugs of the matrices that could be had: all of them, or those of these names."""
        slugs = {matrix.name: slug for slug, matrix in self.by_slug.items()}
        wanted = [slugs[name] for name in dict.fromkeys(slugs if names is None else names) if name in slugs]
        return [slug for slug in wanted if self.facts(slug)["available"]]

    def awaited(self, wildcards: Any) -> list[str]:
        return [files.prepared(slug) for slug in self.available()]

    def ready(self) -> list[str]:
        """Those that were prepared, and available, when this run began."""
        return [slug for slug in self.by_slug if slug in self._ready and self.facts(slug)["available"]]

    def of_the_paper(self) -> list[str]:
        return [slug for slug in self.available() if self.by_slug[slug].paper_name]

    def panels(self, first: list[str]) -> list[str]:
        return list(dict.fromkeys(self.available(first) + self.of_the_paper() + self.available()))[:PANELS]

    def records(self, name: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: [files.record(slug, name) for slug in self.available()]

    def protocol(self, slug: str, methods: Sequence[str] = ()) -> dict[str, Any]:
        """The part of a matrix's protocol that these methods depend on."""
        protocol = dict(self.by_slug[slug].protocol)
        if REPLACEMENT not in methods:
            del protocol["replace_every"], protocol["replace_until"]
        if protocol["rhs"] != "random":
            del protocol["seed"]
        if protocol["rhs"] not in RIGHT_HAND_SIDES:
            protocol["rhs_file"] = files.stamps([Path(protocol["rhs"])])[0]
        return protocol
