"""The tables of `make bench`, laid out as in docs/performance.md and docs/large-systems.md."""

from collections import defaultdict
from typing import Any

from pbicgsafe_bench.analysis.intervals import HOW
from pbicgsafe_bench.benchmarks import rounds
from pbicgsafe_bench.benchmarks.common import Table, on
from pbicgsafe_bench.benchmarks.rounds import Cell
from pbicgsafe_bench.benchmarks.speed_cases import COLUMNS, PEERS, Batch
from pbicgsafe_bench.terms.methods import LABELS, OWN

Grid = dict[str, dict[str, Cell]]
"""By row, and then by column."""
CAPTION = f"Measured in interleaved rounds. {HOW} Words say why there is no figure."
TITLES = {
    # With the heading of the first column.
    "small": ("An iteration, with few rows on a rank", "Rows on a rank"),
    "summary": ("Time to a true 1e-8 with a preconditioner and all set-up, over that of bcgs", ""),
    "preconditioned": ("The same for each matrix", "Matrix"),
    "default": ("Without a preconditioner, and in a loop", "Measure"),
    "factoring": ("The set-up of our ILU(0), over that of PETSc's", "Matrix"),
    "complex": ("Complex systems", "Matrix"),
    "complex_petsc": ("Complex systems, on a complex PETSc", "Matrix"),
    "blocks": ("Blocks: time to a true 1e-8 with ILU and all set-up, over that of bcgs on BAIJ", "Matrix"),
    "adjoint": ("A transposed iteration over a plain one, in a kept Solver with ILU", "Matrix"),
    "large": ('Large systems: M="auto" to a true 1e-8 on one core, with all set-up', "System"),
    "plane": ("The plane of a million rows", "Measure"),
    "columns": (
        '32 sources and their adjoints on 22,500 nodes of triangles, with M="auto" and all set-up',
        "Threads",
    ),
    "other": ("Starting and reading", "Measure"),
}
_LARGE = ("stencil-108", "varied-108")
COMPARISONS = [
    # Matrix, ranks and peer.
    *((name, ranks, "pipebcgs") for name in _LARGE for ranks in (1, 2)),
    ("epb3", 1, "pipebcgs"),
    *((name, 1, "bcgs") for name in (*_LARGE, "epb3", "poisson3Da", "sherman3", "utm5940")),
]


def _in_units(seconds: Cell, unit: float) -> str:
    return seconds if isinstance(seconds, str) else rounds.shown(rounds.over(seconds, unit), ",.0f")


def _over(ours: Cell, theirs: Cell) -> Cell:
    return ours if isinstance(ours, str) else theirs if isinstance(theirs, str) else rounds.over(ours, theirs)


def _headlines(runs: dict[tuple[str, int], dict[str, Any]]) -> dict[str, Cell]:
    """`runs` has what `methods.side_by_side` found, by matrix and ranks."""
    lines = {
        f"An iteration on {name}, {on(ranks)}, over that of {peer}": _over(found[OWN], found[peer])
        for name, ranks, peer in COMPARISONS
        if (found := runs.get((name, ranks))) is not None
    }
    if isinstance(ends := runs.get(("epb3", 1), {}).get("to_solution"), dict):
        solved = {method: end["seconds"] for method, end in ends.items() if end["status"] == "converged"}
        if peers := [peer for peer in PEERS if peer in solved]:
            fastest = min(peers, key=lambda peer: rounds.estimate(solved[peer]).value)
            measure = f"Time to 1e-8 on epb3, over that of the fastest peer, {fastest}"
            lines[measure] = _over(solved.get(OWN, "the peer only"), solved[fastest])
    for (name, ranks), found in runs.items():
        if traffic := found.get("traffic"):
            moved, triad = traffic["bytes"], traffic["triad"]
            measure = f"Memory traffic on {name}, {on(ranks)}, over a triad's {triad / 1e9:.1f} GB/s"
            lines[measure] = found[OWN] | {"values": [moved / each / triad for each in found[OWN]["values"]]}
    return lines


def _solutions(runs: dict[tuple[str, int], dict[str, Any]]) -> Table:
    body = []
    for (name, ranks), found in runs.items():
        if isinstance(ends := found.get("to_solution", {}), str):
            body.append([name, str(ranks), "", ends, "", ""])
            continue
        for method, end in ends.items():
            cells = name, ranks, LABELS[method], end["status"], end["iterations"]
            body.append([*map(str, cells), _in_units(end["seconds"], 1e-3)])
    header = ["Matrix", "Ranks", "Method", "Outcome", "Iterations", "ms"]
    return "Time to a true residual of 1e-8, set-up included", CAPTION, header, body


def _columns(grid: Grid) -> list[str]:
    """Those that have any cell."""
    found = list(dict.fromkeys(column for row in grid.values() for column, cell in row.items() if cell))
    return [column for column in dict.fromkeys([*COLUMNS.values(), *found]) if column in found]


def _summary(grid: Grid) -> Grid:
    """Of each column, over the matrices that have a figure."""
    found: dict[str, Any] = defaultdict(dict)
    for column in _columns(grid):
        cells = [row.get(column, "") for row in grid.values()]
        ratios = sorted((cell for cell in cells if isinstance(cell, dict)), key=rounds.estimate)
        found["Geometric mean"][column] = rounds.geometric_mean(ratios) if ratios else ""
        found["Best"][column] = ratios[0] if ratios else ""
        found["Worst"][column] = ratios[-1] if ratios else ""
        found["Solved by both"][column] = str(len(ratios))
        found["By ours only"][column] = str(cells.count("ours only"))
        found["By bcgs only"][column] = str(cells.count("bcgs only"))
    return found


def _large_summary(grid: Grid) -> Grid:
    """A system that no peer solves counts as solved, but has no ratio."""
    *_, seconds, _, ratio = _columns(grid)
    solved = sum(isinstance(row[seconds], dict) for row in grid.values())
    summary = _summary({name: {ratio: row[ratio]} for name, row in grid.items()})
    count: Grid = {"Solved": {ratio: f"{solved} of {len(grid)}"}}
    return count | {row: summary[row] for row in ("Geometric mean", "Worst")}


def laid_out(measured: list[tuple[Batch, list[dict[str, Any]]]]) -> list[Table]:
    grids: dict[str, Grid] = defaultdict(lambda: defaultdict(dict))
    runs, tables = {}, []
    for batch, results in measured:
        for case, found in zip(batch.cases, results, strict=True):
            name = case["name"]
            for key, measure in case.get("measures", {}).items():
                grids["plane"][measure]["Ratio"] = found[key]
            for key, heading in batch.headings.items():
                if batch.table not in TITLES:  # the methods side by side
                    runs[name, batch.ranks] = found
                    grids[batch.table][heading][name] = _in_units(found[key], 1e-6)
                elif batch.table == "small":
                    grids["small"][heading][name] = found[key]
                else:
                    grids[batch.table][name][heading] = found[key]
    grids["default"] = {row: {"Ratio": cell} for row, cell in _headlines(runs).items()} | grids["default"]
    grids["summary"] = _summary(grids["preconditioned"])
    for key in dict.fromkeys([*TITLES, *grids]):
        grid, (title, first) = grids[key], TITLES.get(key, (key, "Method"))
        if key in ("complex", "complex_petsc", "blocks", "adjoint"):
            summary = _summary(grid)
            grid = grid | {row: summary[row] for row in ("Geometric mean", "Worst") if row in summary}
        elif key == "large" and grid:
            grid = grid | _large_summary(grid)
        columns = _columns(grid)
        body = [[name, *(rounds.shown(row.get(each, "")) for each in columns)] for name, row in grid.items()]
        tables.append((title, CAPTION, [first, *columns], body if columns else []))
    return [*tables, _solutions(runs)]
