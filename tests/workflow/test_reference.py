"""The reference results that come with the release are what the code gives now. If not, run `make reference`."""

import sys

import pytest

from pbicgsafe_bench.comparison import differences, folders, reference
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import read_yaml
from pbicgsafe_bench.tables import reference as table
from workflow_support import Project

SMALL = ("sherman3.mat", "bcsstk18.mtx", "epb3.mat", "utm5940.mtx")


def shipped(folder, **changes):
    project = Project(folder)
    project.config = {}
    project.configure(**read_yaml("config/config.yaml") | {"timing": False, "latency": False} | changes)
    return project


def tabulated(paths):
    return table.reference(Task({}, list(paths), []))


def test_the_small_generated_matrices_repeat_it_with_no_petsc(tmp_path):
    """A solve that cannot import PETSc cannot depend on how that was compiled."""
    project = shipped(tmp_path, matrices=read_yaml("config/config.yaml")["matrices"][-2:])
    (tmp_path / "petsc4py.py").write_text("raise ImportError('PETSc was imported')")
    project.environment["PYTHONPATH"] = ":".join([str(tmp_path), *filter(None, sys.path)])
    project.solve(), project.solve("ensembles")
    found = differences.compare(folders.read(tmp_path), reference.read())
    assert (found.differences, found.only[0], found.to_six_digits) == ([], [], 0)
    assert (found.histories.compared, found.counts.compared) == (14, 280)

    runs = sorted(tmp_path.glob("results/records/*/runs/*.json"))
    made = tabulated(runs)
    assert (made.notes["sentence"], made.rows) == ("14 of 14 histories are identical to the reference.", [])
    runs[0].write_text(runs[0].read_text().replace('"exact_residuals": "A', '"exact_residuals": "B'))
    made = tabulated(runs)
    assert made.notes["sentence"].startswith("13 of 14 ")
    assert [row["how"] for row in made.rows] == ["the residuals first differ at iteration 0"]


def test_the_table_says_when_nothing_can_be_compared():
    assert tabulated([]).notes["sentence"].startswith("No history can be compared")


@pytest.mark.manual
def test_all_of_it(tmp_path, real_matrix):
    (tmp_path / "matrices").mkdir()
    for name in SMALL:
        (tmp_path / "matrices" / name).symlink_to(real_matrix(name))
    (project := shipped(tmp_path)).run("results/reference.json")
    assert project.text("results/reference.json").splitlines() == reference.PATH.read_text().splitlines()
