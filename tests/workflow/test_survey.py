"""A small survey, and a workflow on a set of matrices with other people's solvers."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mirror
from pbicgsafe_bench.matrices.generate import convection_diffusion
from workflow_support import Project

A = convection_diffusion([12, 12], 0.3)
LONG = "GMRES <b>$100$"
METHODS = [
    "p-bicgsafe-auto",
    "p-bicgsafe-auto-pipelined",
    "bcgs",
    "tfqmr",
    "gmres",
    "scipy-gcrotmk",
    "scipy-qmr",
]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    (folder / "held").mkdir()
    matrices = {
        "flow": A,
        "hollow": A[np.random.default_rng(0).permutation(144)],
        "wave": A + 0.5j * scipy.sparse.eye_array(144),
        "even": A + A.T,
        "oblong": A[:, :100],
    }
    for name, matrix in matrices.items():
        scipy.io.mmwrite(folder / f"held/{name}.mtx", matrix)
    methods = [*METHODS, {"ksp": "gmres", "options": "-ksp_gmres_restart 100", "label": LONG}]
    project = Project(folder, matrices=["xenon2"], survey={"methods": methods, "products": 400})
    project.environment["PBICGSAFE_MATRIX_PATH"] = "held"
    project.output = project.run("survey")
    project.cells = project.table("survey").set_index(["matrix", "preconditioner", "method"]).sort_index()
    return project


def test_offline_it_takes_the_nonsymmetric_matrices_at_hand(project):
    assert len(project.cells) == 3 * 3 * (len(METHODS) + 1)
    assert dict(project.record("results/survey.meta.json")["notes"]["left_out"]).keys() == {"even", "oblong"}
    assert project.output.splitlines()[-1] == f"Survey: {project.folder / 'results/survey.html'}"
    assert "Nothing to be done" in project.run("survey")


def test_cells_are_judged_on_the_true_residual_within_the_budget(project):
    cells = project.cells
    assert cells.solved["flow"].all()
    assert (cells.solved == ((cells.true_residual <= 1e-8) & (cells.products <= 400))).all()
    assert cells.products.max() < 450
    assert (
        cells.products[:, :, "tfqmr"].max() <= 400
    )  # or an x that is good enough at the end would not count
    assert cells.products["hollow", "none", "gmres"] >= 390
    assert cells.products["flow", "none", LONG] < cells.products["flow", "none", "gmres"]


def test_a_complex_matrix_runs_where_the_solver_allows(project):
    status = project.cells.status["wave"]
    assert status["ilu", "p-bicgsafe-auto"] == status["jacobi", "scipy-qmr"] == "solved"
    assert status["none", "bcgs"] == "not applicable"


def test_the_counts_show_what_permuting_adds(project):
    counts = project.table("survey_counts").query("field == 'real' and preconditioner == 'ilu'")
    solved = counts.set_index("solver").solved
    assert (solved["p-BiCGSafe-auto (this project)"], solved["of which by permuting rows"]) == (2, 1)


def test_the_report_shows_who_won_and_sorts(project, browser):
    page = browser.new_page(offline=True)
    page.goto((project.folder / "results/survey.html").as_uri())
    table = page.locator(".sortable").first
    assert table.locator("th").last.text_content() == LONG
    flow = table.locator("tbody tr").first
    assert flow.locator(".won").first.text_content() == f"{project.cells.products['flow', 'none'].min():.0f}"
    for first in ("flow", "wave (complex)"):
        table.get_by_role("button", name="Matrix").click()
        assert table.locator("td").first.text_content() == first
    page.select_option("#cost", "seconds")
    assert not table.is_visible()


def test_a_query_and_other_solvers_with_the_timings_off(tmp_path):
    index = mirror.index(("Lab", "flow", 144, 144, A.nnz), ("Lab", "huge", 10**6, 10**6, 10**7))
    methods = [
        "p-bicgsafe",
        "scipy-gmres",
        {"ksp": "gmres", "options": {"ksp_gmres_restart": 5}, "label": "007"},
    ]
    methods += ["petsc-gmrse", {"ksp": "cgs", "options": "-ksp_cgs_speed 9"}]
    with mirror.serve(
        {"/files/ssstats.csv": index, "/MM/Lab/flow.tar.gz": mirror.archive("flow", A)}
    ) as server:
        matrices = [{"query": {"rows": [100, 1000], "group": "lab"}, "preconditioner": "jacobi"}]
        project = Project(
            tmp_path, matrices=matrices, methods=methods, mirror=server.url, timing=False, latency=False
        )
        project.environment["PBICGSAFE_OFFLINE"] = ""
        unknown, unused = project.run(fails=True).splitlines()[-2:]
    assert "gmrse" in unknown
    assert unused.endswith("PETSc's cgs with jacobi has no option -ksp_cgs_speed")
    runs = project.table("iterations").set_index("method")
    assert list(runs.index[runs.status == "converged"]) == ["p-bicgsafe", "scipy-gmres", "007"]
    assert not list(tmp_path.glob("logs/*time*")) + list(tmp_path.glob("logs/sweep*"))
    assert "Emulated latency" not in project.text("results/report.html")
