"""The figure that opens the report: the paper's iteration counts among ours."""

from typing import Any

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import log_scale, new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published
from pbicgsafe_bench.tables.table import counts, missing, read_tables
from pbicgsafe_bench.terms.methods import label

TITLE = "The paper's iteration counts, and ours"
_OURS: Any = {"marker": "o", "color": "#0072B2", "ms": 4.5, "alpha": 0.45, "mew": 0, "ls": "none"}
_THEIRS: Any = {"marker": "|", "color": "#C00000", "ms": 11, "mew": 2.2, "ls": "none"}


def agreement(task: Task) -> Plate:
    data, _ = read_tables(task)["ensembles"]
    data = data[(data.status == "measured") & data.paper_status.notna() & data.paper_protocol.eq(True)]
    if data.empty:
        return Plate.empty(TITLE, "none of the paper's matrices was solved under its protocol.")
    figure = new_figure(5.4, 0.95 + 0.165 * (len(data) + 1.2 * data.matrix.nunique()))
    axes, failures = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    place, ticks = 0.0, {}
    for name, rows in data.groupby("matrix", sort=False):
        axes.text(0.01, place, name, transform=axes.get_yaxis_transform(), va="center", weight="bold")
        for row in rows.to_dict("records"):
            ticks[place := place + 1] = label(row["method"])
            axes.plot(counts(row), [place] * len(counts(row)), **_OURS, label="one of our runs")
            if missing(row["paper_iterations"]):
                failures.plot(0.1, place, **_THEIRS)
            else:
                axes.plot(row["paper_iterations"], place, **_THEIRS, label="the paper's run")
            if failed := row["runs"] - row["successes"]:
                failures.text(
                    0.25, place, f"{failed:.0f} of {row['runs']:.0f}", va="center", color=_OURS["color"]
                )
        place += 1.2
    log_scale(axes, "x")
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set(xlabel="Iterations to converge", xlim=(50, 1.15 * published()["protocol"]["maxiter"]))
    axes.set_ylim(place - 0.5, -0.7)
    failures.set(xlabel="Runs that fail", xlim=(0, 1), xticks=[])
    failures.tick_params(left=False)
    caption = "Measured on right-hand sides that differ in the last bit, beside the paper's Table 5.2."
    return Plate(TITLE, caption, figure)
