"""The survey's matrices. Finding them may need the collection's index, so that waits until a rule asks."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

from pbicgsafe.errors import UserError
from pbicgsafe.names import METHODS
from pbicgsafe_bench.config import sets
from pbicgsafe_bench.config.matrices import Matrix, matrices
from pbicgsafe_bench.matrices import locate, mirror
from pbicgsafe_bench.methods import OWN
from pbicgsafe_bench.plan.supply import Supply
from pbicgsafe_bench.sources import code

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


def _record(slug: str) -> str:
    return f"results/survey/{slug}.json"


class Survey:
    def __init__(self, config: dict[str, Any], refuse: Callable[[str], NoReturn]) -> None:
        self.config, self.settings, self._refuse = config, config["survey"], refuse

    @cached_property
    def _is_offline(self) -> bool:
        return not self.settings["matrices"] and bool(mirror.unreachable(self.config["mirror"]))

    def found(self, wildcards: Any) -> bool:
        """Whether the matrices are whatever is at hand, so that the symmetric ones are yet to be left out."""
        return self._is_offline

    def described(self, wildcards: Any) -> str:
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
        own = [method for method in self.settings["methods"] if method in METHODS]
        try:
            return Supply(
                self._matrices(), _record, self.config["mirror"], code("experiments.survey", OWN, *own)
            )
        except UserError as error:
            self._refuse(f"pbicgsafe: {error}")

    def setting(self, name: str) -> Callable[[Any], Any]:
        return lambda wildcards: self.supply.wanted[wildcards.surveyed][name]

    def records(self, wildcards: Any) -> list[str]:
        return list(map(_record, self.supply.by_slug))

    def names(self, wildcards: Any) -> list[str]:
        return self.supply.names

    def again(self, wildcards: Any) -> int | None:
        """A known mistake counts as work to do, so that the run ends in its handler, and fails again."""
        return os.getpid() if self.supply and self.mistakes() else None

    @property
    def is_planned(self) -> bool:
        return "supply" in vars(self)

    def mistakes(self) -> list[str]:
        """In the user's own files, and in the options of the user's own solvers."""
        found: dict[str, None] = {}
        for slug, matrix in self.supply.by_slug.items() if self.is_planned else ():
            record = self.supply.stored(slug) or {}
            found |= {f"{matrix.name}: {record['cause']}": None} if record.get("mistake") else {}
            found |= {
                f"{cell['method']}: {cell['cause']}": None
                for cell in record.get("cells", ())
                if cell.get("mistake")
            }
        return list(found)
