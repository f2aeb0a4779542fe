"""Which jobs and tasks a config asks for, and which of them an edit repeats. It is all planned in this process."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pbicgsafe.names import METHODS
from pbicgsafe_bench.jobs import sources, supervisor
from pbicgsafe_bench.plan import solves as planning
from workflow_support import Project, grid, tasks_of

OUR_KSP = {"ksp": "python", "options": "-ksp_python_type pbicgsafe.KSP", "label": "KSP"}
OUR_PC = {
    "ksp": "gmres",
    "preconditioner": {"pc": "python", "options": "-pc_python_type pbicgsafe.PC"},
    "label": "PC",
}
FILES = {
    "wrapper.py": "from pbicgsafe import pbicgsafe as solve",
    "plain.py": "from scipy.sparse.linalg import bicgstab as solve",
}
LOADED = """
import sys, numpy as np, scipy.sparse, pbicgsafe
A = scipy.sparse.diags_array([-2.0, 0.1, 1.0], offsets=[-1, 0, 1], shape=(400, 400))
result = pbicgsafe.solve(A, np.ones(400), method=sys.argv[1], maxiter=3000)
print(result.idr_iterations, *(name for name in sys.modules if name.startswith("pbicgsafe.")))
"""


def forget_the_code():
    for cached in (sources._read, sources.code):
        cached.cache_clear()


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planning")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    users = [{"python": f"{name}:solve", "label": name[:-3]} for name in FILES]
    methods = [*users, "p-bicgsafe-auto", "bicgstab", "gpbicg", "bcgs", OUR_KSP, OUR_PC]
    project = Project(folder, matrices=[grid("generated-a", 6, 6)], methods=methods, safeguards=True)
    assert {record["status"] for record in project.solve().values()} == {"converged"}
    return project


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Adds a line to a file, in a copy of the code from which the checksums are then taken."""
    for package, folder in sources._PACKAGES.items():
        copy = shutil.copytree(folder, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
        monkeypatch.setitem(sources._PACKAGES, package, copy)

    def add_a_line(name):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes() + b"\n")
        forget_the_code()

    yield add_a_line
    forget_the_code()


def repeated(project):
    with project.planning() as solves:
        tasks = supervisor.pending(tasks_of(solves, "generated-a"))
    return {task.settings["method"] for task in tasks if task.settings}


@pytest.mark.parametrize(
    ("name", "methods"),
    [
        ("pbicgsafe/methods/idr.py", {"p-bicgsafe-auto", "KSP", "PC", "wrapper"}),
        ("pbicgsafe/methods/bicgstab.py", {"bicgstab", "gpbicg", "KSP", "PC", "wrapper"}),
        ("pbicgsafe_bench/experiments/latency.py", set()),
        ("pbicgsafe_bench/analysis/intervals.py", set()),
    ],
)
def test_an_edit_repeats_the_solvers_that_can_reach_it(project, edit, name, methods):
    assert not repeated(project)
    edit(name)
    assert repeated(project) == methods


@pytest.mark.parametrize("method", METHODS)
def test_the_checksum_covers_every_module_that_a_hard_solve_loads(method):
    in_idr, *loaded = subprocess.check_output([sys.executable, "-c", LOADED, method], text=True).split()
    assert int(in_idr) > 0 or method != "p-bicgsafe-auto"
    assert set(loaded) - sources._BOOKKEEPING <= set(sources.modules("experiments.solve", method))


def test_a_users_code_comes_last_in_its_job(project):
    with project.planning() as solves:
        *tasks, index = tasks_of(solves, "generated-a")
    assert [task.settings["method"] for task in tasks[:4]] == [
        "p-bicgsafe-auto",
        "bicgstab",
        "gpbicg",
        "bcgs",
    ]
    assert index.inputs == [task.outputs[0] for task in tasks]


def test_a_large_matrix_has_a_job_for_each_solve_and_a_small_one_for_all(tmp_path):
    matrices = [
        grid("generated-small", 9, 9),
        grid("generated-large", 330, 330),
        grid("generated-long", 99, maxiter=10**7),
    ]
    project = Project(tmp_path, matrices=matrices, ensemble={"size": 20, "budget": 1e12})
    with project.planning() as solves:
        assert solves.matrices.size("generated-large")[1] > planning.LARGE_NONZEROS
        jobs = [
            str(Path(path).relative_to("results/records"))
            for path in solves.via(solves.runs() + solves.ensembles())
        ]
    each = ("/p-bicgsafe.json", "/ssbicgsafe2.json")
    assert jobs == [
        "generated-small/runs.json",
        *(f"generated-large/runs{name}" for name in each),
        "generated-long/runs.json",
        "generated-small/ensembles.json",
        *(f"generated-{size}/ensembles{name}" for size in ("large", "long") for name in each),
    ]
