"""The methods that the harness knows: the library's, and the peers that it compares them with."""

from collections.abc import Iterable
from typing import Any

from pbicgsafe import names

PETSC_PEERS = ("bcgs", "pipebcgs", "ibcgs", "fbcgsr", "bcgsl")
SCIPY_PEER = "scipy-bicgstab"
"""These are the peers of `make bench`."""
KSPS = (
    *(*PETSC_PEERS, "bicg", "cg", "cgne", "cgs", "cr", "dgmres", "fbcgs", "fgmres", "gcr", "gmres", "lcd"),
    *("lgmres", "lsqr", "minres", "pgmres", "pipefgmres", "pipegcr", "qmrcgs", "richardson"),
    *("tcqmr", "tfqmr"),
)
"""Those that go by their bare names. Any other is `petsc-NAME`."""
SCIPY_SOLVERS = ("bicg", "bicgstab", "cg", "cgs", "gcrotmk", "gmres", "lgmres", "minres", "qmr", "tfqmr")
OWN = "p-bicgsafe-auto"
"""This project's method, which is marked wherever it stands beside the paper's."""
OWN_PIPELINED = "p-bicgsafe-auto-pipelined"
"""For the survey, where the plain name is the library's default."""
OWN_FLEXIBLE = "p-bicgsafe-auto-flexible"
"""For the latency sweeps, where the plain name is the pipelined form."""
LABELS = (
    names.LABELS
    | {name: f"PETSc {name}" for name in KSPS}
    | {f"scipy-{name}": f"SciPy {name}" for name in SCIPY_SOLVERS}
)
PAPER_FOUR = ("p-bicgsafe", "ssbicgsafe2", "bicgstab", "p-bicgstab")
REPLACEMENT = "p-bicgsafe-rr"
FORMS = {OWN_PIPELINED: {"pipeline": True}, OWN_FLEXIBLE: {"pipeline": False}}
OURS, PETSC, SCIPY, PYTHON = "pbicgsafe", "petsc", "scipy", "python"
_PETSC_PRECONDITIONERS = ("jacobi", "sor", "ilu", "bjacobi", "asm", "gamg")
_OURS_BY_PLAIN_NAME = (*names.ONLY_OURS, "lu")
"""PETSc's LU is {pc: lu}."""
PRECONDITIONERS = ("none", *_PETSC_PRECONDITIONERS, *_OURS_BY_PLAIN_NAME, *names.OWN_PRECONDITIONERS)
"""Those that go by their bare names."""
Peer = dict[str, Any]
"""A solver or a preconditioner: its `library`, its `name` there, and its `options`.

A user's code has a `sha256`, a solver may have a `preconditioner` of its own, and a preconditioner has a `label`.
"""


def method_name(spelling: str) -> str:
    """As `pbicgsafe.names.method_name`, with the peers."""
    written = str(spelling).lower().replace("_", "-")
    if (bare := written.removeprefix("petsc-")) != written and bare.isascii() and bare.isalnum():
        return bare if bare in KSPS else written
    return names.method_name(spelling, LABELS)


def described(method: str) -> Peer:
    """One that goes by its name."""
    if method in (*names.METHODS, *FORMS):
        return {"library": OURS, "name": OWN if method in FORMS else method, "options": FORMS.get(method, {})}
    library = SCIPY if method.startswith("scipy-") else PETSC
    return {"library": library, "name": method.removeprefix(f"{library}-"), "options": {}}


def peer(method: str, custom: dict[str, Peer]) -> Peer | None:
    """None for one of the library's by its name. `custom` has those of the config that go by their labels."""
    return custom.get(method) or (None if method in (*names.METHODS, *FORMS) else described(method))


def preconditioner(name: str) -> Peer:
    """One that goes by its name."""
    ours = name if name in _OURS_BY_PLAIN_NAME else names.OWN_PRECONDITIONERS.get(name)
    library = OURS if ours else None if name == "none" else PETSC
    return {"library": library, "name": ours or name, "options": {}, "label": name}


def _with_their_preconditioners(parts: Iterable[Peer | None]) -> list[Peer]:
    return [each for part in parts if part for each in (part, part.get("preconditioner")) if each]


def users_code(*parts: Peer | None) -> str:
    """The checksums of the user's code that these hold. It is empty if they hold none."""
    checksums = {each["sha256"] for each in _with_their_preconditioners(parts) if "sha256" in each}
    return " ".join(sorted(checksums))


def runs_on_ranks(method: str, custom: dict[str, Peer]) -> bool:
    parts = _with_their_preconditioners([peer(method, custom)])
    return not any(each["library"] in (SCIPY, PYTHON) for each in parts)


def of_the_library(methods: Iterable[str], custom: dict[str, Peer]) -> list[str]:
    """The library's methods that these run, under any label."""
    solvers = (custom.get(method) or described(method) for method in methods)
    return list(dict.fromkeys(each["name"] for each in solvers if each["library"] == OURS))


def compared_with(methods: list[str]) -> str:
    """The one that the others' times are divided by."""
    return "ssbicgsafe2" if "ssbicgsafe2" in methods else next(iter(methods), "")


def label(method: str) -> str:
    forms = {OWN: "", OWN_PIPELINED: ", pipelined", OWN_FLEXIBLE: ", flexible"}
    if method in forms:
        return f"{LABELS[OWN]}{forms[method]} (this project)"
    return LABELS.get(method) or method.replace("petsc-", "PETSc ", method.startswith("petsc-"))
