"""Starting ranks on machines unlike this one: other MPIs, several nodes, and hardware threads."""

import json
import os
import sys

import psutil
import pytest

import mpi_support
from pbicgsafe.errors import UserError
from pbicgsafe_bench.jobs import launch, placement
from pbicgsafe_bench.stack import cores, launching, progress_thread
from pbicgsafe_bench.stack.cores import usable_cores

EIGHT_NODES = {"ranks": 16, "nodes": 8, "launcher": ["mpiexec", "-n", "16"], "async_progress": False}
STEP = {
    **dict.fromkeys(("SLURM_JOB_ID", "SLURM_JOBID"), "7"),
    **dict.fromkeys(("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_PROCID", "PMI_RANK"), "0"),
    **dict.fromkeys(("SLURM_NNODES", "SLURM_TASKS_PER_NODE", "SLURM_STEP_NUM_TASKS", "PMI_SIZE"), "1"),
    "SLURM_NODELIST": "localhost",
    "PMI_FD": "99",
}
"""What the executor's srun leaves to a job of one task."""
LAYOUT = """
import json
from pbicgsafe_bench.jobs.launch import settle
print(json.dumps(settle(1)[1]))
"""


@pytest.fixture
def hardware_threads(tmp_path, monkeypatch):
    """Four cores, of which core i has CPUs 2i and 2i + 1. Returns a function that sets the affinity mask."""
    for cpu in range(8):
        (topology := tmp_path / f"cpu{cpu}/topology").mkdir(parents=True)
        (topology / "thread_siblings_list").write_text(f"{cpu & ~1}-{cpu | 1}\n")
    monkeypatch.setattr(cores, "CPUS", tmp_path)
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 8 if logical else 4)
    return lambda *cpus: monkeypatch.setattr(cores, "allowed", lambda: list(cpus))


@pytest.fixture
def squeue(tmp_path, monkeypatch):
    """Inside job 7, as the executor leaves it. Returns a function that sets what squeue does."""
    monkeypatch.setattr(os, "environ", {"SLURM_JOB_ID": "7", "SLURMD_NODENAME": "n1", "PATH": str(tmp_path)})
    (program := tmp_path / "squeue").touch(0o755)
    return lambda script: program.write_text(f"#!/bin/sh\n{script}\n")


def place(node, *cpus, thread=False):
    return placement.Place(node, node, list(cpus), cores.physical(cpus), thread)


def test_mpi_starts_in_a_job_of_one_task_inside_srun():
    mpi_support.launcher(1)
    program = "from pbicgsafe_bench.stack import launching; from pbicgsafe.launcher import world;"
    program += "launching.forget_launcher(); print(world(1).size)"
    done = mpi_support.run_python(None, "-c", program, env=STEP)
    assert (done.returncode, done.stdout) == (0, "1\n"), done.stderr


def test_the_step_is_forgotten_and_the_job_is_not(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(STEP))
    launching.forget_launcher()
    assert not {"SLURM_STEP_ID", "SLURM_STEPID", "PMI_FD"} & set(os.environ)
    assert {"SLURM_JOB_ID", "SLURM_NODELIST", "SLURM_TASKS_PER_NODE"} <= set(os.environ)


def test_mpiexec_is_told_the_jobs_nodes(squeue):
    squeue('[ "$2" = --jobs=7 ] && [ -z "$SQUEUE_PARTITION" ] && echo "n[1-8]"')
    os.environ["SQUEUE_PARTITION"] = "another"
    told = launch.environment(EIGHT_NODES)
    assert [told[f"SLURM_{name}"] for name in ("NODELIST", "NNODES", "TASKS_PER_NODE")] == [
        "n[1-8]",
        "8",
        "2(x8)",
    ]


def test_a_launcher_still_runs_if_squeue_fails(squeue):
    squeue("exit 1")
    assert "SLURM_NNODES" not in launch.environment(EIGHT_NODES)


@pytest.mark.parametrize(
    ("machine", "told", "node"),
    [("n1.site", {}, "n1"), ("n2.site", {}, "n2.site"), ("n1.site", {"SLURMD_NODENAME": "n2"}, "n2")],
)
def test_a_rank_does_not_take_the_launchers_node_for_its_own(monkeypatch, machine, told, node):
    monkeypatch.setattr(progress_thread, "running", lambda: False)
    monkeypatch.setattr(placement.socket, "gethostname", lambda: "n1.site")
    monkeypatch.setattr(os, "environ", placement.for_launcher({"SLURMD_NODENAME": "n1"}) | told)
    monkeypatch.setattr(placement.socket, "gethostname", lambda: machine)
    assert placement.here().node == node


@pytest.mark.parametrize(
    ("nodes", "found"), [("aaaa", "4 on a"), ("aaab", "3 on a, 1 on b"), ("abcd", "1 on a, 1 on b, 1 on c")]
)
def test_ranks_must_be_spread_evenly(nodes, found):
    placement.check([place(node, 0, 1, 2, 3) for node in "abab"], 2)
    with pytest.raises(UserError, match=f"2 of the 4 ranks on each of 2 nodes, but put {found}"):
        placement.check([place(node, 0, 1, 2, 3) for node in nodes], 2)


def test_ranks_may_share_a_core_but_not_a_cpu(hardware_threads):
    placement.check([place("a", 0), place("a", 1)], 1)
    with pytest.raises(UserError, match="would take turns"):
        placement.check([place("a", 0), place("a", 0)], 1)


def test_progress_threads_may_not_share_the_ranks_cores(hardware_threads):
    placement.check([place("a", 0, 2, thread=True), place("a", 4, 6, thread=True)], 1)
    with pytest.raises(UserError, match="no cores of their own"):
        placement.check([place("a", 0, 2, thread=True), place("a", 1, 3, thread=True)], 1)


@pytest.mark.parametrize(("cpus", "kept"), [((0, 1), False), ((1, 2), True)])
def test_a_second_hardware_thread_is_no_spare_core(hardware_threads, monkeypatch, cpus, kept):
    hardware_threads(*cpus)
    monkeypatch.setattr(os, "environ", dict(progress_thread.VARIABLES))
    launch.drop_cramped_progress()
    assert os.environ == (progress_thread.VARIABLES if kept else {})


def test_hardware_threads_are_not_counted_as_cores(hardware_threads):
    hardware_threads(2, 3)
    assert usable_cores() == 1


@pytest.mark.parametrize(
    ("count", "thread", "expected"),
    [(2, False, [[0], [2]]), (2, True, [[0, 2], [4, 6]]), (5, False, [[0], [1], [2], [3], [4]])],
)
def test_ranks_are_pinned_to_physical_cores_while_those_last(hardware_threads, count, thread, expected):
    places = [place("a", *range(8), thread=thread)] * count
    assert [launch.pinned(places, rank) for rank in range(count)] == expected


@pytest.mark.parametrize(
    ("variables", "before", "mpich_runs_one"),
    [
        ({}, "", False),
        (progress_thread.VARIABLES, "", True),
        (progress_thread.VARIABLES | {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "0"}, "", True),
        ({"MPIR_CVAR_ASYNC_PROGRESS": "0"}, "", False),
        ({}, "import os; from mpi4py import MPI; os.environ['MPIR_CVAR_ASYNC_PROGRESS'] = '1'", False),
    ],
    ids=["unasked", "napping", "spinning", "refused", "ignored"],
)
def test_progress_is_recorded_only_if_a_thread_runs(variables, before, mpich_runs_one):
    done = mpi_support.run(1, sys.executable, "-c", before + LAYOUT, env=variables)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["async_progress"] is (mpich_runs_one and not mpi_support.is_open_mpi())
