"""Running any method, ours or a peer, on a problem under a protocol."""

import re
from typing import Any

from petsc4py import PETSc

from pbicgsafe import METHODS, Result, Solver
from pbicgsafe.errors import NotFinite, UnfitPreconditioner
from pbicgsafe.instruments import Instruments
from pbicgsafe.names import OWN_PRECONDITIONERS, petsc_pc_type
from pbicgsafe_bench.experiments.problem import Problem
from pbicgsafe_bench.job import Obstacle
from pbicgsafe_bench.methods import SCIPY_PEER

AS_PRINTED = {"rtol": 1e-8, "maxiter": 10_000, "preconditioner": "none", "safeguards": False}
SETTINGS = ("rtol", "maxiter", "safeguards", "replace_every", "replace_until")


def _preconditioner(problem: Problem, kind: str) -> Any:
    if kind == "none":
        return None
    pc = PETSc.PC().create(problem.A.getComm())
    pc.setType(petsc_pc_type(kind, pc.getComm().size))
    pc.setOperators(problem.A)
    cause = ""
    try:
        pc.setUp()
        pc.setUpOnBlocks()
        if kind == "sor":  # it looks at the diagonal only when it is first applied
            pc.apply(problem.b, problem.b.duplicate())
        cause = "it met a zero pivot" if pc.getFailedReason() else ""
    except PETSc.Error as error:
        cause = re.sub(r"^\[ *\d+\] ", "", str(error).strip().splitlines()[-1])
    if cause := max(pc.getComm().tompi4py().allgather(cause)):
        raise Obstacle(problem.subject, f"the {kind} preconditioner cannot be built: {cause}")
    return pc


def run(problem: Problem, method: str, protocol: dict[str, Any], timed: bool = False, **hooks: Any) -> Result:
    """One solve, set-up included. `hooks` are those of `Instruments`, of which a peer takes only `observe`.

    A `timed` peer keeps no history.
    """
    A, b, kind = problem.A, problem.b, protocol["preconditioner"]
    ours = OWN_PRECONDITIONERS.get(kind)  # a peer gets PETSc's of the same name
    pc = ours if ours and method in METHODS else _preconditioner(problem, ours or kind)
    if method not in METHODS:
        from pbicgsafe_bench.experiments import peers

        peer = peers.scipy_bicgstab if method == SCIPY_PEER else peers.petsc
        return peer(
            problem, method, protocol["rtol"], protocol["maxiter"], pc, not timed, hooks.get("observe")
        )
    settings = {name: protocol[name] for name in SETTINGS if name in protocol}
    instruments = Instruments(**hooks, convert_first=True)
    try:
        # The workflow is about the pipelined method, also where the library would not pipeline.
        with Solver(A, pc, method, pipeline=True, instruments=instruments, **settings) as solver:
            return solver.solve(b)
    except (NotFinite, UnfitPreconditioner) as error:
        raise Obstacle(problem.subject, str(error)) from None


def outcome(result: Result) -> dict[str, Any]:
    """What every record keeps of a run."""
    return {
        "status": str(result.reason),
        "iterations": result.iterations,
        "true_residual": result.true_residual,
        "matvecs": result.matvecs,
    }
