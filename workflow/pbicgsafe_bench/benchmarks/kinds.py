"""`make bench`, by the kind of system: complex ones, those with blocks, and transposed solves."""

import json
from statistics import geometric_mean, median
from typing import Any

from pbicgsafe_bench.benchmarks import common

Columns = dict[str, dict[str, list[float] | str]]
"""For each heading and matrix, a ratio from each round, or why there is none."""
PARTS = {
    "complex": "Complex systems",
    "blocks": "Blocks: time to a true 1e-8 with ILU and all set-up, over that of bcgs on BAIJ",
    "adjoint": "A transposed iteration over a plain one, in a kept Solver with ILU",
}
GENERATED: list[dict[str, Any]] = [
    {"name": "generated 5-point", "grid": [256, 256]},
    {"name": "generated 7-point", "grid": [48, 48, 48]},
    {"name": "generated elements", "rows": 60_000},
]
COMPLEX = ("HB/young1c", "Bai/qc324", "Bai/dwg961b", "Bai/mhd1280a")
REAL = ("Averous/epb3", "FEMLAB/poisson3Da")
WITH_BLOCKS = ("Bai/af23560",), 4
CELLS: dict[str, dict[str, Any]] = {
    "5-point": {"grid": [160, 160]},
    "7-point": {"grid": [32, 32, 32]},
    "elements": {"rows": 18_000},
}


def _with_blocks(sizes: tuple[int, ...]) -> list[dict[str, Any]]:
    return [
        *(
            {"name": f"generated {name}, blocks of {size}", "block": size, **cells}
            for name, cells in CELLS.items()
            for size in sizes
        ),
        *(case | {"block": WITH_BLOCKS[1]} for case in common.cases(WITH_BLOCKS[0])),
    ]


def _cases(part: str) -> list[dict[str, Any]]:
    if part == "complex":
        return [*(case | {"damped": True} for case in GENERATED), *common.cases(COMPLEX)]
    return (
        _with_blocks((3, 4, 5))
        if part == "blocks"
        else [*GENERATED, *common.cases(REAL), *_with_blocks((4,))]
    )


def measure(part: str, rank_counts: list[int]) -> Columns:
    print(f"Timing {part} ...", flush=True)
    columns: Columns = {}
    for ranks in rank_counts:
        columns |= common.on_ranks("kinds_ranks", ranks, part, json.dumps(_cases(part)))
    return columns


def table(part: str, columns: Columns) -> common.Table:
    def shown(cell: list[float] | str) -> str:
        return cell if isinstance(cell, str) else common.spread(cell)

    names = next(iter(columns.values()), {})
    body = [[name, *(shown(column[name]) for column in columns.values())] for name in names]
    medians = [
        [median(cell) for cell in each.values() if isinstance(cell, list)] for each in columns.values()
    ]
    for label, summary in (("Geometric mean", geometric_mean), ("Worst", max)) if names else ():
        body.append([label, *(f"{summary(each):.2f}" if each else "" for each in medians)])
    caption = (
        "Measured: the median [range] of interleaved rounds, on one thread. Words say why there is no ratio."
    )
    return PARTS[part], caption, ["Matrix", *columns], body
