"""One run in which most of the matrices have something wrong with them."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pbicgsafe_bench.matrices.generate import convection_diffusion
from workflow_support import Project, grid

A = convection_diffusion([6, 6], 0.2)
GOOD = r"A_$1_$2 $\bm{Δ}$ é"
MISTAKES = {
    "oblong": "36 x 35, not square",
    "cut": "cut.mtx",
    "absent": "no such file",
    "hollow": "the ilu preconditioner cannot be built",
    "no-b": "holds no right-hand side",
    "short-b": "the vector has length 3",
}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistakes")
    rough = scipy.sparse.csr_array(A.multiply(np.random.default_rng(0).random(A.shape)))
    matrices = {
        "flow": A,
        "oblong": A[:, :35],
        "hollow": A[::-1],
        "neumann": rough - scipy.sparse.diags_array(rough.sum(axis=1)),
    }
    for name, matrix in matrices.items():
        scipy.io.mmwrite(folder / f"{name}.mtx", matrix)
    (folder / "cut.mtx").write_text("".join((folder / "flow.mtx").read_text().splitlines(keepends=True)[:20]))
    np.savetxt(folder / "b.txt", [1, 2, 3])
    project = Project(
        folder,
        methods=["p-bicgsafe"],
        matrices=[
            *("neumann.mtx", "oblong.mtx", "cut.mtx", "absent.mtx"),
            {"source": "hollow.mtx", "preconditioner": "ilu"},
            {"source": "flow.mtx", "name": "no-b", "rhs": "own"},
            {"source": "flow.mtx", "name": "short-b", "rhs": "b.txt"},
            {"source": "flow.mtx", "name": GOOD, "rhs": "random", "preconditioner": "jacobi"},
            grid("generated-a", 5, 5, scaling="left"),
        ],
    )
    project.output = project.run(fails=True)
    project.written = project.terminal.written
    return project


def test_each_costs_only_its_own_rows_which_give_the_cause(project):
    for name in ("iterations", "ensembles"):
        table = project.table(name).set_index("matrix")
        assert all(cause in table.cause[matrix] for matrix, cause in MISTAKES.items())
        assert list(table.index[table.cause.isna()]) == [GOOD, "generated-a"]
    report = (project.folder / "results/report.html").read_text()
    assert all(cause in report for cause in MISTAKES.values())


def test_the_run_ends_with_every_cause_and_so_does_the_next(project):
    for output in (project.output, project.run(fails=True)):
        ending = output.splitlines()[-len(MISTAKES) :]
        for line, (matrix, cause) in zip(ending, MISTAKES.items(), strict=True):
            assert line.startswith(f"pbicgsafe: {matrix}: ")
            assert cause in line
        assert "Traceback" not in output


def test_a_terminal_gets_a_bar_in_place_of_snakemakes_words(project):
    assert " jobs |" in project.written and " jobs |" not in project.output
    assert "localrule" not in project.written


def test_a_zero_b_is_marked_and_is_neither_profiled_nor_timed(project):
    assert project.table("iterations").set_index("matrix").status["neumann"] == "b is zero"
    assert list(project.table("profiles").matrix) == [GOOD, "generated-a"]
    assert set(project.table("scaling").matrix) == set(project.table("latency").matrix) == {GOOD}


def test_tables_say_what_was_solved(project):
    random, scaled = ["random, seed 0", "jacobi", "none"], ["ones", "none", "left"]
    timings = ("scaling", "latency", "hiding")  # which are made on one matrix
    for name in ("iterations", "ensembles", "profiles", "matrices", *timings):
        systems = project.table(name).groupby("matrix")[["rhs", "preconditioner", "scaling"]].first()
        assert list(systems.loc[GOOD]) == random, name
        if name in timings:
            assert list(systems.index) == [GOOD], name
        else:
            assert list(systems.loc["generated-a"]) == scaled, name
    for name in ("iterations", "scaling", "model", "model_ranges"):
        assert "b random, seed 0, jacobi preconditioner, no scaling" in project.text(f"results/{name}.md")
    assert "b = A·1, no preconditioner, no scaling" in project.text("results/costs.md")


def test_a_name_stays_text(project):
    assert r"$\Delta$" in project.text("results/iterations.tex")
    assert any("Δ-é" in path.name for path in project.folder.glob("figures/histories/*.png"))


def test_a_removed_matrix_leaves_nothing_that_passes_for_current(project):
    project.configure(matrices=project.config["matrices"][7:8])
    project.run("results/iterations.csv")
    assert not (project.folder / "results/report.html").exists()
    assert "Out of date" in project.text("results/out-of-date/report.html")
    assert not list(project.folder.glob("*/histories/generated-a.*"))
    assert all(
        (project.folder / each / "OUT-OF-DATE.txt").exists()
        for each in ("figures", "results/records/generated-a")
    )


def test_a_new_report_sets_aside_what_it_no_longer_shows_but_nothing_of_the_users(project):
    own = [project.folder / name for name in ("results/notes.md", "figures/mine.png", "figures/mine.pdf")]
    for path in own:
        path.write_text("mine")
    project.configure(latency=False, timing=False)
    project.run()
    assert all(map(Path.exists, own))
    assert not list(project.folder.glob("*/OUT-OF-DATE.txt")) + list(project.folder.glob("*/model.*"))
    assert (project.folder / "results/out-of-date/figures/model.png").exists()
    project.run("--config", "condition_budget=1e6")
    assert not project.planned("--config", "condition_budget=1e6")
