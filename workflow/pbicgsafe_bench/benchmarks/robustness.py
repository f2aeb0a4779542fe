"""`make bench-auto`: p-BiCGSafe-auto beside ssBiCGSafe2 and p-BiCGSafe, over perturbed right-hand sides."""

import argparse
import sys
from statistics import median
from typing import Any

import numpy as np

import pbicgsafe
from pbicgsafe.io import read_matrix
from pbicgsafe_bench.benchmarks import common
from pbicgsafe_bench.experiments.serial import SerialProblem
from pbicgsafe_bench.terms.methods import OWN

MATRICES = (
    *("TOKAMAK/utm5940", "Averous/epb3", "HB/sherman3", "FEMLAB/poisson3Da", "Hamm/add32", "Simon/raefsky1"),
    *("HB/sherman5", "TOKAMAK/utm300", "HB/orsirr_1", "HB/jpwh_991", "Averous/epb0", "HB/nos5", "HB/lund_a"),
    *("HB/bcsstk01", "HB/young1c", "HB/bcsstk18", "DRIVCAV/cavity14"),
)
BASELINE = "ssbicgsafe2"
SAFEGUARDED: dict[str, dict[str, Any]] = {
    BASELINE: {"method": BASELINE},
    OWN: {"pipeline": True},
    "flexible": {"pipeline": False},
}
ENSEMBLES: dict[str, dict[str, Any]] = {
    "p-bicgsafe": {"method": "p-bicgsafe", "safeguards": False},
    **SAFEGUARDED,
    **{f"{run} tight": SAFEGUARDED[run] | {"rtol": 1e-12} for run in (BASELINE, OWN)},
}
TIGHT_RUNS = 5


def _ensemble(A: Any, seeds: range, options: dict[str, Any]) -> dict[str, Any]:
    problem = SerialProblem(A, A @ np.ones(A.shape[0]), {})
    with pbicgsafe.Solver(A, threads=1, **options) as solver:
        runs = [solver.solve(problem.perturbed(seed).b) for seed in seeds]
    good = [run for run in runs if run.converged]
    return {
        "converged": len(good),
        "iterations": median(run.iterations for run in good) if good else None,
        "products": median(run.matvecs / max(1, run.iterations) for run in runs),
        "true_residual": median(run.true_residual for run in runs),
    }


def ensembles(comm: None, case: common.Case) -> dict[str, Any]:
    A, seeds = read_matrix(case["path"]), range(1, case["runs"] + 1)
    return {
        run: common.as_cell(run, _ensemble, A, seeds[:TIGHT_RUNS] if "rtol" in options else seeds, options)
        for run, options in ENSEMBLES.items()
    }


def _line(case: common.Case, found: dict[str, Any]) -> list[str]:
    def cell(run: str, form: str = "") -> str:
        if isinstance(each := found[run], str):
            return each
        counts = f"{{converged}}/{case['runs']}" + ": {iterations:.0f}" * bool(each["converged"])
        return (form or counts).format(**each)

    tight = [cell(f"{run} tight", "{true_residual:.1e}") for run in (BASELINE, OWN)]
    return [case["name"], *map(cell, ("p-bicgsafe", *SAFEGUARDED)), cell(OWN, "{products:.2f}"), *tight]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrices", nargs="*", default=MATRICES, metavar="Group/Name")
    parser.add_argument("--runs", type=common.count, default=20)
    options = parser.parse_args()
    benchmark = common.Benchmark("auto", vars(options))
    cases = [case | {"runs": options.runs} for case in common.files(options.matrices)]
    body = list(map(_line, cases, benchmark.measure("robustness.ensembles", cases)))
    header = ["Matrix", "p-BiCGSafe as printed", "ssBiCGSafe2", "auto, pipelined", "auto, flexible"]
    header += ["Products per pipelined iteration", "ssBiCGSafe2 at 1e-12", "auto, pipelined, at 1e-12"]
    caption = (
        "Measured: runs that reached a true residual of 1e-8, and their median iterations. ssBiCGSafe2 and auto have "
        f"their safeguards on. The last two columns are the median true residual of {TIGHT_RUNS} runs at rtol = 1e-12."
    )
    return benchmark.publish([("p-BiCGSafe-auto", caption, header, body)])


if __name__ == "__main__":
    sys.exit(main())
