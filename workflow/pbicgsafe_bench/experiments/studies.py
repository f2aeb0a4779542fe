"""The jobs of the studies."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from pbicgsafe_bench.experiments import posing, solvers
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task, progress
from pbicgsafe_bench.project import published_iterations
from pbicgsafe_bench.terms.methods import PAPER_FOUR, REPLACEMENT
from pbicgsafe_bench.terms.outcomes import FAR, ROUNDING, miss, stopped
from pbicgsafe_bench.terms.systems import follows_paper

WHOLE_RUNS = 5e9
"""Nonzeros times `maxiter`. Up to this a run takes seconds, and the protocol study lets it go on to its end."""


def replacement(task: Task) -> None:
    """p-BiCGSafe-rr for each m and M. A run that ends before iteration M is the same for every such M."""
    problem, sweep, runs = posing.load(task), task.settings["sweep"], {}
    members = range(sweep["runs"])
    for m, member in product(sweep["replace_every"], members):
        progress(f"m = {m}, run {member + 1} of {len(members)}")
        protocol, perturbed = task.settings["protocol"] | {"replace_every": m}, problem.perturbed(member)
        latest: dict[str, Any] = {}
        for M in sorted(sweep["replace_until"], key=lambda M: -math.inf if M is None else -M):
            if not latest or min(latest["iterations"] + 1, protocol["maxiter"]) > M:
                latest = solvers.outcome(solvers.run(perturbed, REPLACEMENT, protocol | {"replace_until": M}))
            runs[m, M, member] = {"m": m, "M": M, "member": member, **latest}
    in_order = product(sweep["replace_every"], sweep["replace_until"], members)
    task.write("replacement_study", matrix=problem.subject, runs=[runs[key] for key in in_order])


def opening(task: Task) -> None:
    """The first residuals of p-BiCGSafe and of ssBiCGSafe2, for right-hand sides that differ in the last bit."""
    problem, residuals = posing.load(task), []
    short = task.settings["protocol"] | {"maxiter": task.settings["iterations"]}
    for perturbed in map(problem.perturbed, range(task.settings["runs"])):
        curves = (solvers.run(perturbed, method, short).residuals for method in PAPER_FOUR[:2])
        residuals.append([[float(f"{each:.6g}") for each in curve] for curve in curves])
    task.write("opening_study", matrix=problem.subject, residuals=residuals)


def _missed_by(runs: list[Record], paper: dict[str, int | None]) -> float:
    """The largest factor between a run's count and the published one. A failure counts as the limit."""
    factors = [1.0]
    for run in (run for run in runs if paper and follows_paper(run["settings"]["protocol"])):
        limit = run["settings"]["protocol"]["maxiter"]
        count = run["iterations"] if stopped(run["status"]) else limit
        ratio = max(1, count) / (paper[run["method"]] or limit)
        factors += [ratio, 1 / ratio]
    return max(factors)


def _counts(
    task: Task, scaling: str, paper: dict[str, int | None], bounded: bool
) -> Iterator[dict[str, Any]]:
    """As printed, a method takes the same steps whatever the tolerance, so one history serves for all.

    If `bounded`, a run ends once it can no longer fit the paper, and the cheapest come first.
    """
    own, tolerances = task.settings["protocol"], task.settings["sweep"]["rtol"]
    changed = own | {"scaling": scaling, "rtol": min(tolerances), "safeguards": False}
    known = {run["method"]: run["residuals"] for run in task.records("run")} if changed == own else {}
    problem, fitting = posing.load(task, changed), set(tolerances)
    for method in sorted(PAPER_FOUR, key=lambda method: paper.get(method) or math.inf):
        limit = min(own["maxiter"], (1 + ROUNDING) * (paper.get(method) or math.inf) if bounded else math.inf)
        progress(f"{method} with scaling {scaling}")
        limited = changed | {"maxiter": int(limit)}
        residuals = known.get(method) or solvers.run(problem, method, limited).residuals
        cut = int(limit) if limit < own["maxiter"] and method not in known else None
        for rtol in tolerances:
            met = np.flatnonzero(np.array(residuals, float) <= rtol)
            iterations = int(met[0]) if len(met) else None
            yield {"scaling": scaling, "rtol": rtol, "method": method, "iterations": iterations, "limit": cut}
            fitting -= {rtol} if miss(iterations, paper.get(method)) > ROUNDING else set()
        if bounded and not fitting and not known:
            return


def protocol(task: Task) -> None:
    """The paper's four methods for each scaling and tolerance."""
    matrix, counts = task.sources[0], list[dict[str, Any]]()
    paper = published_iterations(matrix["paper_name"])
    missed_by = _missed_by(task.records("run"), paper)
    if task.settings["listed"] or missed_by > FAR:
        bounded = bool(paper) and matrix["nnz"] * task.settings["protocol"]["maxiter"] > WHOLE_RUNS
        for scaling in task.settings["sweep"]["scaling"]:
            counts += _counts(task, scaling, paper, bounded)
    task.write("protocol_study", matrix=records.subject(matrix), missed_by=missed_by, counts=counts)
