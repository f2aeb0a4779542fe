"""One cell of the survey: a solver with a preconditioner on a matrix, under a budget of products."""

import functools
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import pbicgsafe
from pbicgsafe.errors import UnfitPreconditioner, UserError
from pbicgsafe_bench import methods
from pbicgsafe_bench.experiments import scipy_peers
from pbicgsafe_bench.job import Obstacle
from pbicgsafe_bench.methods import OWN, OWN_PIPELINED, Peer

FUTILE_RESTARTS = 5
LAST_ITERATION = 2
"""The most products that an iteration which has begun may still take."""
SHORT_SECONDS = 0.1
"""A solve that takes less is timed three times."""
Attempt = Callable[[np.ndarray, float, int, bool], tuple[np.ndarray, int, str]]
"""From b, rtol, the most products and whether to count them: x, the products, and why it stopped."""


class Cells:
    def __init__(self, A: scipy.sparse.csr_array, name: str, settings: dict[str, Any]) -> None:
        self.A, self.name, self.rtol, self.budget = A, name, settings["rtol"], settings["products"]
        self.b = A @ np.random.default_rng(settings["seed"]).uniform(0.5, 1.5, A.shape[0])
        self.peers = settings["peers"]
        with np.errstate(all="ignore"):
            self._unit = abs(self.b).max()
            self._b_norm = np.linalg.norm(self.b / self._unit)

    def _residual(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        with np.errstate(all="ignore"):
            r = self.b - self.A @ x
            return r, float(np.linalg.norm(r / self._unit) / self._b_norm)

    def _ours(self, method: str, kind: str) -> dict[str, Any]:
        form: Any = {"method": OWN, "pipeline": True} if method == OWN_PIPELINED else {"method": method}
        M = None if kind == "none" else kind
        result = pbicgsafe.solve(
            self.A, self.b, M=M, rtol=self.rtol, maxiter=self.budget // 2, threads=1, **form
        )
        # Like a peer, it is not charged for the product that checks its answer.
        return {
            "x": result.x,
            "products": result.matvecs - 1,
            "reason": str(result.reason),
            "permuted": result.permuted,
        }

    @functools.cache  # noqa: B019 (one matrix for the life of the process)
    def _problem(self, whole_diagonal: bool) -> Any:
        from pbicgsafe_bench.experiments import problem

        A = self.A.copy()
        if whole_diagonal:
            entries, places = A.tocoo(), np.arange(A.shape[0])
            where = np.r_[entries.row, places], np.r_[entries.col, places]
            A = scipy.sparse.csr_array((np.r_[entries.data, 0 * places], where), shape=A.shape)
        return problem.from_rows(self.name, "survey", A.shape[0], lambda *rows: A)

    def _on_petsc(self, peer: Peer, kind: str) -> Attempt:
        from pbicgsafe_bench.experiments import solvers

        try:
            pc = solvers.preconditioner(problem := self._problem(False), kind)
        except Obstacle:  # PETSc's best remedy for a zero pivot
            try:
                pc = solvers.preconditioner(problem := self._problem(True), kind, shifted=True)
            except Obstacle as obstacle:
                raise UnfitPreconditioner(obstacle.contents["cause"]) from None

        def attempt(b: np.ndarray, rtol: float, products: int, counted: bool) -> tuple[np.ndarray, int, str]:
            problem.b.array = b
            # The last iteration has to end within the budget. bcgsl reads its limit only once, and goes in pairs.
            most = max(1, products - LAST_ITERATION)
            maxiter = max(2, most // 4 * 2) if peer["name"] == "bcgsl" else most
            limits = {"rtol": rtol, "maxiter": maxiter, "products": most}
            result = solvers.run_peer(problem, peer, limits, pc, counted)
            return result.x.array_r.copy(), result.matvecs - 1, str(result.reason)

        return attempt

    def _on_scipy(self, peer: Peer, kind: str) -> Attempt:
        diagonal = self.A.diagonal()
        M = (
            aslinearoperator(scipy.sparse.diags_array(1 / np.where(diagonal, diagonal, 1)))
            if kind == "jacobi"
            else None
        )

        def attempt(b: np.ndarray, rtol: float, products: int, counted: bool) -> tuple[np.ndarray, int, str]:
            found = scipy_peers.solve(self.A, b, peer, rtol, products, products, M)
            return found.x, found.products, str(found.failure or "residual_gap")

        return attempt

    def _theirs(self, peer: Peer, kind: str, timed: bool) -> dict[str, Any]:
        """A peer that stops short of the true tolerance goes on from its x, while it has products and gains."""
        attempt = (self._on_scipy if peer["library"] == "scipy" and kind != "ilu" else self._on_petsc)(
            peer, kind
        )
        x, r, norm = np.zeros_like(self.b), self.b, 1.0
        products = futile = attempts = 0
        reason = "max_iterations"
        while (
            self.rtol < norm < np.inf
            and products + 2 * LAST_ITERATION < self.budget
            and futile < FUTILE_RESTARTS
        ):
            rtol = self.rtol / norm / (2 * 10**futile if attempts else 1)
            attempts, before = attempts + 1, norm
            correction, spent, reason = attempt(r, rtol, self.budget - products, not timed)
            r, norm = self._residual(x := x + correction)
            products += spent + (not norm <= self.rtol)
            futile = 0 if norm < 0.9 * before else futile + 1
        return {"x": x, "products": products, "reason": reason}

    def __call__(self, cell: tuple[str, str]) -> dict[str, Any]:
        kind, method = cell
        peer = methods.peer(method, self.peers)
        if peer and self.A.dtype.kind == "c" and (peer["library"] == "petsc" or kind == "ilu"):
            return {"status": "not applicable", "cause": "PETSc is built for real numbers"}

        def solve(timed: bool) -> dict[str, Any]:
            return self._theirs(peer, kind, timed) if peer else self._ours(method, kind)

        try:
            found = solve(False)
        except UnfitPreconditioner as error:
            return {"status": "no preconditioner", "cause": str(error)}
        except UserError as error:
            cause = str(error).removeprefix(f"{self.name}: ")
            return {"status": "error", "cause": cause, "mistake": getattr(error, "mistake", True)}
        reason, norm = found.pop("reason"), self._residual(found.pop("x"))[1]
        if not (norm <= self.rtol and found["products"] <= self.budget):
            return found | {
                "status": "max_iterations" if norm <= self.rtol else reason,
                "true_residual": norm,
            }
        seconds: list[float] = []
        while not seconds or (len(seconds) < 3 and seconds[0] < SHORT_SECONDS):  # with no counting, and warm
            began = perf_counter()
            solve(True)
            seconds.append(perf_counter() - began)
        return found | {"status": "solved", "true_residual": norm, "seconds": min(seconds)}
