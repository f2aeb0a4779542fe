"""The manual's tables that do not depend on the machine's speed, against what the workflow writes."""

import re

import pytest

from pbicgsafe_bench.comparison import differences, folders, reference
from pbicgsafe_bench.project import ROOT, read_yaml
from pbicgsafe_bench.terms.methods import label
from workflow_support import Project

FILES = {"sherman3": "sherman3.mat", "bcsstk18": "bcsstk18.mtx", "epb3": "epb3.mat", "utm5940": "utm5940.mtx"}
RESULTS = (ROOT / "docs/results.md").read_text(encoding="utf-8")


def printed(section):
    """The rows of its first table, by their first cells."""
    text = re.search(r"^\|.*?\n\n", RESULTS.partition(f"## {section}\n")[2], re.M | re.S)[0]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", text, re.M)
    )
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def project_with(folder, real_matrix, names):
    """The shipped config, where only these of the paper's matrices are at hand."""
    (folder / "matrices").mkdir()
    for name in names:
        (folder / "matrices" / FILES[name]).symlink_to(real_matrix(FILES[name]))
    shipped = read_yaml("config/config.yaml")
    project = Project(folder)
    project.config = {}
    project.configure(**shipped | {"matrices": shipped["matrices"][:12], "timing": False})
    return project


def ensemble_cells(project):
    cells, blank = {}, {"median": 0, "paper_iterations": 0, "paper_status": ""}
    for row in project.table("ensembles").query("status == 'measured'").fillna(blank).itertuples():
        median = f": {row.median:.0f}" * bool(row.successes)
        paper = f" ({f'{row.paper_iterations:.0f}' if row.paper_iterations else 'fails'})" * bool(
            row.paper_status
        )
        cells.setdefault(row.matrix, {})[label(row.method)] = (
            f"{row.successes:.0f}/{row.runs:.0f}{median}{paper}"
        )
    return cells


def test_one_row_of_the_iteration_table(tmp_path, real_matrix):
    project = project_with(tmp_path, real_matrix, ["sherman3"])
    project.configure(matrices=project.config["matrices"][2:3])
    project.run("results/ensembles.csv")
    assert ensemble_cells(project) == {"sherman3": printed("Iterations")["sherman3"]}
    found = differences.compare(folders.read(tmp_path), reference.read())
    assert (found.differences, found.only[0], found.histories.compared) == ([], [], 8)


def test_the_readme_quotes_the_results():
    readme, rows = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split()), printed("Iterations")
    sherman3, utm5940 = (
        rows[name][label("p-bicgsafe-auto")].partition(":")[0].replace("/", " of ")
        for name in ("sherman3", "utm5940")
    )
    assert f"in {sherman3} and {utm5940} runs" in readme
    assert (
        len(re.findall(r"\b\d\.\d\d\b", readme.replace("3.11", ""))) <= 4
    )  # the other ratios are in the manual


@pytest.mark.manual
def test_every_table(tmp_path, real_matrix):
    project = project_with(tmp_path, real_matrix, FILES)
    project.run("results/verdicts.csv")
    assert ensemble_cells(project) == printed("Iterations")
    verdicts = project.table("verdicts").fillna("").itertuples()
    ours = {
        row.claim: {"In the paper": row.source, "Verdict": row.finding, "Why": row.reason} for row in verdicts
    }
    assert ours == printed("Verdicts")
