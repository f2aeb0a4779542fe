"""The methods side by side, over all matrices."""

from typing import Any

import numpy as np

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import line, new_figure, shared_legend
from pbicgsafe_bench.job import Job
from pbicgsafe_bench.methods import label
from pbicgsafe_bench.tables.table import counts, missing, read_tables


def ensembles(job: Job) -> Plate:
    data, _ = read_tables(job)["ensembles"]
    matrices = list(data[data.status == "measured"].groupby("matrix", sort=False))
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
            if not missing(row["paper_iterations"]):
                axes.plot(
                    row["paper_iterations"], place, "|", c="#C00000", ms=13, mew=2, label="published count"
                )
            tally = f" {row['successes']:.0f}/{row['runs']:.0f}"
            axes.text(1, place, tally, transform=axes.get_yaxis_transform(), va="center")
        axes.set_yticks(
            range(len(lines)), [label(method) * (number % columns == 0) for method in lines.method]
        )
        axes.set(title=name, xlabel="Iterations", ylim=(len(lines) - 0.4, -0.6))
        axes.set_xlim(0, 1.05 * max(1, axes.get_xlim()[1]))
    shared_legend(figure)
    caption = "Measured: one marker for each run that succeeded, and their number at the right."
    return Plate("Ensembles", f"{caption} The right-hand sides differ only in the last bit.", figure)


def profiles(job: Job) -> Plate:
    data, _ = read_tables(job)["profiles"]
    if data.empty:
        return Plate.empty("Performance profiles", "no matrix is available.")
    figure, total = new_figure(8, 3.8), data.matrix.nunique()
    for axes, (cost, name) in zip(
        figure.subplots(1, 2), (("products", "Products"), ("seconds", "Time")), strict=True
    ):
        ratios = data[f"{cost}_ratio"].astype(float)
        end = 1.1 * max(1.5, ratios.fillna(1).max())
        for place, (method, rows) in enumerate(ratios.groupby(data.method, sort=False)):
            factors = np.union1d(np.linspace(1, end, 200), rows.dropna())
            shares = [(rows <= factor).sum() / total for factor in factors]
            axes.step(factors, shares, where="post", markevery=(5 + 6 * place, 45), **line(str(method)))
        axes.set(xlabel=f"{name}, as a multiple of the best method's", ylabel="Share of matrices solved")
        axes.set(xlim=(1, end), ylim=(-0.02, 1.02))
    shared_legend(figure)
    caption = (
        f"Measured, over the single runs on {total} matrices, generated ones included. Higher is better."
    )
    return Plate("Performance profiles", caption, figure)
