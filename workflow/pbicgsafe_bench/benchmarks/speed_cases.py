"""The cases of `make bench`. `rounds` and `to_solution` are the fewest rounds, unless an interval is tight sooner."""

from typing import Any

from pbicgsafe_bench.benchmarks.common import Case, files
from pbicgsafe_bench.terms.methods import OWN, PETSC_PEERS, SCIPY_PEER

PEERS = (*PETSC_PEERS, SCIPY_PEER)


def _stencil(side: int, **case: Any) -> Case:
    # Weak convection, so that no method converges before its iterations are up.
    return {"grid": [side] * 3, "peclet": 0.02, **case}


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
COMPARISONS = [
    # Matrix, ranks and peer.
    *((name, ranks, "pipebcgs") for name in ("stencil-108", "varied-108") for ranks in (1, 2)),
    ("epb3", 1, "pipebcgs"),
    *(
        (name, 1, "bcgs")
        for name in ("stencil-108", "varied-108", "epb3", "poisson3Da", "sherman3", "utm5940")
    ),
]
SMALL: list[Case] = [
    {"name": f"{rows:,}, {way}", "rows": rows, "way": way}
    for rows in (256, 1024)
    for way in ("Solver", "KSP")
]

STENCIL: Case = {"name": "varied-64", "grid": [64] * 3, "peclet": 0.1, "varied": True}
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
BOX: Case = {"name": "generated-27-point-30", "box": 30}
LONG_ROWS = ("FEMLAB/poisson3Da", "Simon/raefsky1")
"""Those with 25 entries or more in a row, and a full diagonal."""

GENERATED: list[Case] = [
    {"name": "generated 5-point", "grid": [256, 256]},
    {"name": "generated 7-point", "grid": [48, 48, 48]},
    {"name": "generated elements", "rows": 60_000},
]
COMPLEX = ("HB/young1c", "Bai/qc324", "Bai/dwg961b", "Bai/mhd1280a")
COMPLEX_COLUMNS = {
    "none": "An iteration, over a real one",
    "ilu": "The same with ILU",
    "scipy": "To 1e-8, over SciPy's bicgstab",
}
REAL = ("Averous/epb3", "FEMLAB/poisson3Da")
CELLS: dict[str, Case] = {
    "5-point": {"grid": [160, 160]},
    "7-point": {"grid": [32, 32, 32]},
    "elements": {"rows": 18_000},
}


def with_blocks(*sizes: int) -> list[Case]:
    generated = [
        {"name": f"generated {name}, blocks of {size}", "block": size, **cells}
        for name, cells in CELLS.items()
        for size in sizes
    ]
    return generated + [case | {"block": 4} for case in files(["Bai/af23560"])]
