"""The jobs of the two optional studies."""

from itertools import product

import numpy as np

from pbicgsafe_bench.experiments import problem as problems
from pbicgsafe_bench.experiments import solvers
from pbicgsafe_bench.job import Job, progress
from pbicgsafe_bench.methods import PAPER_FOUR, REPLACEMENT


def replacement(job: Job) -> None:
    """p-BiCGSafe-rr for each m and M."""
    problem, sweep, runs = problems.load(job), job.settings["sweep"], []
    for m, M, member in product(sweep["replace_every"], sweep["replace_until"], range(sweep["runs"])):
        progress(f"m = {m}, M = {M}")
        protocol = job.settings["protocol"] | {"replace_every": m, "replace_until": M}
        result = solvers.run(problem.perturbed(member), REPLACEMENT, protocol)
        runs.append({"m": m, "M": M, "member": member, **solvers.outcome(result)})
    job.write("replacement_study", matrix=problem.subject, runs=runs)


def protocol(job: Job) -> None:
    """The paper's four methods for each scaling and tolerance.

    As printed, a method takes the same steps whatever the tolerance, so one history serves for all.
    """
    sweep, counts = job.settings["sweep"], []
    for scaling in sweep["scaling"]:
        changes = {"scaling": scaling, "rtol": min(sweep["rtol"]), "safeguards": False}
        changed = job.settings["protocol"] | changes
        problem = problems.load(job, changed)
        for method in PAPER_FOUR:
            progress(f"{method} with scaling {scaling}")
            residuals = solvers.run(problem, method, changed).residuals
            for rtol in sweep["rtol"]:
                met = np.flatnonzero(residuals <= rtol)
                iterations = int(met[0]) if len(met) else None
                counts.append({"scaling": scaling, "rtol": rtol, "method": method, "iterations": iterations})
    job.write("protocol_study", matrix=problem.subject, counts=counts)
