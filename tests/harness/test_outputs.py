import json

import pytest

from pbicgsafe import METHODS
from pbicgsafe.errors import UserError
from pbicgsafe.files import atomically
from pbicgsafe_bench.figures.style import STYLES, style
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import iterations, latex, markup
from pbicgsafe_bench.tables.table import Table, read_tables
from pbicgsafe_bench.terms.methods import PETSC_PEERS


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "kept.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomically(tmp_path / "kept.txt") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_records_are_strict_json_and_refuse_what_they_cannot_read(tmp_path):
    path = tmp_path / "record.json"
    records.write(path, "run", {}, residuals=[1.0, float("inf")])
    assert records.read(path)["residuals"] == [1.0, None]
    for text, message in ((json.dumps({"format_version": 2}), "newer release"), ("{", "damaged")):
        path.write_text(text)
        with pytest.raises(UserError, match=message):
            records.read(path)


def test_cells_stay_text_in_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    csv, meta = (
        tmp_path.joinpath("results", name).relative_to(tmp_path) for name in ("t.csv", "t.meta.json")
    )
    rows = [{"matrix": name, "kind": "=1+1", "value": -1.5} for name in ("NA", "007", 'a,"b"')]
    Table("", "", "matrix kind value", rows).write(Task({}, [], [csv, meta]))
    data, _ = read_tables(Task({}, [csv], []))["t"]
    assert (list(data.matrix), data.kind[0], data.value[0]) == (["NA", "007", 'a,"b"'], "'=1+1", -1.5)


def test_powers_of_ten_are_written_as_in_print():
    written = [markup.number(value, form) for value, form in ((1e-8, ".0e"), (74500.0, ".2e"), (0.25, ".3g"))]
    assert written == ["10⁻⁸", "7.45 × 10⁴", "0.25"]
    assert latex.escape("7 × 10⁻¹² Δλ") == r"7 $\times$ 10$^{-12}$ $\Delta$$\lambda$"


def test_cells_stay_text_in_markup():
    assert latex.escape(r"a_b 5% \x{y} é--中") == r"a\_b 5\% \textbackslash{}x\{y\} é-{}-{[}U+4E2D{]}"
    assert markup.escape_markdown("a|b *c* _d_ e_f <i> $x$") == r"a\|b \*c\* \_d\_ e_f \<i\> \$x\$"


def test_a_true_residual_over_ten_times_the_tolerance_is_flagged():
    protocol = {
        "rtol": 1e-8,
        "maxiter": 10_000,
        "rhs": "ones",
        "scaling": "none",
        "preconditioner": "none",
        "safeguards": False,
    }
    run = {
        "kind": "run",
        "matrix": {"name": "epb3"},
        "settings": {"protocol": protocol},
        "status": "residual_gap",
    }
    run |= {"iterations": 5, "matvecs": 10, "restarts": 0}
    task = Task({"methods": ["p-bicgsafe", "bicgstab"]}, [], [])
    task.sources = [
        {"kind": "matrix", "name": "epb3", "paper_name": "epb3", "sha256": ""},
        run | {"method": "p-bicgsafe", "true_residual": 1.1e-7},
        run | {"method": "bicgstab", "true_residual": 0.9e-7},
    ]
    table = iterations.iterations(task)
    assert [show(table.shown[0]) for show in table.columns.values()] == ["epb3", "5† (3847)", "5 (4719)"]
    assert [row["successes"] for row in iterations.ensembles(task).rows] == [0, 1]


def test_each_method_has_its_own_colour_and_marker_and_its_own_line_in_grey():
    assert set(STYLES) >= {*METHODS, *PETSC_PEERS}
    style("a user's own")
    colours, dashes, markers = zip(*STYLES.values(), strict=True)
    assert len(set(colours)) == len(set(markers)) == len(STYLES)
    assert [method for method, pattern in zip(STYLES, dashes, strict=True) if dashes.count(pattern) > 1] == [
        "bicgstab",  # light
        "ssbicgsafe2",  # black
    ]
