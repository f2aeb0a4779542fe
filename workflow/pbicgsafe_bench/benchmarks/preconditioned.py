"""`make bench`, preconditioned: the default method's time to a true 1e-8, over that of PETSc's `bcgs`."""

import json
from statistics import geometric_mean, median
from typing import Any

from pbicgsafe_bench.benchmarks import common

MATRICES = (
    *("Hamm/add32", "Hamm/memplus", "HB/bcsstk18", "HB/sherman3", "HB/sherman5", "Averous/epb1"),
    *(
        "Averous/epb3",
        "FEMLAB/poisson3Da",
        "Simon/raefsky1",
        "TOKAMAK/utm5940",
        "MathWorks/Pd",
        "Bai/af23560",
    ),
    *("Bai/cryg10000", "Engwirda/airfoil_2d", "FIDAP/ex40", "Grund/poli", "Grund/poli_large"),
)
STENCIL = {"name": "varied-64", "grid": [64] * 3, "peclet": 0.1, "varied": True}
COLUMNS = {
    ("own-ilu", 1): "Our ILU",
    ("own-ilu", 2): "Our ILU, 2 ranks",
    ("own-jacobi", 1): "Our Jacobi",
    ("both-ilu", 1): "KSP, our ILU",
    ("both-ilu", 2): "KSP, our ILU, 2 ranks",
    ("both-jacobi", 1): "KSP, our Jacobi",
    ("ksp-ilu", 1): "KSP, PETSc's ILU",
    ("ksp-gamg", 1): "KSP, GAMG",
}


LONG_ROWS = ("FEMLAB/poisson3Da", "Simon/raefsky1")
"""Those with 25 entries or more in a row, and a full diagonal."""


def set_ups() -> dict[str, list[float]]:
    return common.on_ranks("factoring_ranks", 1, json.dumps(common.cases(LONG_ROWS)))


def measure(rank_counts: list[int]) -> list[dict[str, Any]]:
    cases = [STENCIL, *common.cases(MATRICES)]
    results = []
    for ranks in rank_counts:
        if kinds := [kind for kind, count in COLUMNS if count == ranks]:
            results += common.on_ranks("preconditioned_ranks", ranks, json.dumps(cases), json.dumps(kinds))
    return results


def _cell(pair: dict[str, Any]) -> float | str:
    ours, theirs = pair["ours"], pair["bcgs"]
    if ours["solved"] and theirs["solved"]:
        return median(common.ratios(ours, theirs))
    return "ours only" if ours["solved"] else "bcgs only" if theirs["solved"] else "neither"


def table(results: list[dict[str, Any]]) -> common.Table:
    columns = {
        title: {each["name"]: _cell(each[kind]) for each in results if each["ranks"] == ranks}
        for (kind, ranks), title in COLUMNS.items()
    }
    columns = {title: column for title, column in columns.items() if column}
    for column in columns.values():
        both = [cell for cell in column.values() if isinstance(cell, float)]
        column["Geometric mean"], column["Worst"] = (geometric_mean(both), max(both)) if both else ("", "")
        column["Solved by both"] = str(len(both))
    body = []
    for name in next(iter(columns.values()), {}):
        cells = [column[name] for column in columns.values()]
        body.append([name, *(f"{cell:.2f}" if isinstance(cell, float) else cell for cell in cells)])
    caption = (
        "Measured: the median of interleaved rounds. All set-up counts on both sides, and bcgs has PETSc's "
        "preconditioner of the same kind. Words say which of the two reached the tolerance."
    )
    return "Time to a true 1e-8 with a preconditioner, over that of bcgs", caption, ["Matrix", *columns], body
