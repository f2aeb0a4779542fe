"""`make bench`: our methods beside PETSc's and SciPy's, as ratios within one run."""

import argparse
import json
from statistics import median
from typing import Any

import psutil

from pbicgsafe.names import METHODS
from pbicgsafe_bench.benchmarks import common, kinds, preconditioned, processes, reader
from pbicgsafe_bench.stack.cores import usable_cores
from pbicgsafe_bench.terms.methods import LABELS, OWN, PETSC_PEERS, SCIPY_PEER

PEERS = (*PETSC_PEERS, SCIPY_PEER)
Measured = dict[str, Any]


def _stencil(side: int, **case: Any) -> dict[str, Any]:
    # Weak convection, so that no method converges before its iterations are up.
    return {"grid": [side] * 3, "peclet": 0.02, **case}


CASES: dict[str, dict[str, Any]] = {
    "sherman3": {"source": "HB/sherman3", "iterations": 1000, "repeats": 7},
    "utm5940": {"source": "TOKAMAK/utm5940", "iterations": 1000, "repeats": 7},
    "epb3": {"source": "Averous/epb3", "iterations": 200, "repeats": 7, "to_solution": 3},
    "poisson3Da": {"source": "FEMLAB/poisson3Da", "iterations": 84, "repeats": 11, "to_solution": 7},
    "stencil-50": _stencil(50, iterations=90, repeats=5, to_solution=3),
    "stencil-108": _stencil(108, iterations=50, repeats=3),
    "varied-108": _stencil(108, iterations=60, repeats=3, methods=[OWN, "bcgs", "pipebcgs"], varied=True),
    "stencil-230": _stencil(230, iterations=32, repeats=3, methods=[OWN, "bcgs"], traffic=True, gigabytes=10),
}
COMPARISONS = [
    # Matrix, ranks and peer.
    *((name, ranks, "pipebcgs") for name in ("stencil-108", "varied-108") for ranks in (1, 2)),
    ("epb3", 1, "pipebcgs"),
    *(
        (name, 1, "bcgs")
        for name in ("stencil-108", "varied-108", "epb3", "poisson3Da", "sherman3", "utm5940")
    ),
]
PARTS = ("small", "preconditioned", "factoring", *kinds.PARTS, "repeated", "first", "threads", "reader")


def _measure(name: str, rank_counts: list[int]) -> list[Measured]:
    case: dict[str, Any] = {"name": name, "methods": [*METHODS, *PEERS]} | CASES[name]
    if psutil.virtual_memory().available < case.get("gigabytes", 0) * 2**30:
        print(f"Leaving out {name}: it needs {case['gigabytes']} GB of memory.")
        return []
    if "source" in case:
        if (path := common.find(case["source"])) is None:
            return []
        case["path"] = str(path)
    found = []
    for ranks in rank_counts:
        print(f"Timing {name} on {ranks} rank{'s' * (ranks > 1)} ...", flush=True)
        found.append(common.on_ranks("speed_ranks", ranks, json.dumps(case)))
    return found


def _fastest_peer(timed: dict[str, Measured]) -> str | None:
    solved = [peer for peer in PEERS if timed.get(peer, {}).get("status") == "converged"]
    return min(solved, key=lambda peer: median(timed[peer]["seconds"]), default=None)


def _headlines(results: list[Measured]) -> dict[str, list[float]]:
    runs, lines = {(each["name"], each["ranks"]): each for each in results}, {}
    for name, ranks, peer in COMPARISONS:
        if timed := runs.get((name, ranks), {}).get("per_iteration"):
            measure = f"An iteration on {name}, {ranks} rank{'s' * (ranks > 1)}, over that of {peer}"
            lines[measure] = common.ratios(timed[OWN], timed[peer])
    if (timed := runs.get(("epb3", 1), {}).get("to_solution")) and (fastest := _fastest_peer(timed)):
        solved = timed[OWN]["status"] == "converged"
        measure = f"Time to 1e-8 on epb3, over that of the fastest peer, {fastest}"
        lines[measure] = common.ratios(timed[OWN], timed[fastest]) if solved else [float("inf")]
    for each in (each for each in results if "traffic" in each):
        moved, triad = each["traffic"]["bytes"], each["traffic"]["triad"]
        where = f"{each['name']}, {each['ranks']} rank{'s' * (each['ranks'] > 1)}"
        shares = [moved / seconds / triad for seconds in each["per_iteration"][OWN]["seconds"]]
        lines[f"Memory traffic on {where}, over a triad's {triad / 1e9:.1f} GB/s"] = shares
    return lines


def _per_iteration(results: list[Measured]) -> tuple[list[str], list[list[str]]]:
    body = [
        [LABELS[method]]
        + [
            common.spread(timed["seconds"], ",.0f", 1e-6)
            if (timed := each["per_iteration"].get(method))
            else ""
            for each in results
        ]
        for method in (*METHODS, *PEERS)
    ]
    per_nonzero = (median(each["per_iteration"][OWN]["seconds"]) / each["matrix"]["nnz"] for each in results)
    body.append([f"{LABELS[OWN]}, ns per nonzero", *(f"{seconds * 1e9:.2f}" for seconds in per_nonzero)])
    return ["Method", *(each["name"] for each in results)], body if results else []


def _to_solution(results: list[Measured]) -> list[list[str]]:
    body = []
    for each in results:
        for method, timed in each.get("to_solution", {}).items():
            cells = each["name"], each["ranks"], LABELS[method], timed["status"], timed["iterations"]
            body.append([*map(str, cells), common.spread(timed["seconds"], ",.0f", 1e-3)])
    return body


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *PARTS], default=[*CASES, *PARTS])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--against", help="a revision in git to compare the first solve with")
    options = parser.parse_args()
    counts, only = [ranks for ranks in options.ranks if ranks <= usable_cores()], options.only
    results = [each for name in CASES if name in only for each in _measure(name, counts)]
    lines, solves, read = _headlines(results), [], None
    for ranks in counts if "small" in only else ():
        print(f"Timing small systems on {ranks} rank{'s' * (ranks > 1)} ...", flush=True)
        lines |= common.on_ranks("small_ranks", ranks)
    lines |= preconditioned.set_ups() if "factoring" in only else {}
    if "preconditioned" in only:
        print("Timing preconditioned solves ...", flush=True)
        solves = preconditioned.measure(counts)
    by_kind = {part: kinds.measure(part, counts) for part in kinds.PARTS if part in only}
    if "repeated" in only:
        print("Timing repeated solves ...", flush=True)
        lines |= common.on_ranks("repeated_ranks", 1)
    lines |= processes.first_solve(options.against) if "first" in only else {}
    lines |= processes.threads() if "threads" in only else {}
    if "reader" in only:
        read = reader.measure()
        lines[f"Reading {read['entries']:,} entries, over scipy.io.mmread"] = [read["ratio"]]
    how = "Measured: the median [range] of interleaved rounds."
    if results:
        how += f" PETSc's BLAS: {', '.join(results[0]['stack']['blas']) or 'not a tuned one'}."
    body = [[measure, common.spread(ratios)] for measure, ratios in lines.items()]
    tables = [("The default method", how, ["Measure", "Figure"], body), preconditioned.table(solves)]
    tables += [kinds.table(*each) for each in by_kind.items()]
    for ranks in counts:
        on_these = _per_iteration([each for each in results if each["ranks"] == ranks])
        tables.append(
            (f"µs per iteration on {ranks} rank{'s' * (ranks > 1)}", "Measured, median [range].", *on_these)
        )
    header = ["Matrix", "Ranks", "Method", "Outcome", "Iterations", "ms"]
    tables.append(
        ("Time to a true residual of 1e-8", "Measured, set-up included.", header, _to_solution(results))
    )
    common.publish(
        "speed",
        vars(options),
        tables,
        results=results,
        ratios=lines,
        preconditioned=solves,
        reader=read,
        kinds=by_kind,
    )


if __name__ == "__main__":
    main()
