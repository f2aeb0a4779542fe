"""The share of p-BiCGSafe-rr's runs that converge, against M."""

from typing import Any

import pandas as pd

from pbicgsafe_bench.analysis.shares import CONFIDENCE
from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import read_tables

TITLE = "How residual replacement depends on M"
_COLOUR = "#0072B2"


def _panel(axes: Any, name: str, rows: pd.DataFrame) -> None:
    last = rows.M.max()
    places = rows.M.fillna(1.18 * last)
    reach = [100 * (rows.share - rows.share_low), 100 * (rows.share_high - rows.share)]
    look = {"fmt": "o", "color": _COLOUR, "ecolor": "#9CC3DC", "capsize": 3, "clip_on": False}
    axes.errorbar(
        places, 100 * rows.share, reach, **look, label=f"converged, with a {CONFIDENCE:.0%} interval"
    )
    more = rows.met_stopping_rule > rows.successes
    if more.any():
        ring = {"color": "#555555", "fillstyle": "none", "clip_on": False}
        stopped = (100 * rows.met_stopping_rule / rows.runs)[more]
        axes.plot(
            places[more], stopped, "s", **ring, label="met the stopping rule, whatever the true residual"
        )
    axes.axvline(1.09 * last, color="#999999", linewidth=0.8, linestyle=":")
    limits = list(rows.M.dropna())
    ticks = limits[:: max(1, len(limits) // 5)]
    axes.set_xticks([*ticks, 1.18 * last], [*(f"{tick:,.0f}" for tick in ticks), "no\nlimit"])
    axes.set(title=f"{name}, m = {rows.m.iloc[0]}: {rows.runs.iloc[0]} runs at each M", ylim=(0, 100))
    axes.set(xlabel="M, the iteration at which replacement stops", ylabel="Share of the runs, %")


def replacement_study(task: Task) -> Plate:
    data, _ = read_tables(task)["replacement_sweep"]
    if data.empty:
        return Plate.empty(TITLE, "p-BiCGSafe-rr was not run on any matrix of the sweep.")
    groups = list(data.groupby("matrix", sort=False))
    lines = -(-len(groups) // 2)
    figure = new_figure(8.4, 3 * lines + 0.5)
    for place, (name, rows) in enumerate(groups):
        _panel(figure.add_subplot(lines, min(2, len(groups)), place + 1), str(name), rows)
    caption = (
        "p-BiCGSafe-rr recomputes its residual every m iterations until iteration M, for which the paper gives no "
        "value. With M = 0 it never does. Each point is the share of runs that converge, over right-hand sides that "
        f"differ in the last bit. The bars are {CONFIDENCE:.0%} confidence intervals that hold for all the points of a "
        "panel at once, so they allow for the luck of the highest point."
    )
    return Plate(TITLE, caption, figure, legend_columns=2)
