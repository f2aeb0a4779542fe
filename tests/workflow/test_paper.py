"""The workflow on the paper's own matrices."""

import pytest

from workflow_support import Project


def test_published_figures_that_hold_and_the_row_that_does_not(tmp_path, real_matrix):
    files = [real_matrix(name) for name in ("epb3.mat", "bcsstk18.mtx", "sherman3.mat", "utm5940.mtx")]
    project = Project(tmp_path, matrices=[file.stem for file in files], methods=["ssbicgsafe2"])
    project.environment["PBICGSAFE_MATRIX_PATH"] = ":".join(str(file.parent) for file in files)
    assert "Had 4 of the paper's 12" in project.run("results/iterations.csv", "results/matrices.csv")
    matrices = project.table("matrices")
    assert set(matrices.condition_source) == {"measured"}
    assert list(matrices.condition) == pytest.approx([7.45e4, 6.48e11, 6.89e16, 1.90e9], rel=0.02)
    assert list(matrices.symmetric) == [False, True, False, False]
    runs = project.table("iterations").set_index("matrix")
    assert runs.status.epb3 == "converged"
    assert runs.iterations.epb3 == pytest.approx(3037, rel=0.15)
    assert (runs.status.bcsstk18, runs.paper_iterations.bcsstk18) == ("max_iterations", 147)

    project.run("results/matrices.csv", "--config", "condition_budget=0")
    assert set(project.table("matrices").condition_source) == {"published"}
    assert "not computed (7.45 × 10⁴)" in (tmp_path / "results/matrices.md").read_text()


def test_the_protocol_study_runs_by_itself_for_a_row_that_is_far_off(tmp_path, real_matrix):
    files = [real_matrix(name) for name in ("bcsstk18.mtx", "utm5940.mtx")]
    studies = {"protocol": {"matrices": [], "scaling": ["none", "right"], "rtol": [1e-6, 1e-8]}}
    project = Project(
        tmp_path, matrices=[file.stem for file in files], methods=["ssbicgsafe2"], studies=studies
    )
    project.environment["PBICGSAFE_MATRIX_PATH"] = str(files[0].parent)
    project.run("results/misses.md", "results/protocol_study.csv")
    assert set(project.table("protocol_study").matrix) == {"bcsstk18"}
    assert project.table("misses").missed_by[0] > 50
    conclusion = (
        "On one matrix the published counts differ from ours by more than a factor of 3. "
        "They fit right scaling with a tolerance of 10⁻⁶."
    )
    assert conclusion in project.text("results/misses.md")


@pytest.mark.parametrize(
    "names",
    [
        ["poisson3Da.mat", "sherman5.mat"],
        pytest.param(["utm5940.mtx", "sherman3.mat", "bcsstk18.mtx"], marks=pytest.mark.manual),
    ],
    ids=["quick", "slow"],
)
def test_our_ensembles_agree_with_lis(tmp_path, real_matrix, names):
    files = [real_matrix(name) for name in names]
    matrices = [{"source": str(file), "name": file.stem} for file in files]
    ensemble = {"size": 20, "budget": 2e10}  # it gives the largest matrix five runs, as Lis had
    project = Project(tmp_path, matrices=matrices, methods=["ssbicgsafe2", "bicgstab"], ensemble=ensemble)
    project.run("results/external.md")
    compared = project.table("external").dropna(subset="runs")
    assert len(compared) == 2 * len(names) and compared.runs.min() >= 5
    assert compared.agrees.all(), compared
    assert "Nishida" in project.text("results/external.md")
