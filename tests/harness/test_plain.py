"""Functions that take `reduce`: the harness's own, and a user's."""

import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import mpi_support
from pbicgsafe.errors import UserError
from pbicgsafe.instruments import Event
from pbicgsafe_bench import config as configs
from pbicgsafe_bench.analysis.cost_model import Costs, at_size
from pbicgsafe_bench.experiments import bursts, solvers
from pbicgsafe_bench.experiments.serial import SerialProblem
from pbicgsafe_bench.experiments.solvers.timeline import Iteration, Weighing
from pbicgsafe_bench.jobs import launch, records, supervisor, users_files
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.plan import layout, omissions
from pbicgsafe_bench.plan.timings import Timings
from pbicgsafe_bench.tables import changes, iterations, latency, payoff, scaling
from pbicgsafe_bench.terms.methods import PLAIN, PLAIN_METHODS
from workflow_support import Project, grid

UNRULY = Path(__file__).with_name("unruly_methods.py")


def posed(A):
    return SerialProblem(A, A @ np.ones(A.shape[0]), {"name": "A", "n": A.shape[0], "nnz": A.nnz})


REAL = posed(convection_diffusion([16, 16], 0.3))
COMPLEX = posed(scipy.sparse.csr_array(REAL.A + 0.5j * scipy.sparse.eye_array(256)))


def users(name, problem=REAL, options=None, hooks=None, **protocol):
    peer = {"library": PLAIN, "name": f"{UNRULY}:{name}", "options": options or {}, "sha256": "0"}
    return solvers.run(problem, name, solvers.AS_PRINTED | protocol, peer=peer, **hooks or {})


def test_on_three_ranks():
    done = mpi_support.run_python(3, Path(__file__).with_name("plain_ranks.py"), many_messages=True)
    assert (done.returncode, done.stdout.count("checked")) == (0, 3), done.stderr


@pytest.mark.parametrize("method", PLAIN_METHODS)
def test_each_solves_a_system_and_one_that_its_first_step_solves(method):
    for problem in (REAL, COMPLEX, posed(scipy.sparse.eye_array(5, format="csr"))):
        result = solvers.run(problem, method, solvers.AS_PRINTED)
        assert result.converged and problem.true_residual(result.x) <= 1e-8
        assert len(result.residuals) == result.iterations + 1


@pytest.mark.parametrize("method", PLAIN_METHODS)
def test_a_copy_can_be_edited_to_update_its_vectors_in_place(method, tmp_path):
    layout.lay_out(tmp_path, method)
    text = (source := tmp_path / "mine.py").read_text()
    source.write_text(re.sub(r"(?m)^( {8,}[xrpu]) = ", r"\1[:] = ", text))
    peer = {"library": PLAIN, "name": f"{source}:solve", "options": {}, "sha256": "0"}
    edited = solvers.run(REAL, "Mine", solvers.AS_PRINTED, peer=peer)
    assert edited.converged and edited.iterations == solvers.run(REAL, method, solvers.AS_PRINTED).iterations


def test_a_breakdown_ends_the_solve_and_is_no_success():
    rotation = posed(scipy.sparse.csr_array([[0.0, 1], [-1, 0]]))
    result = solvers.run(rotation, "plain-p-bicgsafe", solvers.AS_PRINTED)
    assert (result.reason, result.iterations) == ("non_finite", 1)


@pytest.mark.parametrize("kind", ["none", "own-jacobi", "own-ilu", "amg", "lu"])
def test_a_real_matrix_takes_a_complex_b_with_any_preconditioner(kind):
    result = users("with_M", problem := REAL.posed(COMPLEX.b), preconditioner=kind)
    assert result.converged and result.residuals[-1] == problem.true_residual(result.x)
    assert (result.matvecs, result.reductions) == (2 * result.iterations + 1, 3 * result.iterations + 1)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("faulty", {"fault": "forgets", "is_odd": True}, "it returned with a sum that it never waited for"),
        ("never_waits", {}, "it has started 32 sums that it never waited for"),
        ("unpacks", {}, r"Call `wait\(\)` on its result"),
        ("copied", {"speed": 1}, "has no option speed"),
    ],
)
def test_a_mistake_costs_its_cell_and_is_named(name, options, cause):
    with pytest.raises(Obstacle, match=cause):
        users(name, options=options)


def test_the_harness_judges_x_and_ends_a_method_that_does_not():
    assert (users("lies").reason, users("lies").true_residual) == ("residual_gap", 1)
    assert users("never_ends", maxiter=5).reason == "max_iterations"


def test_a_sum_is_followed_into_the_next_iteration():
    problem, made = posed(convection_diffusion([100, 100], 0.1)), []

    def timeline():
        tracemalloc.start()
        made.append(Weighing(problem.b.nbytes))
        return made[0]

    try:
        peer = {"library": PLAIN, "name": f"{UNRULY}:deep", "options": {}}
        solvers.run(problem, "deep", solvers.AS_PRINTED | {"maxiter": 200}, True, peer, timeline=timeline)
    finally:
        tracemalloc.stop()
    first = made[0].iterations[0]
    assert [event.kind for event in first.events] == ["product", "vectors", "start", "vectors", "wait"]
    assert (first.under_way, [len(window) for window in first.windows]) == ((1,), [1])
    assert made[0].work_vectors == 2


def test_a_method_that_overlaps_nothing_in_some_iterations_is_timed_and_modelled():
    product, one = Event("product", 0.0, 1.0, 0), np.ones(5)
    usual, restart = (Iteration([product], 2.0, [window]) for window in ([product], []))
    assert bursts._summary([usual, usual, restart])["windows"] == [1.0]
    ladder = [(100, Costs(one, one, one, 1, ())), (200, Costs(one, one, one, 0, (one,)))]
    assert [at_size(ladder, rows).blocking for rows in (120, 180)] == [1, 0]


@pytest.mark.parametrize(
    ("text", "is_plain"),
    [
        ("def solve(A, b, *, reduce): ...", True),
        ("from beside import other as solve", True),
        ("from pbicgsafe_bench.plain.bicgstab import solve", True),
        ("import beside\ndef solve(A, b, **settings): ...", False),
        ("from functools import reduce\nfrom scipy.sparse.linalg import bicgstab as solve", False),
        ("def solve(A, b, reduce):\n    return b 0", True),
        ("from functools import reduce\ndef solve(A, b):\n    return b 0", False),
    ],
)
def test_the_form_of_a_function_is_read_from_its_file(tmp_path, text, is_plain):
    (tmp_path / "beside.py").write_text("def other(A, b, reduce): ...")
    (tmp_path / "mine.py").write_text(text)
    assert users_files.takes_reduce(tmp_path / "mine.py", "solve") == is_plain


def test_each_method_runs_with_each_preconditioner_and_a_plain_one_has_its_baseline():
    own = {"ksp": "gmres", "preconditioner": "sor", "label": "G"}
    kinds = ["none", {"pc": "ilu", "options": "-pc_factor_levels 1", "label": "ILU(1)"}]
    raw = {"matrices": ["epb3"], "methods": ["plain-bicgstab", "bcgs", own], "preconditioners": kinds}
    config = configs.load(raw)
    assert config["methods"] == [
        "plain-bicgstab",
        "bcgs",
        "G",
        "plain BiCGStab (ILU(1))",
        "PETSc bcgs (ILU(1))",
    ]
    assert list(config["timed"])[5:] == ["plain-ssbicgsafe2", "plain ssBiCGSafe2 (ILU(1))"]
    assert config["peers"]["PETSc bcgs (ILU(1))"]["preconditioner"]["options"] == {"pc_factor_levels": "1"}
    assert "PETSc bcgs (none)" in configs.load(raw | {"preconditioner": "jacobi"})["methods"]
    bare = {"method": "plain-gpbicg", "preconditioner": "none", "label": "Bare"}
    timed = configs.load(raw | {"methods": ["plain-bicgstab", bare]})["timed"]
    assert list(timed)[1:] == ["Bare", "plain BiCGStab (ILU(1))", *list(config["timed"])[5:]]


def test_a_study_starts_from_a_copy_and_keeps_its_edits(tmp_path, monkeypatch):
    layout.lay_out(tmp_path, "plain-GPBiCG")
    assert "Algorithm 2.2" in (tmp_path / "mine.py").read_text()
    assert "  - plain-gpbicg\n  - plain-ssbicgsafe2\n" in (tmp_path / "config/config.yaml").read_text()
    (tmp_path / "mine.py").write_text("edited")
    layout.lay_out(tmp_path, "gpbicg")
    assert (tmp_path / "mine.py").read_text() == "edited"
    layout.lay_out(tmp_path / "paper")
    for folder, method, cause in (
        ("new", "gmres", "no plain method 'gmres' to copy. The choices are bicgstab, "),
        (".", "bicgstab", "did not start from bicgstab"),
        ("paper", "bicgstab", "does not name mine.py"),
    ):
        with pytest.raises(UserError, match=cause):
            layout.lay_out(tmp_path / folder, method)
    assert not (tmp_path / "new").exists() and not (tmp_path / "paper/mine.py").exists()


def written(function, name, inputs, **settings):
    """Make a table in this process. Returns its files, and its record."""
    outputs = [f"results/{name}.csv", f"results/{name}.meta.json"]
    function(task := Task(settings, inputs, outputs)).write(task)
    return outputs, records.read(outputs[1])


def test_the_timings_compare_like_with_like_and_name_what_they_leave_out(tmp_path):
    shutil.copy(UNRULY, tmp_path / "mine.py")
    (tmp_path / "old.py").write_text("from scipy.sparse.linalg import bicgstab")
    methods = [
        {"python": "mine.py:copied", "label": "Mine", "preconditioner": "jacobi"},
        {"python": "mine.py:faulty", "label": "Parts", "options": {"fault": "returns"}},
        {"python": "old.py:bicgstab", "label": "Old"},
        *("p-bicgsafe", "ssbicgsafe2", "bcgs"),
    ]
    crasher = {"python": "mine.py:faulty", "label": "Crashes", "options": {"fault": "crashes"}}
    project = Project(
        tmp_path, matrices=[grid("generated-a", 12, 12, peclet=0.3)], methods=[crasher, *methods]
    )
    with project.planning() as solves:
        timings, inputs = Timings(solves, on_cluster=False), solves.matrices.prepared
        shared = {"launch": launch.on_this_machine(2), "protocols": timings.latency_protocols(None)}
        shared |= {"samples": 3, "seconds": 1, "limit": solves.limit(*solves.config["peers"].values())}
        swept = shared | timings.swept | {"products": [1], "rounds": 2, "ladders": True}
        scaled = shared | {"methods": timings.methods[1:], "peers": solves.config["peers"], "repeats": 1}
        assert not supervisor.run(
            [
                Task(swept, inputs, ["latency.json"], "experiments.latency:run"),
                Task(
                    scaled | {"study": "strong", "unit": "ranks"},
                    inputs,
                    ["scaling.json"],
                    "experiments.timing:scaling",
                ),
            ]
        )
        omitted = omissions.of_latency(timings)
        hiding = written(latency.hiding, "hiding", ["latency.json"], omitted=omitted)[1]
        written(payoff.payoff, "payoff", ["latency.json"])
        strong = written(scaling.scaling, "scaling", ["scaling.json"], others=[], skipped=[], cores=2)[1]
    base = "plain ssBiCGSafe2 (jacobi)"
    for name in ("hiding", "scaling"):
        rows = project.table(name).set_index("method")
        assert (rows.over["Mine"], rows.over["p-bicgsafe"]) == (base, "ssbicgsafe2")
        assert list(rows.implementation[["Mine", base, "p-bicgsafe"]]) == ["plain", "plain", "compiled"]
        assert list(rows.preconditioner[["Mine", base, "p-bicgsafe"]]) == ["jacobi", "jacobi", "none"]
    assert project.table("scaling").set_index("method").iteration_from["Mine"] == "bursts"
    assert dict(project.table("payoff")[["method", "over"]].values) == {
        "Mine": base,
        "p-bicgsafe-auto": "ssbicgsafe2",
    }
    for table in (hiding, strong):
        assert (
            "Kind" in table["header"]
            and "Parts on 2 ranks is left out: Parts cannot run: the ranks parted ways" in table["caption"]
        )
    assert "Old on 2 ranks is left out: a function that takes no `reduce`" in strong["caption"]
    assert [name for name, _ in hiding["notes"]["omitted"]] == [
        "Old",
        "PETSc bcgs",
        "Crashes on 2 ranks",
        "Parts on 2 ranks",
    ]


def test_after_an_edit_the_changes_are_listed(tmp_path):
    layout.lay_out(tmp_path, "p-bicgsafe")
    methods = [{"python": "mine.py:solve", "label": "Mine"}, "plain-p-bicgsafe"]
    project = Project(tmp_path, matrices=[grid("generated-a", 16, 16, peclet=0.3)], methods=methods)
    project.configure(preconditioners=["none", "own-ilu"])

    def since_the_run_before(*hidden):
        project.solve()
        with project.planning() as solves:
            inputs = solves.matrices.prepared + solves.runs()
            files, _ = written(iterations.iterations, "iterations", inputs, methods=solves.methods)
            rows = (
                f"a,2,{name},{share},{share - 0.1},{share + 0.1}".replace("nan", "")
                for name, share in zip(solves.methods[:2], hidden, strict=True)
            )
            Path("results/hiding.csv").write_text(
                "\n".join(["matrix,ranks,method,hidden,hidden_low,hidden_high", *rows])
            )
            shutil.copy(files[1], "results/hiding.meta.json")
            return written(changes.changes, "changes", [*files, "results/hiding.csv"])[1]

    assert not since_the_run_before(0.9, 0.9)["notes"]["sentence"]
    counts = project.table("iterations").groupby("preconditioner").iterations
    assert list(counts.size()) == [2, 2] and counts.max()["own-ilu"] < counts.min()["none"] / 2
    source = tmp_path / "mine.py"
    source.write_text(source.read_text().replace("if residual <= rtol:", "if residual <= 1e-3:"))
    table = since_the_run_before(0.5, 0.8)
    assert table["notes"]["sentence"] == (
        "The code of Mine and Mine (own-ilu) was edited. "
        "Of 4 results of solves and counts, 2 differ, for Mine and Mine (own-ilu). "
        "Of 2 timings, 1 differs by more than the confidence intervals, for Mine."
    )
    solve, _, timing = table["body"]
    assert int(solve[3].split()[0]) > int(solve[4].split()[0]) and timing[3:] == [
        "90 [80, 100]",
        "50 [40, 60]",
    ]
    assert since_the_run_before(0.5, 0.8)["body"] == table["body"]  # making it again forgets nothing
    assert since_the_run_before(0.5, np.nan)["notes"]["sentence"].endswith(
        "1 timing is not compared, as only one of the two runs allows a conclusion there."
    )
