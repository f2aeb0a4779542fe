"""Whatever a user's code does, it costs its own cell and no other. These run the real worker, without Snakemake."""

import json

import pytest

from pbicgsafe_bench.jobs import supervisor
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.tables import iterations
from workflow_support import Project, grid, tasks_of

PLAIN = "from scipy.sparse.linalg import bicgstab\n"
UNRULY = r"""
import os, signal, sys, threading, time
from scipy.sparse.linalg import bicgstab

def wanders(A, b, rtol):
    os.chdir("elsewhere")
    return bicgstab(A, b, rtol=rtol)

def redirects(A, b, rtol):
    with open(os.devnull, "w") as sys.stdout:
        return bicgstab(A, b, rtol=rtol)

def forks(A, b, rtol):
    for leave, expected in ((lambda: sys.exit(0), 0), (lambda: sys.exit(3), 3), (lambda: 1 / 0, 1)):
        if not (child := os.fork()):
            leave()
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == expected
    return bicgstab(A, b, rtol=rtol)

def returns_twice(A, b, rtol):
    if not (child := os.fork()):
        return b, 0
    os.waitpid(child, 0)
    return bicgstab(A, b, rtol=rtol)

def garbles(A, b):
    raise OSError("\x1b[31mno\x1b[0m\x00\x07 " + os.fsdecode(b"caf\xe9.dat") + "\r\nhere")

def is_killed(A, b):
    os.kill(os.getpid(), signal.SIGKILL)

def exits(A, b):
    os._exit(0)

def hangs(A, b):
    time.sleep(600)

def lingers(A, b, rtol):
    threading.Thread(target=time.sleep, args=[600]).start()
    return bicgstab(A, b, rtol=rtol)

def make_identity(A):
    A.zeroEntries()
    A.shift(1)

class OverwritesA:
    def solve(self, ksp, b, x):
        make_identity(ksp.getOperators()[1])
        b.copy(x)
        ksp.reason = 2

class ZeroesB:
    def solve(self, ksp, b, x):
        import ctypes
        ctypes.memset(b.array_r.ctypes.data, 0, b.array_r.nbytes)
        ksp.reason = 2

class OverwritingPC:
    def setUp(self, pc):
        make_identity(pc.getOperators()[1])

    def apply(self, pc, x, y):
        x.copy(y)
"""
FILES = {
    "unruly.py": UNRULY,
    "moves.py": f"import os\n{PLAIN}os.chdir('elsewhere')\n"
    "def solve(A, b):\n    return bicgstab(A, b, rtol=float(open('tolerance').read()))",
    "spoils.py": "import scipy.sparse.linalg as linalg\n"
    "def solve(A, b):\n    linalg.bicgstab = None\n    return b, 0",
    "after.py": f"{PLAIN}def solve(A, b, rtol):\n    return bicgstab(A, b, rtol=rtol)",
}


def functions(*places):
    return [
        {"python": place, "label": place.replace(".py:solve", "").removeprefix("unruly.py:")}
        for place in places
    ]


def project_in(folder, methods, **config):
    (folder / "elsewhere").mkdir()
    for name, text in (FILES | {"elsewhere/tolerance": "1e-9"}).items():
        (folder / name).write_text(text)
    return Project(folder, matrices=[grid("generated-a", 8, 8)], methods=methods, **config)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    names = ("redirects", "wanders", "forks", "returns_twice", "garbles", "is_killed", "exits")
    methods = functions(*(f"unruly.py:{name}" for name in names), "moves.py:solve")
    for name in ("OverwritesA", "ZeroesB"):
        methods.append({"ksp": "python", "options": f"-ksp_python_type unruly.{name}", "label": name})
    overwriting = {"pc": "python", "options": "-pc_python_type unruly.OverwritingPC"}
    for label, solver in {"Our method": {"method": "bicgstab"}, "Theirs": {"ksp": "bcgs"}}.items():
        methods.append(solver | {"preconditioner": overwriting, "label": label})
    project = project_in(tmp_path_factory.mktemp("unruly"), [*methods, "bicgstab"], ensemble={"size": 3})
    project.runs = {method: record for (_, method), record in project.solve().items()}
    return project


@pytest.mark.parametrize("method", ["redirects", "wanders", "moves", "forks", "returns_twice", "bicgstab"])
def test_a_change_of_folder_or_of_stream_or_a_fork_costs_nothing(project, method):
    assert project.runs[method]["status"] == "converged"


def test_each_member_of_an_ensemble_starts_in_the_same_folder(project):
    project = Project(
        project.folder, **project.config | {"methods": functions("unruly.py:wanders", "moves.py:solve")}
    )
    ensembles = project.solve("ensembles").values()
    assert [run["status"] for ensemble in ensembles for run in ensemble["runs"]] == ["converged"] * 4


@pytest.mark.parametrize("method", ["OverwritesA", "ZeroesB", "Our method", "Theirs"])
def test_x_is_judged_on_the_system_as_it_was_posed(project, method):
    assert project.runs[method]["status"] != "converged" and project.runs[method]["true_residual"] > 0.5


def test_a_lost_worker_costs_one_cell(project):
    causes = {name: project.runs[name]["cause"] for name in ("is_killed", "exits")}
    assert causes == {
        "is_killed": "is_killed crashed: killed, perhaps for lack of memory",
        "exits": "exits crashed: exit status 0",
    }


def test_a_cause_is_clean_text_in_its_record_and_in_a_table(project, tmp_path):
    clean = r"no\x00\x07 caf\xe9.dat here"
    assert project.runs["garbles"]["cause"] == f"garbles cannot run: OSError: {clean}"
    stored = tmp_path / "stored.json"  # as an earlier release may have left it
    stored.write_text(
        json.dumps(project.runs["garbles"] | {"cause": "\x1b[31mno\x00\x07 caf\udce9.dat\nhere"})
    )
    inputs = [project.folder / "matrices/prepared/generated-a/matrix.json", stored]
    task = Task(
        {"methods": ["garbles"]}, inputs, [tmp_path / f"t.{end}" for end in ("csv", "md", "tex", "json")]
    )
    iterations.iterations(task).write(task)
    assert clean in task.outputs[0].read_text()
    assert all(path.read_text().replace("\n", "").isprintable() for path in task.outputs)
    assert "u001b" not in task.outputs[-1].read_text()


def test_a_hang_costs_its_cell_and_a_thread_that_is_left_costs_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "_EXIT_SECONDS", 0.5)
    project = project_in(tmp_path, functions("unruly.py:lingers"))
    assert project.solve()["generated-a", "lingers"]["status"] == "converged"
    project.configure(methods=functions("unruly.py:hangs"), seconds=1)
    assert project.solve()["generated-a", "hangs"]["status"] == "timed out"
    assert "in hangs" in project.text("logs/solve_system/generated-a/hangs.log")


def test_no_other_code_follows_a_users_in_its_process(tmp_path):
    with project_in(tmp_path, functions("spoils.py:solve", "after.py:solve")).planning() as solves:
        tasks = sorted(
            tasks_of(solves, "generated-a")[:2], key=lambda task: task.settings["method"] == "after"
        )
        assert not supervisor.run(tasks)
        assert json.loads(tasks[1].outputs[0].read_text())["status"] == "converged"


def test_a_fault_of_the_harness_is_no_result_and_spares_the_other_tasks(tmp_path):
    paths = [tmp_path / f"{name}.json" for name in ("faulty", "dependent", "other")]
    paths[0].write_text("from an earlier run")
    tasks = [
        Task({}, [], paths[:1], "jobs.task:no_such_function"),
        Task({}, paths[:1], paths[1:2], "jobs.task:index"),
        Task({}, [], paths[2:], "jobs.task:index"),
    ]
    failures = supervisor.run(tasks)
    assert list(failures) == paths[:1] and "no_such_function" in failures[paths[0]]
    assert list(tmp_path.iterdir()) == paths[2:]


def test_a_matrix_whose_arrays_were_left_half_replaced_is_prepared_again(tmp_path):
    project, folder = (
        Project(tmp_path, matrices=[grid("generated-a", 6)]),
        tmp_path / "matrices/prepared/generated-a",
    )
    with project.planning():
        store.save(
            folder, convection_diffusion([9], 0.1), None
        )  # as a job that ends before its record is written
    with project.planning():
        assert store.load_rows(folder).shape == (6, 6)
    assert not (folder / store.UNFINISHED).exists()
