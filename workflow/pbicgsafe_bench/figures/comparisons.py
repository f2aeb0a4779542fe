"""The methods side by side, over all matrices."""

from typing import Any

import numpy as np
import pandas as pd

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import FAR_APART, line, log_scale, new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.survey import heading
from pbicgsafe_bench.tables.table import counts, missing, read_tables
from pbicgsafe_bench.terms.methods import PLAIN, label
from pbicgsafe_bench.terms.outcomes import NOT_APPLICABLE

_COSTS = {"products": "Matrix-vector products", "seconds": "Time"}


def ensembles(task: Task) -> Plate:
    data, _ = read_tables(task)["ensembles"]
    matrices = [each for each in data.groupby("matrix", sort=False) if (each[1].status == "measured").any()]
    if not matrices:
        return Plate.empty("Ensembles", "no matrix is available.")
    columns = min(2, len(matrices))
    rows = -(-len(matrices) // columns)
    figure = new_figure(9, rows * (0.75 + 0.19 * data.method.nunique()) + 0.4)
    for number, (name, lines) in enumerate(matrices):
        axes: Any = figure.add_subplot(rows, columns, number + 1)
        for place, row in enumerate(lines.to_dict("records")):
            look = line(row["method"]) | {"linestyle": "none", "label": None}
            axes.plot(counts(row), [place] * len(counts(row)), **look, alpha=0.6)
            if not missing(published := row["paper_iterations"]):
                axes.plot(published, place, "|", c="#C00000", ms=13, mew=2, label="the paper's count")
            tally = " –" if missing(row["runs"]) else f" {row['successes']:.0f}/{row['runs']:.0f}"
            axes.text(1, place, tally, transform=axes.get_yaxis_transform(), va="center")
        names = [label(method) * (number % columns == 0) for method in lines.method]
        axes.set_yticks(range(len(lines)), names)
        axes.set(title=name, xlabel="Iterations", ylim=(len(lines) - 0.4, -0.6))
        found = [count for row in lines.to_dict("records") for count in counts(row) if count]
        if found and max(found) > FAR_APART * min(found):
            log_scale(axes, "x")
            axes.set_xlim(10 ** np.floor(np.log10(0.9 * min(found))), 1.2 * axes.get_xlim()[1])
        else:
            axes.set_xlim(0, 1.05 * max(1, axes.get_xlim()[1]))
    caption = (
        "Each method solves right-hand sides that differ only in the last bit. A marker is one successful solve, and "
        "the fraction at the right counts them."
    )
    return Plate("Iterations when rounding errors vary", caption, figure)


def _profile(axes: Any, data: pd.DataFrame, cost: str, logarithmic: bool = False) -> None:
    ratios, total = data[f"{cost}_ratio"].astype(float), data.matrix.nunique()
    end = 1.1 * max(1.5, ratios.fillna(1).max())
    grid = (np.geomspace if logarithmic else np.linspace)(1, end, 200)
    for place, (method, rows) in enumerate(ratios.groupby(data.method, sort=False)):
        factors = np.union1d(grid, rows.dropna())
        shares = [(rows <= factor).sum() / total for factor in factors]
        marked = np.searchsorted(factors, grid[5 + 6 * place :: 55]).tolist()
        axes.step(factors, shares, where="post", markevery=marked, **line(str(method)))
    if logarithmic:
        log_scale(axes, "x")
        ticks = (1, 1.2, 1.5, 2, 3, 4) if end < 5 else (1, 2, 5, 10, 20, 50, 100, 1000)
        axes.set_xticks([tick for tick in ticks if tick <= end])
    axes.set(xlabel=f"{_COSTS[cost]}, relative to the best method", ylabel="Share of matrices solved")
    axes.set(xlim=(1, end), ylim=(-0.02, 1.02))


def profiles(task: Task) -> Plate:
    data, _ = read_tables(task)["profiles"]
    if data.empty:
        return Plate.empty("Performance profiles", "no matrix is available.")
    trusted = data[~data.matrix.isin(data.matrix[data.doubt.notna()])]
    panels = {"products": data} | ({"seconds": trusted} if trusted.seconds.notna().any() else {})
    figure = new_figure(8, 3.8)
    for axes, (cost, rows) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        _profile(axes, rows, cost, logarithmic=rows[f"{cost}_ratio"].max() > FAR_APART)
        count = rows.matrix.nunique()
        axes.set_title(f"{count} {'matrix' if count == 1 else 'matrices'}")
    caption = (
        "A curve gives the share of the matrices that a method solved within a given multiple of the best method's "
        "cost. Higher is better."
    )
    caption += " Times that were too few or too disturbed to rank are left out." * (len(trusted) < len(data))
    if "seconds" in panels and 0 < data.implementation.eq(PLAIN).sum() < len(data):
        caption += " A plain method's time is relative to the best plain method's."
    return Plate("Performance profiles", caption, figure, legend_columns=3)


def survey(task: Task) -> Plate:
    data, _ = read_tables(task)["survey"]
    if (data := data[(data.field == "real") & (data.status != NOT_APPLICABLE)]).empty:
        return Plate.empty("Performance profiles", "no real matrix was surveyed.")
    groups = list(data.groupby("preconditioner", sort=False))
    figure = new_figure(9.5, 3 * len(groups) + 0.8)
    for panels, (name, rows) in zip(figure.subplots(len(groups), 2, squeeze=False), groups, strict=True):
        for axes, cost in zip(panels, _COSTS, strict=True):
            _profile(axes, rows, cost, logarithmic=True)
            most = rows.groupby("method").solved.mean().max()
            axes.set(title=heading(str(name)), ylim=(0, min(1.02, 1.1 * most + 0.02)))
    caption = f"Measured on one core, set-up included, over {data.matrix.nunique()} real matrices. Higher is better."
    return Plate("Performance profiles", caption, figure, legend_columns=3)
