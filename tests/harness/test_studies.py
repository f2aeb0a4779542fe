"""The jobs of the studies, against plain solves."""

from types import SimpleNamespace

from pbicgsafe_bench.experiments import solvers, studies
from pbicgsafe_bench.experiments.serial import SerialProblem
from pbicgsafe_bench.matrices.generate import convection_diffusion

A = convection_diffusion([12, 12], 0.3)
PROBLEM = SerialProblem(A, A.sum(axis=1), {"name": "grid"})


def record_of(study, monkeypatch, **settings):
    record = {}
    monkeypatch.setattr(studies.posing, "load", lambda task: PROBLEM)
    study(SimpleNamespace(settings=settings, write=lambda kind, **contents: record.update(contents)))
    return record


def test_a_run_that_is_shared_between_values_of_the_limit_is_the_one_that_each_would_give(monkeypatch):
    sweep = {"replace_every": [1, 4], "replace_until": [None, *range(36)], "runs": 2}
    for maxiter, status in ((12, "max_iterations"), (100, "converged")):
        protocol = solvers.AS_PRINTED | {"maxiter": maxiter}
        runs = record_of(studies.replacement, monkeypatch, protocol=protocol, sweep=sweep)["runs"]
        assert len(runs) == 2 * 37 * 2 and runs[0]["status"] == status and runs[0]["iterations"] < 35
        for run in runs:
            own = protocol | {"replace_every": run["m"], "replace_until": run["M"]}
            alone = solvers.run(PROBLEM.perturbed(run["member"]), "p-bicgsafe-rr", own)
            assert run.items() >= solvers.outcome(alone).items()


def test_the_opening_is_the_start_of_the_whole_history(monkeypatch):
    record = record_of(studies.opening, monkeypatch, protocol=solvers.AS_PRINTED, iterations=10, runs=2)
    for method, curve in zip(("p-bicgsafe", "ssbicgsafe2"), record["residuals"][1], strict=True):
        whole = solvers.run(PROBLEM.perturbed(1), method, solvers.AS_PRINTED).residuals
        assert curve == [float(f"{each:.6g}") for each in whole[:11]]
