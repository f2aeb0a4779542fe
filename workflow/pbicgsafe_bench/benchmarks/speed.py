"""`make bench`: our methods beside PETSc's and SciPy's, as ratios within one run."""

import argparse
import math
import sys
from collections import defaultdict
from typing import Any

import psutil

from pbicgsafe.names import METHODS
from pbicgsafe_bench.benchmarks import reader, rounds
from pbicgsafe_bench.benchmarks import speed_cases as cases
from pbicgsafe_bench.benchmarks import speed_tables as tables
from pbicgsafe_bench.benchmarks.common import Benchmark, Case, files, on
from pbicgsafe_bench.stack.cores import usable_cores
from pbicgsafe_bench.terms.methods import LABELS, OWN


class Speed(Benchmark):
    """Each of `PARTS` is a method, which measures its cases and puts their cells in the tables."""

    PARTS = ("small", "preconditioned", "factoring", "complex", "blocks", "adjoint")
    PARTS += ("repeated", "first", "threads", "reader")  # type: ignore[assignment]

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__("speed", options)
        self.rank_counts = [ranks for ranks in dict.fromkeys(options["ranks"]) if ranks <= usable_cores()]
        self.grids: dict[str, tables.Grid] = defaultdict(lambda: defaultdict(dict))
        self.solutions: list[list[str]] = []

    def fill(self, table: str, function: str, rows: list[Case], ranks: int, columns: dict[str, str]) -> None:
        """A row for each case. `columns` has the heading for each key of what the function finds."""
        for case, found in zip(rows, self.measure(function, rows, ranks), strict=True):
            self.grids[table][case["name"]] |= {heading: found[key] for key, heading in columns.items()}

    def matrices(self, names: list[str]) -> None:
        chosen = []
        for name in names:
            case = {"name": name, "methods": [*METHODS, *cases.PEERS]} | cases.MATRICES[name]
            if psutil.virtual_memory().available < case.get("gigabytes", 0) * 2**30:
                print(f"Leaving out {name}: it needs {case['gigabytes']} GB of memory.")
            else:
                chosen += [case | file for file in files([case["source"]])] if "source" in case else [case]
        runs = {
            (case["name"], ranks): found
            for ranks in self.rank_counts
            for case, found in zip(chosen, self.measure("methods.side_by_side", chosen, ranks), strict=True)
        }
        for measure, cell in tables.headlines(runs).items():
            self.grids["default"][measure]["Ratio"] = cell
        for (name, ranks), found in runs.items():
            grid = self.grids[f"µs per iteration on {on(ranks)}"]
            for method in (*METHODS, *cases.PEERS):
                grid[LABELS[method]][name] = tables.in_units(found[method], 1e-6)
            if isinstance(found[OWN], dict):
                each = rounds.estimate(found[OWN]).value / found["matrix"]["nnz"]
                grid[f"{LABELS[OWN]}, ns per nonzero"][name] = f"{each * 1e9:.2f}"
            self.solutions += tables.solutions(name, ranks, found.get("to_solution", {}))

    def small(self) -> None:
        for ranks in self.rank_counts:
            form, peer = ("Flexible", "bcgs") if ranks == 1 else ("Pipelined", "pipebcgs")
            columns = [case | {"peer": peer} for case in cases.SMALL]
            for case, found in zip(columns, self.measure("iterations.few_rows", columns, ranks), strict=True):
                self.grids["small"][f"{form}, {on(ranks)}, over {peer}"][case["name"]] = found["peer"]
                if ranks > 1:
                    row = f"Pipelined between refreshes, {on(ranks)}, over p-BiCGSafe"
                    self.grids["small"][row][case["name"]] = found["plain"]

    def preconditioned(self) -> None:
        for ranks in self.rank_counts:
            if columns := {key: title for (key, count), title in cases.COLUMNS.items() if count == ranks}:
                ways = defaultdict(list)
                for way, pc in (key.split("-") for key in columns):
                    ways[pc].append(way)
                rows = [case | {"ways": dict(ways)} for case in (cases.STENCIL, *files(cases.PRECONDITIONED))]
                self.fill("preconditioned", "solves.preconditioned", rows, ranks, columns)

    def factoring(self) -> None:
        rows = [cases.BOX, *files(cases.LONG_ROWS)]
        for case, found in zip(rows, self.measure("solves.factoring", rows, 1), strict=True):
            measure = f"Our ILU's set-up on {case['name']}{found.get('row', '')}, over PETSc's"
            self.grids["other"][measure]["Figure"] = found["ratio"]

    def complex(self) -> None:
        rows = [*(case | {"damped": True} for case in cases.GENERATED), *files(cases.COMPLEX)]
        if 1 in self.rank_counts:
            self.fill("complex", "iterations.complex_over_real", rows, 1, cases.COMPLEX_COLUMNS)
        rows = [case | {"complex": True, "ways": {"ilu": ["own"]}, "rounds": 9} for case in rows]
        for ranks in self.rank_counts:
            columns = {"own-ilu": f"To 1e-8 with ILU, over bcgs, {on(ranks)}"}
            self.fill("complex", "solves.preconditioned", rows, ranks, columns)

    def blocks(self) -> None:
        rows = [case | {"ways": {"ilu": ["own", "both"]}, "rounds": 9} for case in cases.with_blocks(3, 4, 5)]
        for ranks in self.rank_counts:
            columns = {"own-ilu": f"solve, {on(ranks)}", "both-ilu": f"KSP, {on(ranks)}"}
            self.fill("blocks", "solves.preconditioned", rows, ranks, columns)

    def adjoint(self) -> None:
        rows = [*cases.GENERATED, *files(cases.REAL), *cases.with_blocks(4)]
        for ranks in self.rank_counts:
            columns = ({"scipy": "SciPy"} if ranks == 1 else {}) | {"petsc": f"PETSc, {on(ranks)}"}
            self.fill("adjoint", "iterations.transposed_over_plain", rows, ranks, columns)

    def repeated(self) -> None:
        rows: list[Case] = []
        for grid in ([15, 10], [40, 25], [100, 100]):
            name = f"1,000 steps of a kept Solver with spilu, n = {math.prod(grid):,}, over SciPy's bicgstab"
            rows.append({"name": name, "grid": grid, "steps": 1000})
        for pc, words in (("none", "no preconditioner"), ("ilu", "PETSc's ILU")):
            name = f"Two iterations in a kept KSP, n = 10,000, {words}, over bcgs"
            rows.append({"name": name, "grid": [100, 100], "pc": pc})
        self.fill("default", "repeated.kept", rows, 1, {"ratio": "Ratio"})

    def first(self) -> None:
        revision = self.settings["against"]
        unit = f"over that of revision {revision}" if revision else "in seconds"
        case = {"name": f"The first solve with an empty kernel cache, {unit}", "against": revision}
        self.fill("other", "processes.first_solve", [case], 0, {"ratio": "Figure"})

    def threads(self) -> None:
        if (cores := usable_cores()) > 1:
            name = f"60 iterations on a SciPy matrix of a million rows: {cores} threads over one"
            self.fill("default", "processes.threads", [{"name": name, "cores": cores}], 0, {"ratio": "Ratio"})

    def reader(self) -> None:
        case = {
            "name": f"Reading {reader.ENTRIES:,} entries, over scipy.io.mmread",
            "entries": reader.ENTRIES,
        }
        self.fill("other", "reader.both", [case], 0, {"ratio": "Figure"})


def main() -> int:
    parser, everything = argparse.ArgumentParser(description=__doc__), [*cases.MATRICES, *Speed.PARTS]
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--against", help="a revision in git to compare the first solve with")
    options = parser.parse_args()
    if min(options.ranks) < 1:
        parser.error("--ranks must be 1 or more")
    speed = Speed(vars(options))
    speed.matrices([name for name in cases.MATRICES if name in options.only])
    for part in Speed.PARTS:
        if part in options.only:
            getattr(speed, part)()
    return speed.publish(tables.laid_out(speed.grids, speed.solutions), tables=speed.grids)


if __name__ == "__main__":
    sys.exit(main())
