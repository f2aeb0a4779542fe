"""The methods' names. Importing them loads no numerical library."""

import difflib

LABELS = {
    "bicgstab": "BiCGStab",
    "p-bicgstab": "p-BiCGStab",
    "gpbicg": "GPBi-CG",
    "ssbicgsafe2": "ssBiCGSafe2",
    "p-bicgsafe": "p-BiCGSafe",
    "p-bicgsafe-rr": "p-BiCGSafe-rr",
    "idr": "IDR(s)",
    "p-bicgsafe-auto": "p-BiCGSafe-auto",
}
METHODS = tuple(LABELS)
PIPELINED = tuple(name for name in METHODS if name.startswith("p-"))
REPLACE_EVERY = 100
"""The paper's m."""
SHADOW_VECTORS, MOST_SHADOW_VECTORS = 8, 32
"""The s of IDR(s)."""
DEFAULT_METHOD = "p-bicgsafe-auto"
PRODUCTS = ("auto", "diagonals", "ell", "csr", "petsc")
BLOCK_SIZES = range(2, 9)
"""Of the square blocks that our product and our preconditioners use."""
PRECONDITIONERS = ("jacobi", "block-jacobi", "ilu", "ilut", "amg", "lu", "auto")
OWN_PRECONDITIONERS = {f"own-{name}": name for name in PRECONDITIONERS}
"""What the command line and the workflow call ours. There, the plain names are SciPy's and PETSc's."""
ONLY_OURS = ("block-jacobi", "ilut", "amg", "auto")
"""Of those, the ones whose plain names are free."""
DROP = 1e-4
"""The drop tolerance of "ilut"."""
SWITCH = {
    "auto": "auto",
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}
"""How a command line or PETSc's options may spell a setting such as `pipeline`."""


def method_name(spelling: str, known: dict[str, str] = LABELS) -> str:
    """The name of a method, given its name or its label in any case, with `_` or `-`."""
    if isinstance(spelling, str) and spelling in known:
        return spelling
    wanted = str(spelling).lower().replace("_", "-")
    for name, label in known.items():
        if wanted in (name, label.lower()):
            return name
    nearest = difflib.get_close_matches(wanted, known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown method {spelling!r}.{hint} The methods are {', '.join(known)}.")


def preconditioner_name(spelling: str) -> str:
    wanted = spelling.lower().replace("_", "-")
    if (name := OWN_PRECONDITIONERS.get(wanted, wanted)) not in PRECONDITIONERS:
        raise ValueError(f"Unknown preconditioner {spelling!r}. Ours are {', '.join(PRECONDITIONERS)}.")
    return name


def petsc_pc_type(name: str, ranks: int) -> str:
    """PETSc's ILU is for one rank, and is what its block Jacobi puts on each block."""
    return "bjacobi" if name == "ilu" and ranks > 1 else name
