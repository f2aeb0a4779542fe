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
from pbicgsafe_bench.tables.payoff import EMULATED, MEASURED, MODELLED, what_is_timed
from pbicgsafe_bench.tables.table import read_tables
from pbicgsafe_bench.tables.wording import on_ranks
from pbicgsafe_bench.terms.methods import OWN, label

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


def _panel(axes: Any, data: pd.DataFrame, names_method: bool) -> Any:
    """Returns the colours, unless the timings are too doubtful for a model."""
    filled = None if data.doubt.notna().any() else _draw_model(axes, data[data.kind == MODELLED])
    timed = data[data.kind != MODELLED]
    for row in timed.to_dict("records"):
        is_open = row["finding"] == intervals.UNDECIDED
        box = {"boxstyle": _BOXES[row["kind"]], "facecolor": "white", "linewidth": 0.6}
        words, colour = f"{row['ratio']:.2f}{'?' * is_open}", "#777777" if is_open else "black"
        words = words if row["ratio_high"] < np.inf else "?"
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
    if names_method:
        title = textwrap.fill(f"{label(first['method'])} against {label(first['over'])}", 60) + f"\n{title}"
    axes.set(xlim=(NO_DELAY / 1.7, 1700), ylim=(sizes[0] / 1.4, sizes[-1] * 1.4), ylabel="Rows per rank")
    axes.set(xlabel="Latency of a reduction, µs", title=f"{title}\n{lengths} nonzeros per row")
    axes.grid(False)
    return filled


def payoff(task: Task) -> Plate:
    (data, meta), title = read_tables(task)["payoff"], "When pipelining pays"
    if data.empty:
        return Plate.empty(title, "no sweep was run.")
    groups = [rows for _, rows in data.groupby(["family", "method"], sort=False)]
    columns, lines, timed = min(2, len(groups)), -(-len(groups) // 2), list(data.method.unique())
    figure = new_figure(max(8.5, 5 * columns + 0.8), 1 + 4 * lines)
    panels = [figure.add_subplot(lines, columns, place + 1) for place in range(len(groups))]
    filled = [_panel(axes, rows, timed != [OWN]) for axes, rows in zip(panels, groups, strict=True)]
    for marker, words in (("s", "measured"), ("o", "emulated (?: not clearly above or below 1)")):
        panels[0].plot([], [], marker, color="black", fillstyle="none", ms=9, mew=0.6, label=words)
    if colours := next((each for each in filled if each is not None), None):
        ticks = [0.7, 0.8, 0.9, 1, 1.1, 1.2, 1.3]
        figure.colorbar(colours, ax=panels, label="The model's relative time", ticks=ticks)
        panels[0].plot([], [], color="black", linewidth=1.8, label="the model's break-even")
        panels[0].plot([], [], "k:", linewidth=0.8, label=f"its {intervals.CONFIDENCE:.0%} interval")
    if colours and OWN in timed:
        chosen = 'pipeline="auto" pipelines to the right of this'
        panels[0].plot([], [], "--", color="#009E73", linewidth=1.8, label=chosen)
    figure.suptitle(
        "Time of a pipelined iteration relative to ssBiCGSafe2's. Below 1, pipelining pays.", size=11
    )
    caption = f"{what_is_timed(timed)} The numbers were timed {on_ranks(data.ranks.iloc[0])}. "
    caption += meta["notes"]["summary"]
    return Plate(title, caption.strip(), figure, legend_columns=3)
