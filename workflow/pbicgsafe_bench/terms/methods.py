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
PLAIN_METHODS = {f"plain-{name}": name for name in names.METHODS if name != OWN}
"""The methods in plain NumPy that come with the harness, each with the name of its compiled twin."""
LABELS = (
    names.LABELS
    | {name: f"plain {names.LABELS[twin]}" for name, twin in PLAIN_METHODS.items()}
    | {name: f"PETSc {name}" for name in KSPS}
    | {f"scipy-{name}": f"SciPy {name}" for name in SCIPY_SOLVERS}
)
PAPER_FOUR = ("p-bicgsafe", "ssbicgsafe2", "bicgstab", "p-bicgstab")
REPLACEMENT = "p-bicgsafe-rr"
FORMS = {OWN_PIPELINED: {"pipeline": True}, OWN_FLEXIBLE: {"pipeline": False}}
OURS, PETSC, SCIPY, PYTHON = "pbicgsafe", "petsc", "scipy", "python"
PLAIN = "plain"
"""The library of a Python function that takes `reduce`, whether it is the harness's or a user's."""
ON_OUR_OPERATORS = OURS, PLAIN
"""The libraries whose products and reductions the harness can watch and delay."""
COMPILED = "compiled"
BASELINE = "ssbicgsafe2"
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
    if method in PLAIN_METHODS:
        return {"library": PLAIN, "name": PLAIN_METHODS[method], "options": {}}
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


def solvers_of(methods: Iterable[str], custom: dict[str, Peer]) -> dict[str, Peer]:
    return {method: custom.get(method) or described(method) for method in methods}


def of_the_library(methods: Iterable[str], custom: dict[str, Peer]) -> list[str]:
    """The library's methods that these run, under any label."""
    solvers = solvers_of(methods, custom).values()
    return list(dict.fromkeys(each["name"] for each in solvers if each["library"] == OURS))


def why_not_on_ranks(solver: Peer) -> str:
    """It is empty if the solver can run on several ranks."""
    if solver.get("preconditioner", {}).get("library") == PYTHON:
        return "a preconditioner from a Python function runs on one rank only"
    return {
        SCIPY: "SciPy's solvers run on one rank only",
        PYTHON: "a function that takes no `reduce` runs on one rank only",
    }.get(solver["library"], "")


def why_not_watched(solver: Peer) -> str:
    """It is empty if the solver's reductions can be counted and delayed."""
    return {
        PETSC: "a KSP makes its reductions inside PETSc, where the harness cannot count or delay them",
        SCIPY: "SciPy's solvers make no reductions that the harness can count or delay",
        PYTHON: "a function that takes no `reduce` makes no reductions that the harness can count or delay",
    }.get(solver["library"], "")


def kind_of(solver: Peer) -> str:
    """What its time depends on, besides the method: compiled code, a plain method's NumPy, or other Python."""
    is_python = solver["library"] in (SCIPY, PYTHON) or "sha256" in solver
    return PLAIN if solver["library"] == PLAIN else "Python" if is_python else COMPILED


def baseline_of(solver: Peer) -> Peer:
    """The ssBiCGSafe2 that is like it: plain if it is plain, and with its preconditioner."""
    own = {key: solver[key] for key in solver.keys() & {"preconditioner"}}
    return {"library": PLAIN if solver["library"] == PLAIN else OURS, "name": BASELINE, "options": {}} | own


def baselines(solvers: dict[str, Peer]) -> dict[str, str]:
    """For each method whose `baseline_of` is among these, the name of that."""
    pairs = ((method, base) for method in solvers for base in reversed(solvers))
    return {method: base for method, base in pairs if solvers[base] == baseline_of(solvers[method])}


def compared_with(method: str, solvers: dict[str, Peer]) -> str:
    """The one that its time is divided by. A plain method is compared only with a plain one, and no other is."""
    is_plain = solvers[method]["library"] == PLAIN
    alike = [name for name, each in solvers.items() if (each["library"] == PLAIN) == is_plain]
    return baselines(solvers).get(method) or (BASELINE if BASELINE in alike else alike[0])


def label(method: str) -> str:
    forms = {OWN: "", OWN_PIPELINED: ", pipelined", OWN_FLEXIBLE: ", flexible"}
    if method in forms:
        return f"{LABELS[OWN]}{forms[method]} (this project)"
    return LABELS.get(method) or method.replace("petsc-", "PETSc ", method.startswith("petsc-"))
