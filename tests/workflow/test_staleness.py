"""A result is made again when anything that it rests on changes, and only then."""

import os
import shutil
from unittest import mock

import numpy as np
import pytest
import scipy.io

from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.project import ROOT
from workflow_support import Project, grid

RUNS = "results/records/flow/runs"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """It has a copy of the harness and the library, which the tests may change. Only dry runs use that."""
    folder = tmp_path_factory.mktemp("staleness")
    for name in ("solvers", "workflow", "config"):
        shutil.copytree(ROOT / name, folder / "code" / name)
    scipy.io.mmwrite(folder / "flow.mtx", convection_diffusion([6, 6], 0.2))
    scipy.io.mmwrite(folder / "flow_b.mtx", np.ones((36, 1)))
    project = Project(
        folder,
        methods=["bicgstab", "gpbicg"],
        matrices=[{"source": "flow.mtx", "rhs": "own"}, grid("generated-a", 5)],
        figures={"histories": ["flow", "generated-a"]},
    )
    project.run("figures/histories.png")
    return project


def planned_after_adding_a_line_to(project, name):
    path = project.folder / name
    before, stat = path.read_bytes(), path.stat()
    path.write_bytes(before + b"\n")
    with mock.patch.dict(
        project.environment, PYTHONPATH=f"{project.folder}/code/solvers:{project.folder}/code/workflow"
    ):
        planned = project.planned("figures/histories.png")
    path.write_bytes(before)
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    return planned


def test_a_changed_method_repeats_its_own_runs(project):
    planned = planned_after_adding_a_line_to(project, "code/solvers/pbicgsafe/methods/gpbicg.py")
    assert {path for path in planned if f"{RUNS}/" in path} == {f"{RUNS}/gpbicg.json"}


def test_a_changed_kernel_repeats_all_runs_and_reads_no_matrix(project):
    planned = planned_after_adding_a_line_to(project, "code/solvers/pbicgsafe/engine/packs.py")
    assert {f"{RUNS}/gpbicg.json", f"{RUNS}/bicgstab.json"} <= planned
    assert not [path for path in planned if path.startswith("matrices/")]


def test_a_changed_figure_repeats_no_solve(project):
    planned = planned_after_adding_a_line_to(project, "code/workflow/pbicgsafe_bench/figures/style.py")
    assert planned == {"figures/histories.png", "figures/histories.pdf"}


def test_reordered_panels_are_drawn_again(project):
    reordered = "figures={histories: [generated-a, flow]}"
    assert "figures/histories.png" in project.planned("figures/histories.png", "--config", reordered)


def test_a_changed_right_hand_side_beside_the_matrix_is_solved_again(project):
    before = project.record(f"{RUNS}/gpbicg.json")["residuals"]
    scipy.io.mmwrite(project.folder / "flow_b.mtx", np.arange(36.0)[:, None])
    project.run(f"{RUNS}/gpbicg.json")
    assert project.record(f"{RUNS}/gpbicg.json")["residuals"] != before


def test_a_change_is_noticed_even_if_snakemake_has_lost_its_notes(project):
    shutil.rmtree(project.folder / ".snakemake")
    project.run(f"{RUNS}/gpbicg.json", "--config", "rtol=0.01")
    assert project.record(f"{RUNS}/gpbicg.json")["settings"]["protocol"]["rtol"] == 0.01
    assert "Nothing to be done" in project.run(f"{RUNS}/gpbicg.json", "--config", "rtol=0.01")


def test_a_job_keeps_its_current_records_unless_it_is_forced(project):
    def written(*arguments):
        project.run(f"{RUNS}.json", *arguments)
        return [(project.folder / RUNS / f"{name}.json").stat().st_ino for name in ("bicgstab", "gpbicg")]

    first = written()
    (project.folder / RUNS / "gpbicg.json").rename(project.folder / "aside.json")
    second = written()
    assert (second[0] == first[0], second[1] == first[1]) == (True, False)
    assert all(
        now != before for now, before in zip(written("--forcerun", "solve_system"), second, strict=True)
    )
