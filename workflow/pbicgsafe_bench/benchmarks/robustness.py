"""`make bench-auto`: p-BiCGSafe-auto beside ssBiCGSafe2 and p-BiCGSafe, over perturbed right-hand sides."""

import argparse
from statistics import median
from typing import Any

import numpy as np

import pbicgsafe
from pbicgsafe_bench.benchmarks import common
from pbicgsafe_bench.matrices.generate import last_bit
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
TIGHT, TIGHT_RUNS = 1e-12, 5


def _perturbed(b: np.ndarray, seed: int) -> np.ndarray:
    return last_bit(b.view(np.float64), seed).view(b.dtype)


def _ensemble(A: Any, seeds: range, **options: Any) -> dict[str, Any]:
    b = A @ np.ones(A.shape[0])
    with pbicgsafe.Solver(A, threads=1, **options) as solver:
        runs = [solver.solve(_perturbed(b, seed)) for seed in seeds]
    good = [run for run in runs if run.converged]
    return {
        "converged": len(good),
        "iterations": median(run.iterations for run in good) if good else None,
        "products": median(run.matvecs / max(1, run.iterations) for run in runs),
        "true_residual": median(run.true_residual for run in runs),
    }


def _line(name: str, runs: int, found: dict[str, dict[str, Any]]) -> list[str]:
    cells = [
        f"{found[run]['converged']}/{runs}"
        + (f": {found[run]['iterations']:.0f}" if found[run]["converged"] else "")
        for run in ("p-bicgsafe", *SAFEGUARDED)
    ]
    tight = [f"{found[f'{run} tight']['true_residual']:.1e}" for run in (BASELINE, OWN)]
    return [name, *cells, f"{found[OWN]['products']:.2f}", *tight]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrices", nargs="*", default=MATRICES, metavar="Group/Name")
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    seeds, results, body = range(1, options.runs + 1), {}, []
    for full_name in options.matrices:
        if (A := common.matrix(full_name)) is None:
            continue
        found = {run: _ensemble(A, seeds, **settings) for run, settings in SAFEGUARDED.items()}
        found["p-bicgsafe"] = _ensemble(A, seeds, method="p-bicgsafe", safeguards=False)
        for run in (BASELINE, OWN):
            found[f"{run} tight"] = _ensemble(A, seeds[:TIGHT_RUNS], rtol=TIGHT, **SAFEGUARDED[run])
        results[full_name] = found
        body.append(_line(full_name.split("/")[1], options.runs, found))
        print(*body[-1], sep="  ", flush=True)
    header = ["Matrix", "p-BiCGSafe as printed", "ssBiCGSafe2", "auto, pipelined", "auto, flexible"]
    header += ["Products per pipelined iteration", "ssBiCGSafe2 at 1e-12", "auto, pipelined, at 1e-12"]
    caption = (
        "Measured: runs that reached a true residual of 1e-8, and their median iterations. ssBiCGSafe2 and auto have "
        f"their safeguards on. The last two columns are the median true residual of {TIGHT_RUNS} runs at rtol = 1e-12."
    )
    common.publish("auto", vars(options), [("p-BiCGSafe-auto", caption, header, body)], results=results)


if __name__ == "__main__":
    main()
