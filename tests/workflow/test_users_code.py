"""A user's solvers and preconditioners, in the main job and in the survey."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.stack.cores import usable_cores
from workflow_support import Project

A = convection_diffusion([16, 16], 0.3)
SOLVERS = {
    "Mine": {"python": "mine.py:solve"},
    "Mine, LU": {"python": "mine.py:solve", "preconditioner": {"python": "mine.py:make"}},
    "Plain": {"python": "mine.py:plain", "preconditioner": "ilu"},
    "Liar": {"python": "bad.py:lies"},
    "Raiser": {"python": "bad.py:raises"},
    "Crasher": {"python": "bad.py:crashes"},
    "KSP": {"ksp": "python", "options": "-ksp_python_type mine.Richardson", "preconditioner": "own-ilu"},
    "ILU0": {"ksp": "gmres", "preconditioner": "ilu"},
    "ILU3": {"ksp": "gmres", "preconditioner": "ilu", "options": "-pc_factor_levels 3"},
    "m = 5": {"method": "p-bicgsafe-rr", "options": {"replace_every": 5}, "preconditioner": "own-ilu"},
}
FILES = {
    "beside.py": "from scipy.sparse.linalg import bicgstab, splu\n",
    "mine.py": """
import numpy as np
from beside import bicgstab, splu

def solve(A, b, **settings):
    return bicgstab(A, b, **settings)

def plain(A, b, rtol, maxiter, M, callback, reduce):
    x, r, first = 0 * b, b, reduce(np.vdot(b, b)).wait()
    while abs(reduce(np.vdot(r, r)).wait()) > rtol**2 * abs(first):
        callback(x := x + M @ r)
        r = b - A @ x
    return x, 0

def make(A):
    return splu(A.tocsc())

class Richardson:
    def solve(self, ksp, b, x):
        if ksp.comm.rank == 1:
            raise KeyError("only here")
        r, z = b.copy(), b.copy()
        while not ksp.reason:
            ksp.pc.apply(r, z)
            x.axpy(1, z)
            ksp.getOperators()[0].mult(x, r)
            r.aypx(-1, b)
            ksp.its += 1
            ksp.reason = 2 if r.norm() <= ksp.rtol * b.norm() else -3 * (ksp.its >= ksp.max_it)
""",
    "bad.py": """
import ctypes, time

def lies(A, b):
    return A @ b, 0

def raises(A, b):
    raise ValueError("no luck")

def crashes(A, b):
    ctypes.string_at(0)

def hangs(A, b):
    time.sleep(600)
""",
}


def project_in(folder, **config):
    for name, text in FILES.items():
        (folder / name).write_text(text)
    scipy.io.mmwrite(folder / "flow.mtx", A)
    scipy.io.mmwrite(folder / "wave.mtx", A + 0.5j * scipy.sparse.eye_array(256))
    return Project(folder, **config)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    methods = [entry | {"label": label} for label, entry in SOLVERS.items()]
    project = project_in(tmp_path_factory.mktemp("theirs"), matrices=["flow.mtx", "wave.mtx"], latency=False)
    project.configure(methods=methods, timing=project.config["timing"] | {"ranks": [2]})
    project.run()
    project.runs = project.table("iterations").set_index(["matrix", "method"]).sort_index()
    return project


def test_we_count_the_products_and_judge_the_x(project):
    runs = project.runs.loc["flow"]
    assert runs.status["Mine"] == runs.status["KSP"] == "converged"
    assert 2 * runs.iterations["Mine"] <= runs.matvecs["Mine"] <= 2 * runs.iterations["Mine"] + 1
    assert runs.matvecs["KSP"] == runs.iterations["KSP"] + 1
    assert (runs.status["Liar"], runs.matvecs["Liar"]) == ("residual_gap", 2)
    history = project.table("histories/flow").query("method == 'Mine'").residual
    assert history.iloc[0] == 1 and np.all(history > 0) and history.iloc[-1] <= 1e-8


def test_options_and_preconditioners_are_applied(project):
    runs = project.runs.loc["flow"]
    assert runs.iterations["Mine, LU"] == 1 and runs.iterations["ILU3"] < 0.7 * runs.iterations["ILU0"]
    assert list(runs.preconditioner[["Mine", "Mine, LU", "m = 5"]]) == ["none", "mine.py:make", "own-ilu"]
    (record,) = project.folder.glob("results/records/flow/runs/m-5-*.json")
    assert project.record(record)["refreshes"][0] == runs.replace_every["m = 5"] == 5
    costs = project.table("profiles").query("matrix == 'flow'").set_index("method")
    assert costs.fill["ILU0"] == costs.fill["m = 5"] == 1 < costs.fill["ILU3"] < costs.fill["Mine, LU"]
    assert costs.seconds["ILU3"] > 0
    assert costs.set_up_seconds["ILU3"] > 0 and costs.dropna(subset="seconds").processor.notna().all()


def test_a_plain_method_is_timed_against_its_own_kind_and_every_kind_is_named(project):
    assert (
        project.runs.iterations["flow", "Plain"] == project.runs.iterations["flow", "KSP"]
    )  # both are Richardson's
    costs = project.table("profiles").query("matrix == 'flow'").set_index("method")
    assert list(costs.implementation[["Plain", "Mine", "KSP", "ILU0"]]) == [
        "plain",
        "Python",
        "Python",
        "compiled",
    ]
    assert costs.over["Plain"] == "plain ssBiCGSafe2 (ilu)" and costs.ratio["Plain"] > 0
    assert "so a time beside a compiled method's compares the languages too" in project.text(
        "results/summary.md"
    )


def test_an_exception_or_a_crash_costs_its_cell_and_leaves_a_traceback(project):
    runs = project.runs.loc["flow"]
    assert (runs.status["Raiser"], runs.status["Crasher"]) == ("error", "crashed")
    assert runs.cause["Raiser"].endswith("ValueError: no luck") and "Segmentation" in runs.cause["Crasher"]
    assert "in raises" in project.text("logs/solve_system/flow/Raiser.log")
    assert "in crashes" in project.text("logs/solve_system/flow/Crasher.log")


@pytest.mark.skipif(usable_cores() < 2, reason="it needs two cores")
def test_an_exception_on_one_rank_costs_only_that_timing(project):
    assert set(project.table("scaling").method) == {
        "Plain",
        "plain ssBiCGSafe2 (ilu)",
        "ILU0",
        "ILU3",
        "m = 5",
    }
    assert "KSP on 2 ranks is left out: KSP cannot run: KeyError: 'only here'" in project.text(
        "results/scaling.md"
    )


def test_a_complex_matrix_runs_wherever_the_solver_allows(project):
    status = project.runs.status["wave"]
    assert set(status[["Mine", "Mine, LU", "Plain", "m = 5"]]) == {"converged"}
    assert set(status[["KSP", "ILU0"]]) == {"not applicable"}
    exact = np.linalg.cond(scipy.io.mmread(project.folder / "wave.mtx").toarray(), 1)
    assert project.table("matrices").condition[1] == pytest.approx(exact, rel=0.1)


def test_the_report_is_about_their_matrices(project):
    report = project.text("results/report.html").partition("<script>")[0]
    assert report.partition("<h2")[2].partition("</h2>")[0].endswith("Summary")
    assert not [words for words in ("Verdict", "Nothing to show", "reproduces", "Studies") if words in report]
    summary = project.table("summary").set_index("matrix")
    assert summary.fewest["flow"] == "Mine, LU" and "Liar" in summary.not_solved_by["flow"]
    assert summary.doubt.notna()["wave"] or summary.fastest["wave"] in summary.solved_by["wave"].split("; ")


def test_editing_a_file_beside_theirs_repeats_just_its_runs(project):
    (project.folder / "beside.py").write_text(FILES["beside.py"] + "# edited\n")
    planned = {path.rpartition("/")[2][:4] for path in project.planned() if "/flow/runs/" in path}
    assert planned == {"Mine", "Plai", "KSP."}


def test_two_versions_of_a_solver_are_timed_with_their_own_helpers(tmp_path):
    for version, restart in (("v1", 5), ("v2", 100)):
        (tmp_path / version).mkdir()
        (tmp_path / version / "helper.py").write_text(f"RESTART = {restart}")
        (tmp_path / version / "mine.py").write_text(
            "from helper import RESTART\nfrom scipy.sparse.linalg import gmres\n"
            "def solve(A, b, tol, callback):\n"
            "    return gmres(A, b, rtol=tol, restart=RESTART, callback=callback, callback_type='pr_norm')"
        )
    methods = [{"python": f"{version}/mine.py:solve", "label": version} for version in ("v1", "v2")]
    in_place = {
        "ksp": "bcgs",
        "preconditioner": {"pc": "ilu", "options": "-pc_factor_in_place"},
    }  # it overwrites A
    project = project_in(tmp_path, matrices=["flow.mtx"], methods=[in_place, *methods])
    assert "Not for factored matrix" in project.run(
        "results/iterations.csv", "results/scaling.csv", fails=True
    )
    alone, together = (list(project.table(name).iterations)[-2:] for name in ("iterations", "scaling"))
    assert (
        alone == together
        and alone[0] > alone[1]
        and set(project.table("scaling").status[-2:]) == {"converged"}
    )


def test_the_survey_takes_theirs_and_keeps_the_cells_that_an_edit_does_not_touch(tmp_path):
    project = project_in(tmp_path)
    kinds = [
        "none",
        "gamg",
        {"pc": "ilu", "options": "-pc_factor_levels 2", "label": "ILU2"},
        {"python": "mine.py:make"},
    ]
    methods = [
        "p-bicgsafe-auto",
        "bcgs",
        *(SOLVERS[label] | {"label": label} for label in ("Mine", "Raiser")),
    ]
    project.configure(survey={"matrices": ["flow.mtx"], "methods": methods, "preconditioners": kinds})
    assert "has no `matrices`" in project.run(fails=True)

    def cells():
        project.run("survey")
        return project.table("survey").set_index(["method", "preconditioner"]).sort_index()

    before = cells()
    assert before.solved.drop("Raiser").all() and set(before.cause["Raiser"]) == {
        "Raiser cannot run: ValueError: no luck"
    }
    for method in ("p-bicgsafe-auto", "bcgs", "Mine"):
        products = before.products[method]
        assert products["mine.py:make"] <= 2 < products["ILU2"] < products["none"] / 3
        assert products["gamg"] < products["none"] / 2 and 1.5 < before.fill[method, "ILU2"] < 2
    assert "no luck" in project.text("results/survey.html") and "in raises" in project.text(
        "logs/survey/flow.log"
    )

    (tmp_path / "beside.py").write_text(FILES["beside.py"] + "# edited\n")
    repeated = (cells().seconds != before.seconds)[before.solved]
    assert all(
        again == (method == "Mine" or kind == "mine.py:make") for (method, kind), again in repeated.items()
    )
