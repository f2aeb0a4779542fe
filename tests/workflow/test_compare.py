"""`pbicgsafe compare`, on the records of real solves, and on copies of them that have been changed."""

import base64
import json
import shutil

import numpy as np
import pytest
import scipy.io

from pbicgsafe.cli import main
from pbicgsafe_bench.comparison import differences, folders, reference
from pbicgsafe_bench.comparison.results import BITS, History
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.project import ROOT
from workflow_support import Project, grid

MINE = """
from scipy.sparse.linalg import bicgstab

def solve(A, b, **settings):
    return bicgstab(A, b, **settings)
"""
RUN = "results/records/generated-grid/runs/ssbicgsafe2.json"
ENSEMBLE = "results/records/generated-grid/ensembles/ssbicgsafe2.json"


def laid_out(folder):
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(MINE)
    scipy.io.mmwrite(folder / "own.mtx", convection_diffusion([9, 9], 0.3))
    np.savetxt(folder / "b.txt", np.arange(81.0))
    return Project(
        folder,
        methods=["ssbicgsafe2", {"label": "Mine", "python": "mine.py:solve"}],
        matrices=[grid("generated-grid", 12, 12), {"source": "own.mtx", "rhs": "b.txt"}],
        ensemble={"size": 3},
    )


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    project = laid_out(tmp_path_factory.mktemp("it's the first"))
    project.solve(), project.solve("ensembles")
    return project.folder


@pytest.fixture
def second(first, tmp_path):
    return shutil.copytree(first, tmp_path / "second")


@pytest.fixture
def compare(capsys):
    def run(*paths, status):
        found = main(["compare", *map(str, paths)])
        output = "".join(capsys.readouterr())
        assert found == status, output
        return output

    return run


def edit(path, change):
    change(record := json.loads(path.read_text()))
    path.write_text(json.dumps(record))


def flip_the_last_bit_at_11(record):
    residuals = np.frombuffer(base64.b64decode(record["exact_residuals"])).copy()
    residuals[11] = np.nextafter(residuals[11], 0)
    record["exact_residuals"] = records.packed(residuals)


def test_a_run_elsewhere_repeats_but_for_what_was_posed_otherwise(first, tmp_path, compare):
    """Its own solver has been edited, its b is another under the same name, and it has no ensembles."""
    project = laid_out(tmp_path / "elsewhere")
    (project.folder / "mine.py").write_text(MINE + "# edited\n")
    np.savetxt(project.folder / "b.txt", np.arange(81.0) + 1)
    project.solve()
    output = compare(first, project.folder, status=0)
    assert "2 of 2 histories are identical.\n2 of 2 solves" in output
    assert "own: 6 solves of " in output and "own: 2 solves of " in output and "grid: 4 solves" in output


def test_one_bit_is_a_difference_and_its_iteration_is_named(first, second, compare):
    assert "4 of 4 histories are identical.\n12 of 12 solves" in compare(first, second, status=0)
    edit(second / RUN, flip_the_last_bit_at_11)
    output = compare(first, second, status=1)
    assert "grid, ssBiCGSafe2, history: the residuals first differ at iteration 11\n" in output
    assert "3 of 4 histories" in output and "12 of 12 solves" in output and "DIFFERS" in output


def test_the_reference_brackets_that_iteration_and_holds_no_residual(first, second, tmp_path):
    (path := tmp_path / "reference.json").write_text(reference.as_text(folders.read(first)))
    assert not differences.compare(folders.read(second), reference.read(path)).differences
    edit(second / RUN, flip_the_last_bit_at_11)
    (found,) = differences.compare(folders.read(second), reference.read(path)).differences
    assert found.how == "the residuals first differ between iterations 8 and 15"
    assert "residuals" not in path.read_text()


@pytest.mark.parametrize("length", [0, 1, 2, 7, 8, 9, 20])
def test_checksums_bracket_every_place_at_which_histories_can_part(length):
    def history(values):
        return History(len(values), {BITS: np.array(values, float).tobytes()})

    whole = list(range(20))
    stored = History(20, stored_marks={BITS: history(whole).marks(BITS)})
    cases = [(whole[:length], length)] * (length < 20) + [([*whole, 1], 20)]
    cases += [([*whole[:at], -1, *whole[at + 1 : length]], at) for at in range(length)]
    for values, at in cases:
        assert differences.parting(history(values), history(whole), BITS) == (at, at)
        low, high = differences.parting(history(values), stored, BITS)
        assert low <= at <= high


@pytest.mark.parametrize(
    "change", [{"iterations": 999}, {"matvecs": 1}, {"status": "breakdown_rho"}, {"true_residual": 1.0}]
)
def test_a_count_of_an_ensemble(first, second, compare, change):
    edit(second / ENSEMBLE, lambda record: record["runs"][1].update(change))
    assert "ensemble: 1 of 2 solves differ. The first (right-hand side 2): " in compare(
        first, second, status=1
    )


@pytest.mark.parametrize(("status", "exit_status"), [("crashed", 1), ("timed out", 0)])
def test_a_solve_that_did_not_return(first, second, compare, status, exit_status):
    edit(second / RUN, lambda record: record.update(kind="obstacle", status=status))
    assert ("but crashed in" in compare(first, second, status=exit_status)) == bool(exit_status)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda record: record["settings"]["protocol"].update(rtol=0.1), "(with rtol 0.1)"),
        (lambda record: record["matrix"].update(sha256="0"), "has other entries"),
    ],
)
def test_another_problem_is_listed_and_is_no_difference(first, second, compare, change, why):
    edit(second / RUN, flip_the_last_bit_at_11)
    edit(second / RUN, change)
    output = compare(first, second, status=0)
    assert "3 of 3 histories" in output and why in output


def test_solves_that_have_left_the_config_are_left_out(first, second, compare):
    edit(second / RUN, flip_the_last_bit_at_11)
    (second / "results/records/generated-grid/OUT-OF-DATE.txt").write_text("Out of date\nssbicgsafe2\n")
    assert "no longer asks for are left out: 2." in compare(first, second, status=0)


@pytest.mark.parametrize(
    ("kind", "contents"),
    [
        ("protocol_study", lambda n: {"counts": [{"scaling": "left", "rtol": 0.1, "iterations": n}]}),
        ("replacement_study", lambda n: {"runs": [{"M": 5, "status": "x", "iterations": n, "matvecs": 1}]}),
        ("opening_study", lambda n: {"residuals": [[[1, n], [1, 2]]]}),
    ],
)
def test_a_study(second, tmp_path, compare, kind, contents):
    third, run = shutil.copytree(second, tmp_path / "third"), records.read(second / RUN)
    settings = {"protocol": run["settings"]["protocol"]}
    for folder, count, status in ((second, 7, 0), (third, 7, 0), (third, 8, 1)):
        path = folder / "results/records/generated-grid/studies/study.json"
        records.write(path, kind, settings, matrix=run["matrix"], **contents(count))
        output = compare(second, third, status=status)
    assert "12 of 13 solves" in output and "generated-grid, study of " in output


def judged(folder, name, verdict, size=3):
    source = json.loads((folder / ENSEMBLE).read_text())
    source["matrix"]["paper_name"], source["settings"]["size"] = "sherman3", size
    (folder / "results/verdicts.csv").write_text(f"id,claim,verdict,rule\n{name},It is so,{verdict},A rule\n")
    records.write(folder / "results/verdicts.meta.json", "table", {}, sources=[source])


@pytest.mark.parametrize(
    ("name", "size", "status", "words"),
    [
        ("smoother", 3, 1, "0 of 1 verdicts agree"),
        ("smoother", 20, 0, "rest on different solves"),
        ("faster_on_nodes", 3, 0, "rests on timings"),
    ],
)
def test_verdicts(second, tmp_path, compare, name, size, status, words):
    third = shutil.copytree(second, tmp_path / "third")
    judged(second, name, "reproduced"), judged(third, name, "not reproduced", size)
    assert words in compare(second, third, status=status)


def test_timings_are_ratios_with_intervals_and_never_decide(second, tmp_path, compare):
    third, run = shutil.copytree(second, tmp_path / "third"), records.read(second / RUN)
    for folder, unit in ((second, 2), (third, 1)):
        timed = {"ssbicgsafe2": {"seconds": [unit * each for each in (1, 1.01, 0.99, 1, 1)]}}
        path = folder / "results/records/generated-grid/time.json"
        records.write(path, "time_to_solution", run["settings"], matrix=run["matrix"], ranks=1, methods=timed)
    assert "time to solution: ssBiCGSafe2  2.00 [1.90, 2.10] slower" in compare(second, third, status=0)


def test_a_folder_of_the_first_release(tmp_path, compare):
    released = ROOT / "tests/compatibility/version-1"
    assert "1 of 1 histories are identical. They were compared to six" in compare(
        released, released, status=0
    )
    copy = shutil.copytree(released, tmp_path / "copy")
    run = copy / "results/records/generated-small/runs/p-bicgsafe-rr.json"
    edit(run, lambda record: record["residuals"].__setitem__(4, None))
    assert "first differ at iteration 4" in compare(released, copy, status=1)


def test_bad_folders(first, tmp_path, compare):
    assert "does not exist" in compare(first, tmp_path / "absent", status=2)
    assert "is not a folder" in compare(first / "b.txt", first, status=2)
    assert "has no results/records" in compare(tmp_path, status=2)
    assert "and the reference have no solve in common" in compare(first, status=2)


@pytest.mark.parametrize(
    "change",
    [
        lambda record: record.clear(),
        lambda record: record.pop("residuals"),
        lambda record: record.pop("iterations"),
        lambda record: record.update(iterations="many"),
        lambda record: record.update(residuals=["a"]),
        lambda record: record.update(exact_residuals="AAAA"),
        lambda record: record.update(matrix=None),
    ],
)
def test_a_damaged_record_is_named(first, second, compare, change):
    edit(second / RUN, change)
    assert f"{second / RUN} is damaged" in compare(first, second, status=2)


def test_a_later_format_is_refused(first, second, compare):
    edit(second / RUN, lambda record: record.update(format_version=2))
    assert "needs a newer release" in compare(first, second, status=2)
