from pathlib import Path

import pytest

import mpi_support
from pbicgsafe_bench.jobs import supervisor
from pbicgsafe_bench.jobs.task import Task


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_trace_shows_each_reduction_and_the_product_inside_it(ranks):
    done = mpi_support.run_python(ranks, Path(__file__).with_name("traced_ranks.py"))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("checked") == ranks


def test_the_doctor_measures_the_ranks_that_it_is_started_on():
    program = "import sys; from pbicgsafe.cli import main; sys.exit(main(['doctor']))"
    done = mpi_support.run_python(3, "-c", program)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("a reduction among 3 ranks on 1 machine takes") == 1
    assert "in 2 rounds" in done.stdout and "27 entries in a row: " in done.stdout
    assert float(done.stdout.rpartition("export PBICGSAFE_LATENCY_US=")[2]) > 0


def test_nothing_is_timed_if_the_launcher_starts_another_number_of_ranks(tmp_path):
    launch = {"ranks": 2, "nodes": 1, "launcher": mpi_support.launcher(1), "async_progress": False}
    settings = {"launch": launch, "methods": ["bicgstab"]}
    (cause,) = supervisor.run(
        [Task(settings, [], [tmp_path / "timing.json"], "experiments.timing:scaling")]
    ).values()
    assert "was to start 2 ranks, but mpi4py counts 1 and PETSc 1" in cause
    assert not (tmp_path / "timing.json").exists()
