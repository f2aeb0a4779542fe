"""Tables as readers get them: true captions, and LaTeX that is ready for a paper."""

import json
import re
import shutil
import subprocess

import pytest

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import iterations, latex
from pbicgsafe_bench.tables.table import Table

PROTOCOL = {"rtol": 1e-8, "maxiter": 99, "rhs": "own", "scaling": "left", "safeguards": False}
SIGNS = "“a” ‘b’ c–d—e… −1 ‖r₀‖ ≤ 10⁻⁸ ≠ √2 ά ϵ µ Ω ⌈x⌉ ½ ﬁ é"


def written(table, task, folder):
    task.outputs = [folder / f"name.{ending}" for ending in ("csv", "md", "tex", "meta.json")]
    table.write(task)
    return [path.read_text() for path in task.outputs]


def counts(folder, usual, own, absent=()):
    """The table of iterations on a user's matrix. `own` gives each method's own preconditioner."""
    task = Task({"methods": list(own)}, [], [])
    task.sources = [{"kind": "matrix", "name": "mine", "paper_name": None, "sha256": "", "available": True}]
    for name in absent:
        task.sources += [
            {"kind": "matrix", "name": name, "paper_name": name, "available": False, "cause": "offline"}
        ]
    for method, kind in own.items():
        settings = {"protocol": PROTOCOL | {"preconditioner": usual}, "method": method}
        settings["peer"] = kind and {"preconditioner": {"label": kind}}
        run = {
            "kind": "run",
            "matrix": {"name": "mine"},
            "method": method,
            "settings": settings,
            "restarts": 0,
        }
        task.sources += [run | {"status": "converged", "iterations": 5, "matvecs": 9, "true_residual": 1e-9}]
    table = iterations.iterations(task)
    for matrix in task.records("matrix"):
        matrix |= dict.fromkeys(["sha256", "n", "nnz", "origin"], "") | {"settings": {}}
    return written(table, task, folder)


@pytest.mark.parametrize(
    ("usual", "own", "words"),
    [
        (
            "none",
            [None, "ilu", None],
            "preconditioner is ilu for PETSc gmres, and none for the other methods.",
        ),
        ("none", ["ilu"] * 3, "the file's own b, ilu preconditioner, left scaling."),
        (
            "jacobi",
            ["none", None, None],
            "preconditioner is none for BiCGStab, and jacobi for the other methods.",
        ),
    ],
)
def test_a_caption_is_true_of_every_method(tmp_path, usual, own, words):
    _, page, _, _ = counts(tmp_path, usual, dict(zip(["bicgstab", "gmres", "bcgs"], own, strict=True)))
    assert words in page and "no preconditioner" not in page and "paper" not in page


def test_unavailable_matrices_are_a_note_and_keep_their_rows_only_in_the_csv(tmp_path):
    csv, page, tex, meta = counts(tmp_path, "none", {"bicgstab": None}, absent=["xenon2", "epb3"])
    assert csv.count("unavailable") == 2 and json.loads(meta)["body"] == [["mine", "5"]]
    for text in (page, tex):
        assert text.count("unavailable") == 1 and "xenon2 and epb3" in text


def test_a_warning_is_in_the_caption_and_the_notes(tmp_path):
    _, page, _, meta = written(Table("T", "", "a", [], warning="Busy."), Task({}, [], []), tmp_path)
    assert "Busy." in page and json.loads(meta)["notes"] == {"warning": "Busy."}


def test_typography_and_mathematics_have_their_commands():
    assert "U+" not in latex.escape(SIGNS)
    assert latex.escape("“x₀” [-2]") == r"\textquotedblleft{}x$_{0}$\textquotedblright{} {[}$-$2{]}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_wide_long_and_wordy_tables_fit_the_page_and_can_be_referred_to(tmp_path):
    prose = "Some words on the evidence, of ordinary length. " * 8
    tables = {
        "wide": (
            ["Matrix", *[f"p-BiCGSafe-{at}" for at in range(25)]],
            [["W" * 70, *["1 [0.90, 1.10]"] * 25]],
        ),
        "long": (["Matrix", "Count"], [["a", str(at)] for at in range(150)]),
        "wordy": (["Claim", "Verdict", "Evidence", "Rule"], [[SIGNS, "held", prose, prose]] * 9),
        "empty_one": ([], []),
    }
    body = "".join(latex.table(name, "Title", SIGNS + prose, *cells, "") for name, cells in tables.items())
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{preamble}\n{body}\\end{{document}}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0 and not re.search(rb"Overfull|too large", done.stdout), done.stdout[-2000:]
    labels = re.findall(r"newlabel\{tab:(\w+)\}\{\{(\d+)", (tmp_path / "all.aux").read_text())
    assert labels == [(name, str(number)) for number, name in enumerate(tables, 1)]
