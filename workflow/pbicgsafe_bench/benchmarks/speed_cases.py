"""The cases of `make bench`. `rounds` and `to_solution` are the fewest rounds, unless an interval is tight sooner."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import psutil

from pbicgsafe.names import METHODS
from pbicgsafe_bench.benchmarks.common import Case, files, on
from pbicgsafe_bench.benchmarks.reader import ENTRIES
from pbicgsafe_bench.stack.cores import usable_cores
from pbicgsafe_bench.terms.methods import LABELS, OWN, PETSC_PEERS, SCIPY_PEER


class Batch(NamedTuple):
    """Cases for one function and one table. `headings` says which of the function's results go in, and where."""

    table: str
    function: str
    cases: list[Case]
    ranks: int
    headings: dict[str, str]


def _stencil(side: int, **case: Any) -> Case:
    # Weak convection, so that no method converges before its iterations are up.
    return {"grid": [side] * 3, "peclet": 0.02, **case}


PEERS = (*PETSC_PEERS, SCIPY_PEER)
MATRICES: dict[str, Case] = {
    "sherman3": {"source": "HB/sherman3", "iterations": 1000, "rounds": 7},
    "utm5940": {"source": "TOKAMAK/utm5940", "iterations": 1000, "rounds": 7},
    "epb3": {"source": "Averous/epb3", "iterations": 200, "rounds": 7, "to_solution": 5},
    "poisson3Da": {"source": "FEMLAB/poisson3Da", "iterations": 84, "rounds": 11, "to_solution": 7},
    "stencil-50": _stencil(50, iterations=90, to_solution=5),
    "stencil-108": _stencil(108, iterations=50),
    "varied-108": _stencil(108, iterations=60, methods=[OWN, "bcgs", "pipebcgs"], varied=True),
    "stencil-230": _stencil(230, iterations=32, methods=[OWN, "bcgs"], traffic=True, gigabytes=10),
}
PRECONDITIONED = (
    *("Hamm/add32", "Hamm/memplus", "HB/bcsstk18", "HB/sherman3", "HB/sherman5", "Averous/epb1"),
    *("Averous/epb3", "FEMLAB/poisson3Da", "Simon/raefsky1", "TOKAMAK/utm5940", "MathWorks/Pd"),
    *("Bai/af23560", "Bai/cryg10000", "Engwirda/airfoil_2d", "FIDAP/ex40", "Grund/poli", "Grund/poli_large"),
)
COLUMNS = {
    ("own-ilu", 1): "Our ILU",
    ("own-ilu", 2): "Our ILU, 2 ranks",
    ("own-jacobi", 1): "Our Jacobi",
    ("ksp-ilu", 1): "KSP, PETSc's ILU",
    ("ksp-gamg", 1): "KSP, GAMG",
    ("both-ilu", 1): "KSP, our ILU",
    ("both-ilu", 2): "KSP, our ILU, 2 ranks",
    ("both-jacobi", 1): "KSP, our Jacobi",
}
GENERATED: list[Case] = [
    {"name": "generated 5-point", "grid": [256, 256]},
    {"name": "generated 7-point", "grid": [48, 48, 48]},
    {"name": "generated elements", "rows": 60_000},
]
CELLS: dict[str, Case] = {
    "5-point": {"grid": [160, 160]},
    "7-point": {"grid": [32] * 3},
    "elements": {"rows": 18_000},
}
_GAMG, _ILU, _PYAMG, _MMD, _COLAMD = "bcgs, GAMG", "bcgs, ILU", "bicgstab, pyamg", "splu, MMD", "splu, COLAMD"
LARGE: dict[str, Case] = {
    "plane-100k": {"system": ["transport", 316], "first": _PYAMG},
    "plane-1M": {"system": ["transport", 1000], "first": _PYAMG},
    "cube-1M": {"system": ["transport", 100, 3], "first": _GAMG},
    "contrast": {"system": ["contrast", 400], "first": _MMD},
    "convection": {"system": ["transport", 400, 2, 30_000], "first": _MMD},
    "triangles": {"system": ["triangles", 160_000], "first": _GAMG},
    "tetrahedra": {"system": ["tetrahedra", 70_000], "first": _ILU},
    "four-fields": {"system": ["four_fields", 125], "first": _MMD},
    "saddle-point": {"system": ["oseen", 145], "first": _COLAMD},
    "bordered": {"system": ["bordered", 250], "first": _MMD},
    "helmholtz": {"system": ["helmholtz", 300], "first": _MMD},
}
"""A kind of `large_systems` with its arguments, and the peer that is screened first, as it is likely the fastest."""
_RACE = {"ours": "Our seconds", "peer": "Fastest peer", "ratio": "Ours over the peer's"}


def matrices(only: list[str], counts: list[int]) -> Iterator[Batch]:
    cases, methods = list[Case](), [*METHODS, *PEERS]
    for name in (name for name in MATRICES if name in only):
        case: Case = {"name": name, "methods": methods} | MATRICES[name]
        if psutil.virtual_memory().available < case.get("gigabytes", 0) * 2**30:
            print(f"Leaving out {name}: it needs {case['gigabytes']} GB of memory.")
        else:
            cases += [case | file for file in files([case["source"]])] if "source" in case else [case]
    headings = {method: LABELS[method] for method in methods} | {"nonzero": f"{LABELS[OWN]}, ns per nonzero"}
    for ranks in counts:
        yield Batch(f"µs per iteration on {on(ranks)}", "methods.side_by_side", cases, ranks, headings)


def small(counts: list[int]) -> Iterator[Batch]:
    ways = "Solver", "KSP"
    cases = [{"name": f"{n:,}, {way}", "rows": n, "way": way} for n in (256, 1024) for way in ways]
    for ranks in counts:
        pipelined = {
            "pipebcgs": f"Pipelined, {on(ranks)}, over pipebcgs",
            "p-bicgsafe": f"Pipelined between refreshes, {on(ranks)}, over p-BiCGSafe",
        }
        headings = pipelined if ranks > 1 else {"bcgs": "Flexible, 1 rank, over bcgs"}
        yield Batch("small", "iterations.few_rows", cases, ranks, headings)


def preconditioned(counts: list[int]) -> Iterator[Batch]:
    cases = [_stencil(64, name="varied-64", peclet=0.1, varied=True), *files(PRECONDITIONED)]
    for ranks in counts:
        if headings := {key: title for (key, count), title in COLUMNS.items() if count == ranks}:
            asked = [case | {"kinds": list(headings)} for case in cases]
            yield Batch("preconditioned", "solves.preconditioned", asked, ranks, headings)


def factoring(counts: list[int]) -> Iterator[Batch]:
    """The matrices have 25 entries or more in a row, and a full diagonal."""
    cases = [{"name": "generated 27-point", "box": 30}, *files(["FEMLAB/poisson3Da", "Simon/raefsky1"])]
    yield Batch("factoring", "solves.factoring", cases, 1, {"row": "Entries in a row", "ratio": "Ratio"})


def complex_systems(counts: list[int]) -> Iterator[Batch]:
    cases = [case | {"damped": True} for case in GENERATED]
    cases += files(["HB/young1c", "Bai/qc324", "Bai/dwg961b", "Bai/mhd1280a"])
    if 1 in counts:
        headings = {"none": "An iteration, over a real one", "ilu": "The same with ILU"}
        headings["scipy"] = "To 1e-8, over SciPy's bicgstab"
        yield Batch("complex", "iterations.complex_over_real", cases, 1, headings)
    cases = [case | {"complex": True, "kinds": ["own-ilu"], "rounds": 9} for case in cases]
    for ranks in counts:
        headings = {"own-ilu": f"To 1e-8 with ILU, over bcgs, {on(ranks)}"}
        yield Batch("complex_petsc", "solves.preconditioned", cases, ranks, headings)


def _with_blocks(*sizes: int) -> list[Case]:
    generated = [
        {"name": f"generated {name}, blocks of {size}", "block": size, **cells}
        for name, cells in CELLS.items()
        for size in sizes
    ]
    return generated + [case | {"block": 4} for case in files(["Bai/af23560"])]


def blocks(counts: list[int]) -> Iterator[Batch]:
    cases = [case | {"kinds": ["own-ilu", "both-ilu"], "rounds": 9} for case in _with_blocks(3, 4, 5)]
    for ranks in counts:
        headings = {"own-ilu": f"solve, {on(ranks)}", "both-ilu": f"KSP, {on(ranks)}"}
        yield Batch("blocks", "solves.preconditioned", cases, ranks, headings)


def adjoint(counts: list[int]) -> Iterator[Batch]:
    cases = [*GENERATED, *files(["Averous/epb3", "FEMLAB/poisson3Da"]), *_with_blocks(4)]
    for ranks in counts:
        headings = ({"scipy": "SciPy"} if ranks == 1 else {}) | {"petsc": f"PETSc, {on(ranks)}"}
        yield Batch("adjoint", "iterations.transposed_over_plain", cases, ranks, headings)


def repeated(counts: list[int]) -> Iterator[Batch]:
    cases: list[Case] = []
    for grid in ([15, 10], [40, 25], [100, 100]):
        name = f"1,000 steps of a kept Solver with spilu, n = {math.prod(grid):,}, over SciPy's bicgstab"
        cases.append({"name": name, "grid": grid, "steps": 1000})
    for pc, words in (("none", "no preconditioner"), ("ilu", "PETSc's ILU")):
        name = f"Two iterations in a kept KSP, n = 10,000, {words}, over bcgs"
        cases.append({"name": name, "grid": [100, 100], "pc": pc})
    yield Batch("default", "repeated.kept", cases, 1, {"ratio": "Ratio"})


def large(counts: list[int], only: Collection[str] = tuple(LARGE)) -> Iterator[Batch]:
    """A case's `measures` are further results of its function, each with the words for its line."""
    cases = {name: case | {"name": f"generated {name}"} for name, case in LARGE.items() if name in only}
    if plane := cases.get("plane-1M"):
        measures = {
            _GAMG: "plane-1M, 1 rank, over bcgs with GAMG",
            "smaller": "plane-1M over our own plane-100k",
        }
        cases["plane-1M"] = plane | {"smaller": LARGE["plane-100k"]["system"], "measures": measures}
    for ranks in counts:
        if ranks == 1:
            headings = {"rows": "Rows", "ended": "Ends on", "iterations": "Iterations"} | _RACE
            yield Batch("large", "large.on_one_core", list(cases.values()), 0, headings)
        elif plane:
            measures = {M: f'plane-1M, {on(ranks)}, M="{M}", over bcgs with GAMG' for M in ("auto", "amg")}
            yield Batch("plane", "large.on_ranks", [plane | {"measures": measures}], ranks, {})


def columns(counts: list[int]) -> Iterator[Batch]:
    cases = [
        {"name": str(threads), "threads": threads, "system": ["triangles", 22_500], "sources": 32}
        for threads in sorted({1, usable_cores()})
    ]
    yield Batch("columns", "large.sources_and_adjoints", cases, 0, {"ended": "Ends on"} | _RACE)


def without_mpi(only: list[str], revision: str | None) -> Iterator[Batch]:
    if "first" in only:
        unit = f"over that of revision {revision}" if revision else "in seconds"
        case: Case = {"name": f"The first solve with an empty kernel cache, {unit}", "against": revision}
        yield Batch("other", "processes.first_solve", [case], 0, {"ratio": "Figure"})
    if "threads" in only and (cores := usable_cores()) > 1:
        name = f"60 iterations on a SciPy matrix of a million rows: {cores} threads over one"
        yield Batch("default", "processes.threads", [{"name": name, "cores": cores}], 0, {"ratio": "Ratio"})
    if "reader" in only:
        case = {"name": f"Reading {ENTRIES:,} entries, over scipy.io.mmread", "entries": ENTRIES}
        yield Batch("other", "reader.both", [case], 0, {"ratio": "Figure"})


PARTS: dict[str, Callable[[list[int]], Iterator[Batch]]] = {
    part.__name__: part
    for part in (small, preconditioned, factoring, blocks, adjoint, repeated, large, columns)
}
PARTS["complex"] = complex_systems
