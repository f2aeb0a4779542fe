"""The survey's matrices. Finding them may need the collection's index, so that waits until a rule asks."""

import itertools
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

from pbicgsafe.errors import UserError
from pbicgsafe_bench.config import names, sets
from pbicgsafe_bench.config.matrices import Matrix, matrices
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.sources import code
from pbicgsafe_bench.jobs.task import Task, users_last
from pbicgsafe_bench.matrices import locate, mirror
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.plan.requests import Size
from pbicgsafe_bench.plan.supply import Supply
from pbicgsafe_bench.terms.methods import Peer, of_the_library, users_code

QUERY = {
    "symmetric": False,
    "rows": [500, 100_000],
    "nonzeros": [None, 500_000],
    "kind": "problem",
    "most_per_group": 3,
}
_OF_QUERY = (
    "The matrices are the collection's square, nonsymmetric problems of 500 to 100,000 rows and up to 500,000 "
    "nonzeros, at most three from each group."
)


_OFFLINE = "PBICGSAFE_SURVEY_OFFLINE"
FOR_FACTORS = 8
"""The memory that a job asks for, in solvers: a preconditioner may fill in."""


def _record(slug: str) -> str:
    return f"results/survey/{slug}.json"


class Survey:
    def __init__(self, config: dict[str, Any], refuse: Callable[[str], NoReturn], in_job: bool) -> None:
        self.config, self.settings, self._refuse, self._in_job = config, config["survey"], refuse, in_job

    @cached_property
    def _is_offline(self) -> bool:
        """A cluster's job is told, as its node may have no network where the login node has."""
        if not self._in_job:
            is_offline = not self.settings["matrices"] and mirror.unreachable(self.config["mirror"])
            os.environ[_OFFLINE] = "1" * bool(is_offline)
        return bool(os.environ.get(_OFFLINE))

    def described(self) -> str:
        if self._is_offline:
            return "There was no network, so the matrices are the nonsymmetric ones that were at hand."
        return "The matrices are those of the config." if self.settings["matrices"] else _OF_QUERY

    def _matrices(self) -> list[Matrix]:
        if not self._is_offline:
            return matrices(self.settings["matrices"] or [{"query": QUERY}], self.config, "survey.matrices")
        found = [folder for folder in locate.folders() if sets.in_folder(folder)]
        if not found:
            raise UserError("the survey has no network, and PBICGSAFE_MATRIX_PATH holds no matrix")
        by_name: dict[str, Matrix] = {}
        for matrix in matrices([f"{folder}/" for folder in found], self.config):
            by_name.setdefault(sets.split(Path(matrix.source["path"]).name)[0], matrix)
        return list(by_name.values())

    @cached_property
    def supply(self) -> Supply:
        try:
            return Supply(self._matrices(), files.surveyed, self.config["mirror"], not self._in_job)
        except UserError as error:
            self._refuse(f"pbicgsafe: {error}")

    def wanted(self, wildcards: Any) -> dict[str, Any]:
        """The settings of the job that prepares it."""
        return {} if self._in_job else self.supply.wanted[wildcards.surveyed]

    def _cell(self, slug: str, kind: Peer, method: str, shared: dict[str, Any]) -> Task:
        peers, name = self.settings["peers"], f"{slug}/{names.slug(kind['label'])}/{names.slug(method)}"
        settings = shared | {key: self.settings[key] for key in ("products", "rtol", "seconds")}
        settings |= {"method": method, "peer": peers.get(method), "kind": kind}
        settings["users_code"] = users_code(peers.get(method), kind)
        settings["code"] = code("experiments.survey", *of_the_library([method], peers))
        log = f"logs/survey/{name}.log" if settings["users_code"] else None
        return Task(settings, [files.surveyed(slug)], [_record(name)], "experiments.survey:cell", log)

    def tasks(self, wildcards: Any) -> list[Task]:
        """If the matrices are `found` at hand, the symmetric ones are yet to be left out."""
        slug, shared = wildcards.surveyed, {"found": self._is_offline, "seed": self.settings["seed"]}
        pairs = itertools.product(self.settings["kinds"].values(), self.settings["methods"])
        cells = [self._cell(slug, kind, method, shared) for kind, method in pairs]
        inputs = [files.surveyed(slug), *(cell.outputs[0] for cell in cells)]
        settings = shared | {"peers": self.settings["peers"], "code": code("experiments.survey")}
        gathering = Task(settings, inputs, [_record(slug)], "experiments.survey:gather")
        return [*users_last(cells), gathering]

    def size(self, wildcards: Any) -> Size:
        """Of its job. This does not wait for the matrix, as Snakemake asks again before it starts one."""
        path = Path(files.surveyed(wildcards.surveyed))
        matrix, settings = records.read(path) if path.exists() else {}, self.settings
        iterations = len(settings["methods"]) * len(settings["preconditioners"]) * settings["products"]
        return Size(matrix.get("n", 0), matrix.get("nnz", 0), iterations, solvers=FOR_FACTORS)

    def records(self) -> list[str]:
        return list(map(_record, self.supply.by_slug))

    def again(self) -> int | None:
        """A known mistake counts as work to do, so that the run ends in its handler, and fails again."""
        return os.getpid() if self.supply and self.mistakes() else None

    @property
    def is_planned(self) -> bool:
        return "supply" in vars(self)

    def mistakes(self) -> list[str]:
        """In the user's own files, and in the options of the user's own solvers."""
        found = []
        for slug, matrix in self.supply.by_slug.items() if self.is_planned else ():
            is_there = self.supply.stored(slug) and Path(_record(slug)).exists()
            record = records.read(_record(slug)) if is_there else {}
            parts = [(matrix.name, record), *((cell["method"], cell) for cell in record.get("cells", ()))]
            found += [f"{name}: {part['cause']}" for name, part in parts if part.get("mistake")]
        return list(dict.fromkeys(found))
