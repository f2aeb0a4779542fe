"""Will pipelining pay? Numbers are timed, and the colours and lines behind them are the model's."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import TwoSlopeNorm

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.analysis.sweeps import STENCIL
from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import log_scale, new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.payoff import EMULATED, MEASURED, MODELLED
from pbicgsafe_bench.tables.table import read_tables

NO_DELAY = 0.3
"""Where the logarithmic axis shows it."""
_COLOURS = {"cmap": "RdBu_r", "norm": TwoSlopeNorm(1.0, 0.55, 1.45)}
_BOXES = {MEASURED: "square,pad=0.25", EMULATED: "round,pad=0.25,rounding_size=0.7"}


def _draw_model(axes: Any, modelled: pd.DataFrame) -> Any:
    def surface(name: str) -> tuple[Any, ...]:
        grid = modelled.astype({name: float}).pivot(index="rows", columns="latency", values=name)
        if len(grid) == 1:  # a contour needs two sizes
            grid = pd.concat([grid.set_axis(grid.index * factor) for factor in (0.8, 1.25)])
        return grid.columns * 1e6, grid.index, np.ma.masked_invalid(grid.to_numpy())

    filled = axes.contourf(*surface("ratio"), np.linspace(0.625, 1.375, 16), extend="both", **_COLOURS)
    for name, level, colour, width, dashes in (
        ("ratio", 1, "black", 1.8, "solid"),
        ("ratio_low", 1, "black", 0.8, "dotted"),
        ("ratio_high", 1, "black", 0.8, "dotted"),
        ("auto_pipelines", 0.5, "#009E73", 1.8, "dashed"),
    ):
        *places, values = surface(name)
        if values.count() and values.min() < level < values.max():
            axes.contour(*places, values, [level], colors=colour, linewidths=width, linestyles=dashes)
    return filled


def _panel(axes: Any, data: pd.DataFrame) -> Any:
    filled, timed = _draw_model(axes, data[data.kind == MODELLED]), data[data.kind != MODELLED]
    for row in timed.to_dict("records"):
        is_open = row["finding"] == intervals.UNDECIDED
        box = {"boxstyle": _BOXES[row["kind"]], "facecolor": "white", "linewidth": 0.6}
        words, colour = f"{row['ratio']:.2f}{'?' * is_open}", "#777777" if is_open else "black"
        place = row["latency"] * 1e6 or NO_DELAY, row["rows"]
        axes.text(*place, words, bbox=box, size=7, ha="center", va="center", color=colour)
    log_scale(axes, "x")
    log_scale(axes, "y")
    sizes, (first, last) = sorted(set(timed.rows)), timed.iloc[[0, -1]].to_dict("records")
    axes.set_xticks([NO_DELAY, 1, 10, 100, 1000], ["no delay", "1", "10", "100", "1,000"])
    axes.set_yticks(sizes, [f"{size:,.0f}" for size in sizes])
    lengths = " to ".join(dict.fromkeys(f"{row['entries']:.0f}" for row in (first, last)))
    title = f"{'The worst case: ' * (first['family'] == STENCIL)}{first['problem']}"
    title = textwrap.fill(title[0].upper() + title[1:], 60)
    axes.set(xlim=(NO_DELAY / 1.7, 1700), ylim=(sizes[0] / 1.4, sizes[-1] * 1.4), ylabel="Rows on a rank")
    axes.set(xlabel="Latency of a reduction, µs", title=f"{title}\n{lengths} entries in a row")
    axes.grid(False)
    return filled


def payoff(task: Task) -> Plate:
    (data, meta), title = read_tables(task)["payoff"], "Will pipelining pay?"
    if data.empty:
        return Plate.empty(title, "no sweep was run.")
    groups = [rows for _, rows in data.groupby("family", sort=False)]
    figure = new_figure(max(8.5, 5 * len(groups) + 0.8), 5)
    panels = figure.subplots(1, len(groups), squeeze=False)[0]
    filled = [_panel(axes, rows) for axes, rows in zip(panels, groups, strict=True)]
    figure.colorbar(filled[0], ax=panels, label="Modelled ratio", ticks=[0.7, 0.8, 0.9, 1, 1.1, 1.2, 1.3])
    for marker, words in (("s", "measured"), ("o", "emulated (? is undecided)")):
        panels[0].plot([], [], marker, color="black", fillstyle="none", ms=9, mew=0.6, label=words)
    panels[0].plot([], [], color="black", linewidth=1.8, label="modelled break-even")
    panels[0].plot([], [], "k:", linewidth=0.8, label=f"its {intervals.CONFIDENCE:.0%} interval")
    panels[0].plot([], [], "--", color="#009E73", linewidth=1.8, label='"auto" pipelines right of this')
    heading = "The pipelined form's time for an iteration, over ssBiCGSafe2's. Below 1 it pays."
    figure.suptitle(heading, size=11)
    ranks, rounds = data.ranks.iloc[0], data["rounds"].iloc[0]
    caption = (
        f"Timed on {ranks} rank{'s' * int(ranks > 1)}, with each reduction held back as {rounds} rounds of messages. "
        f"{meta['notes']['summary']} Under your own launcher, `pbicgsafe doctor` says where your machine lies."
    )
    return Plate(title, caption, figure, legend_columns=5 if len(groups) > 1 else 3)
