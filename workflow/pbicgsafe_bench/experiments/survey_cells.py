"""One cell of the survey: a solver with a preconditioner on a matrix, under a budget of products."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse

from pbicgsafe.errors import UnfitPreconditioner
from pbicgsafe.names import PRECONDITIONERS
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.experiments.serial import SerialProblem
from pbicgsafe_bench.experiments.solvers import preconditioners
from pbicgsafe_bench.experiments.solvers.failures import explained
from pbicgsafe_bench.experiments.solvers.trial import Trial
from pbicgsafe_bench.jobs.task import Obstacle
from pbicgsafe_bench.terms import methods
from pbicgsafe_bench.terms.methods import OURS, PETSC
from pbicgsafe_bench.terms.outcomes import ERROR, NO_PRECONDITIONER, NOT_APPLICABLE

FUTILE_RESTARTS = 5
LAST_ITERATION = 2
"""The most products that an iteration which has begun may still take."""
SHORT_SECONDS = 0.1
"""A solve that takes less is timed three times."""


def _limits(solver: methods.Peer, products: int) -> dict[str, int]:
    """PETSc's last iteration has to end within the budget. Its bcgsl reads the limit only once, and goes in pairs."""
    if solver["library"] != PETSC:
        return {"maxiter": products, "products": products}
    most = max(1, products - LAST_ITERATION)
    return {"maxiter": max(2, most // 4 * 2) if solver["name"] == "bcgsl" else most, "products": most}


class Cell:
    def __init__(self, A: scipy.sparse.csr_array, subject: dict[str, Any], settings: dict[str, Any]) -> None:
        b = A @ np.random.default_rng(settings["seed"]).uniform(0.5, 1.5, A.shape[0])
        self.problem, self.settings = SerialProblem(A, b, subject), settings
        self.rtol, self.budget = settings["rtol"], settings["products"]

    def _with_whole_diagonal(self) -> SerialProblem:
        entries, places = self.problem.A.tocoo(), np.arange(len(self.problem.b))
        where = np.r_[entries.row, places], np.r_[entries.col, places]
        A = scipy.sparse.csr_array((np.r_[entries.data, 0 * places], where), entries.shape)
        return replace(self.problem, A=A)

    def _ours(self, trial: Trial) -> dict[str, Any]:
        """Like a peer, it is not charged for the product that checks its answer."""
        result = solvers.attempt(trial)
        found = {"x": result.x, "products": result.matvecs - 1, "reason": str(result.reason)}
        return found | {
            "permuted": result.permuted,
            "chosen": result.preconditioner,
            "idr_iterations": result.idr_iterations,
        }

    def _theirs(self, trial: Trial) -> dict[str, Any]:
        """One that stops short of the true tolerance goes on from its x, while it has products and gains."""
        x, r, norm = np.zeros_like(self.problem.b), self.problem.b, 1.0
        products = futile = attempts = 0
        reason, most = "max_iterations", self.budget - 2 * LAST_ITERATION
        while self.rtol < norm < np.inf and products < most and futile < FUTILE_RESTARTS:
            rtol = self.rtol / norm / (2 * 10**futile if attempts else 1)
            attempts, before = attempts + 1, norm
            limits = {"rtol": rtol} | _limits(trial.solver, self.budget - products)
            result = solvers.attempt(replace(trial, problem=trial.problem.posed(r), protocol=limits))
            norm = self.problem.relative(r := self.problem.residual(x := x + result.x))
            products, reason = products + result.matvecs - (norm <= self.rtol), str(result.reason)
            futile = 0 if norm < 0.9 * before else futile + 1
        return {"x": x, "products": products, "reason": reason}

    def _solve(self, trial: Trial) -> dict[str, Any]:
        with preconditioners.built(trial) as ready:
            return (self._ours if trial.solver["library"] == OURS else self._theirs)(ready)

    def _outcome(self, trial: Trial) -> dict[str, Any]:
        found: dict[str, Any] = self._solve(trial) | preconditioners.measured(trial)
        reason, norm = found.pop("reason"), self.problem.true_residual(found.pop("x"))
        if not (norm <= self.rtol and found["products"] <= self.budget):
            status = "max_iterations" if norm <= self.rtol else reason
            return found | {"status": status, "true_residual": norm}
        seconds: list[float] = []
        while not seconds or (len(seconds) < 3 and seconds[0] < SHORT_SECONDS):  # with no counting, and warm
            began = perf_counter()
            self._solve(replace(trial, timed=True))
            seconds.append(perf_counter() - began)
        return found | {"status": "solved", "true_residual": norm, "seconds": min(seconds)}

    def _trial(self) -> Trial:
        """Here the plain names of Jacobi and ILU(0) mean ours, for every solver. Our methods have their defaults."""
        method, kind = self.settings["method"], self.settings["kind"]
        solver, name = self.settings["peer"] or methods.described(method), kind["label"]
        if solver.get("preconditioner", {"label": name})["label"] != name:
            raise Obstacle(self.problem.subject, "it has a preconditioner of its own", False, NOT_APPLICABLE)
        if name in PRECONDITIONERS and kind == methods.preconditioner(name):
            kind = methods.preconditioner(f"own-{name}")
        protocol = {"rtol": self.rtol, "maxiter": self.budget // 2, "pipeline": "auto"}
        return Trial(self.problem, method, solver, kind, protocol, history=False).on_a_copy()

    def outcome(self) -> dict[str, Any]:
        try:
            with explained(trial := self._trial()):
                try:
                    return self._outcome(trial)
                except UnfitPreconditioner:
                    if trial.preconditioner["library"] != PETSC:
                        raise
                remedied = trial.protocol | {"shifted": True}  # PETSc's best remedy for a zero pivot
                return self._outcome(replace(trial, problem=self._with_whole_diagonal(), protocol=remedied))
        except Obstacle as obstacle:
            status = obstacle.status or ERROR
            mistake = obstacle.mistake and status != NO_PRECONDITIONER
            return {"status": status, "cause": obstacle.contents["cause"], "mistake": mistake}
