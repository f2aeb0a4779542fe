"""The ensembles that can speak to the paper: of its matrices, under its protocol."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from pbicgsafe_bench.tables.table import counts


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


@dataclass(frozen=True)
class Ensemble:
    runs: int
    counts: list[int]
    """The iterations of the runs that succeeded."""
    at_limit: int = 0
    """How many runs went on to the limit on iterations."""

    @property
    def rate(self) -> float:
        return len(self.counts) / self.runs

    @property
    def median(self) -> float:
        """Of the runs that succeeded."""
        return float(pd.Series(self.counts).median()) if self.counts else math.inf

    @property
    def typical(self) -> float:
        """The median, or infinity if most runs failed."""
        return self.median if self.rate >= 0.5 else math.inf

    def __str__(self) -> str:
        tally = f"{len(self.counts)} of {self.runs} run{'s' * (self.runs > 1)} converged"
        if len(self.counts) < 2:
            return "".join([tally, *(f", in {count:,} iterations" for count in self.counts)])
        return (
            f"{tally}, in {min(self.counts):,} to {max(self.counts):,} iterations (median {self.median:,.0f})"
        )


class Evidence:
    def __init__(self, ensembles: pd.DataFrame, by: str = "paper_name") -> None:
        """`by` is the column whose names the matrices are asked for by."""
        self.rows = [row | {"name": row[by]} for row in ensembles.to_dict("records")]

    def get(self, matrix: str, method: str) -> Ensemble | None:
        for row in self.rows:
            if (row["name"], row["method"], row["paper_protocol"]) == (matrix, method, True):
                return Ensemble(int(row["runs"]), counts(row), int(row.get("at_limit", 0)))
        return None

    def why_not(self, matrix: str) -> str:
        rows = [row for row in self.rows if row["name"] == matrix]
        if not rows:
            return f"{matrix} is not in the config"
        if all(row["status"] == "unavailable" for row in rows):
            return f"{matrix} was unavailable"
        if not any(row["status"] == "measured" for row in rows):
            return f"{matrix} could not be solved as the config poses it"
        if not any(row["paper_protocol"] is True for row in rows):
            return f"{matrix} was run under another protocol"
        return "a method that it needs is not in the config"
