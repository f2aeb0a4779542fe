"""Building a trial's preconditioner, in the form that its solver takes."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pbicgsafe
from pbicgsafe.errors import UserError
from pbicgsafe.names import DROP
from pbicgsafe_bench.experiments.serial import SerialProblem
from pbicgsafe_bench.experiments.solvers import users
from pbicgsafe_bench.experiments.solvers.trial import Trial
from pbicgsafe_bench.jobs.task import Obstacle
from pbicgsafe_bench.terms.methods import ON_OUR_OPERATORS, OURS, PETSC, PYTHON
from pbicgsafe_bench.terms.outcomes import NOT_APPLICABLE


def _library(trial: Trial) -> str | None:
    """Whose code it is. On a complex system, our Jacobi and ILU stand in for PETSc's."""
    kind = trial.preconditioner
    has_twin = kind["library"] == PETSC and kind["name"] in ("jacobi", "ilu") and not kind["options"]
    if kind["library"] == OURS and kind["name"] == "auto" and trial.solver["library"] != OURS:
        cause = "only the library's compiled methods can choose their preconditioner"
        raise Obstacle(trial.problem.subject, cause, False, NOT_APPLICABLE)
    return OURS if has_twin and trial.problem.is_complex else kind["library"]


def _budget(trial: Trial) -> float | None:
    return trial.solver["options"].get("memory_budget") if trial.solver["library"] == OURS else None


def _ours(name: str, A: Any, budget: float | None = None) -> Any:
    if make := {"jacobi": pbicgsafe.Jacobi, "block-jacobi": pbicgsafe.BlockJacobi}.get(name):
        return make(A)
    if name in ("amg", "lu"):
        return (pbicgsafe.AMG if name == "amg" else pbicgsafe.LU)(A, memory_budget=budget)
    return pbicgsafe.ILU(A, DROP if name == "ilut" else None, memory_budget=budget)


def _users(trial: Trial) -> tuple[LinearOperator, float | None]:
    """With its entries, if it tells them."""
    place, options = trial.preconditioner["name"], trial.preconditioner["options"]
    problem = SerialProblem.of(trial.problem)
    A = problem.A
    make = users.function(place)
    try:
        inspect.signature(make).bind(A, **options)
    except TypeError as error:
        raise UserError(f"{place} cannot be called with A and its options: {error}") from None
    made = make(A.copy(), **options)
    if hasattr(made, "matvec") or isinstance(made, np.ndarray) or scipy.sparse.issparse(made):
        M = aslinearoperator(made)
    elif callable(apply := getattr(made, "solve", made)):
        M = LinearOperator(A.shape, apply, dtype=problem.b.dtype)
    else:
        raise TypeError(f"{place} must return an operator, but returned {type(made).__name__}")
    if M.shape != A.shape:
        raise ValueError(f"{place} returned an operator of shape {M.shape}, for an A of {A.shape}")
    return M, getattr(made, "nnz", None)


def _without_petsc(trial: Trial, library: str | None) -> tuple[Any, Callable[[], float | None]]:
    """M, and a function for the entries that it stores."""
    name = trial.preconditioner["name"]
    if library == OURS and trial.solver["library"] in ON_OUR_OPERATORS:
        budget = _budget(trial)
        return name, lambda: None if name == "auto" else _ours(name, trial.problem.in_blocks, budget).nnz
    if library == OURS:
        M = _ours(name, SerialProblem.of(trial.problem).in_blocks)
        return M, lambda: M.nnz
    M, entries = _users(trial) if library == PYTHON else (None, None)
    return M, lambda: entries


def _petsc_options(trial: Trial) -> dict[str, Any]:
    own = trial.solver["options"] if trial.solver["library"] == PETSC else {}
    other = trial.preconditioner["options"] if trial.preconditioner["library"] == PETSC else {}
    if clash := [name for name in own if other.get(name, own[name]) != own[name]]:
        raise UserError(f"-{clash[0]} has one value for the solver, and another for its preconditioner")
    return own | other


@contextlib.contextmanager
def _building(trial: Trial) -> Iterator[tuple[Trial, Any, list[str]]]:
    """The trial with its M, a function for the entries that M stores, and afterwards the options that went unused."""
    library, solver, name = _library(trial), trial.solver["library"], trial.preconditioner["name"]
    wants_petscs_product = solver == OURS and trial.solver["options"].get("product") == PETSC
    if PETSC not in (library, solver) and not wants_petscs_product:
        M, entries = _without_petsc(trial, library)
        stays = solver in ON_OUR_OPERATORS and library != PYTHON
        problem = trial.problem if stays else SerialProblem.of(trial.problem)
        yield replace(trial, problem=problem, M=M), entries, []
        return
    problem, given = trial.problem.on_petsc(), _petsc_options(trial)
    from pbicgsafe_bench.experiments.solvers import petsc_preconditioners as petsc

    by_blocks = (library, name) == (PETSC, "ilu") and problem.A.getComm().size > 1
    with petsc.options(given, by_blocks) as unused:
        if library != PETSC and (library, solver) != (OURS, PETSC):
            M, entries = _without_petsc(trial, library)
            M = petsc.as_pc(M, problem.A) if isinstance(M, LinearOperator) else M
            yield replace(trial, problem=problem, M=M), entries, unused
            return
        shifted = trial.protocol.get("shifted", False)
        pc = petsc.ours(problem, name) if library == OURS else petsc.made(problem, name, shifted, bool(given))
        changes = {"problem": problem, "M": pc}
        if solver not in (*ON_OUR_OPERATORS, PETSC):
            changes = {"problem": SerialProblem.of(trial.problem), "M": petsc.as_operator(pc)}
        yield replace(trial, **changes), lambda: petsc.stored_entries(pc), unused


@contextlib.contextmanager
def built(trial: Trial) -> Iterator[Trial]:
    """The trial with its M, and its problem on the side of its solver. PETSc's options hold during the block."""
    with _building(trial) as (ready, _, unused):
        yield ready
    if unused:
        owners = [each["name"] for each in (trial.solver, trial.preconditioner) if each["library"] == PETSC]
        raise UserError(f"PETSc's {' with '.join(owners)} has no option -{unused[0]}")


def measured(trial: Trial) -> dict[str, float | None]:
    """The least of its set-up's times, and its entries over those of A. Ours is made as a solver takes up A."""
    if not trial.preconditioner["library"]:
        return {}
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 0.2:
        began = perf_counter()
        with _building(trial) as (ready, count, _):
            if isinstance(ready.M, str):
                A = ready.problem.in_blocks
                pbicgsafe.Solver(A, ready.M, threads=1, memory_budget=_budget(trial)).close()
            seconds.append(perf_counter() - began)
            entries = count()
    fill = entries and entries / max(1, trial.problem.subject["nnz"])
    return {"set_up_seconds": min(seconds), "fill": fill}
