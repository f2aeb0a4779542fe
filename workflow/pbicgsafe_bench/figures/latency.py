"""Emulated latency and the model. A marker is always a measurement, and a bare line a prediction."""

import textwrap
from typing import Any

import pandas as pd

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import line, log_scale, new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import read_tables

_PAIR = "p-BiCGSafe and ssBiCGSafe2"


def _draw_sweep(axes: Any, sweep: pd.DataFrame, polled: bool) -> None:
    """A method that is not pipelined is the same with and without polling."""
    for method, rows in sweep.groupby("method", sort=False):
        look, suffix = line(str(method)), "" if polled or rows.emulated_unpolled.isna().all() else "_unpolled"
        modelled, emulated = (rows[f"{name}{suffix}"] * 1e6 for name in ("modelled", "emulated"))
        axes.plot(rows.latency * 1e6, modelled, **look | {"marker": None, "label": None}, alpha=0.7)
        axes.plot(rows.latency * 1e6, emulated, **look | {"linestyle": "none", "label": None})
        axes.plot([], [], **look)


def _mark_crossing(axes: Any, hiding: pd.DataFrame) -> None:
    (row,) = hiding[hiding.method == "p-bicgsafe"].to_dict("records")
    words = {
        "never": "p-BiCGSafe does not overtake ssBiCGSafe2 here",
        intervals.UNDECIDED: "Whether p-BiCGSafe overtakes ssBiCGSafe2 is undecided",
    }.get(row["finding"])
    if not words:
        low, high = row["overtakes_at_low"] * 1e6, row["overtakes_at_high"] * 1e6
        axes.axvspan(low, high, ymax=0.92, color="#DDDDDD", zorder=0)
        words = f"p-BiCGSafe overtakes ssBiCGSafe2 between {low:.0f} and {high:.0f} µs"
    axes.text(0.02, 0.98, words, transform=axes.transAxes, va="top", size=8)


def latency(task: Task) -> Plate:
    tables, title = read_tables(task), "Emulated latency"
    (data, _), (hiding, _) = tables["latency"], tables["hiding"]
    if data.empty:
        return Plate.empty(title, "no sweep was run.")
    data = data.reindex(columns=data.columns.union(["emulated_unpolled"]))
    modes = (True, False) if data.emulated_unpolled.notna().any() else (True,)
    figure = new_figure(max(7.5, 4.6 * len(modes)), 1.2 + 3.4 * data.ranks.nunique())
    panels = figure.subplots(data.ranks.nunique(), len(modes), squeeze=False, sharey="row")
    for row, (ranks, sweep) in zip(panels, data.groupby("ranks"), strict=True):
        product = sweep[sweep.latency_in_products == 1].latency.iloc[0] * 1e6
        for axes, polled in zip(row, modes, strict=True):
            _draw_sweep(axes, sweep, polled)
            mode = f", {'with' if polled else 'without'} polling" * (len(modes) > 1)
            axes.set_title(f"{sweep.matrix.iloc[0]}, {ranks} rank{'s' * (ranks != 1)}{mode}")
            axes.set_xlabel(f"Emulated latency L, µs (one product takes {product:.0f})")
        row[0].set_ylabel("µs per iteration")
        if {"p-bicgsafe", "ssbicgsafe2"} <= set(sweep.method):
            _mark_crossing(row[0], hiding[hiding.ranks == ranks])
    figure.suptitle("Markers: timed under emulated latency. Lines: the model's prediction.", size=10)
    caption = (
        "Each reduction is the real Iallreduce, held back as rounds of messages that take L in all. A round follows "
        "only on a poll or in the wait. The halo exchange is not delayed. Markers leave out the few "
        f"iterations that recompute vectors. The grey band is a {intervals.CONFIDENCE:.0%} confidence interval."
    )
    return Plate(title, caption, figure)


def model(task: Task) -> Plate:
    tables, title = read_tables(task), "The model at scale"
    (data, meta), (ranges, _) = tables["model"], tables["model_ranges"]
    if data.empty:
        return Plate.empty(title, "there is no measurement to model from.")
    figure = new_figure(9.2, 4.4)
    absolute, relative = figure.subplots(1, 2)
    base = data.over.iloc[0]
    for method, rows in data.groupby("method", sort=False):
        look = line(str(method)) | {"marker": None}
        absolute.plot(rows.ranks, rows.modelled * 1e6, **look)
        relative.plot(rows.ranks, rows.ratio, **look)
        if method == "p-bicgsafe":
            band = f"{intervals.CONFIDENCE:.0%} interval"
            ends = rows.ratio_low.astype(float), rows.ratio_high.astype(float)
            relative.fill_between(rows.ranks, *ends, color=look["color"], alpha=0.2, linewidth=0, label=band)
    beats = "p-BiCGSafe beats ssBiCGSafe2"
    for won in ranges[(ranges.among == _PAIR) & (ranges.method == "p-bicgsafe")].itertuples():
        relative.axvspan(won.first_ranks, won.last_ranks, color="#E8E8E8", zorder=0, label=beats)
    log_scale(absolute)
    for axes, name in ((absolute, "µs per iteration"), (relative, f"time over {line(base)['label']}'s")):
        log_scale(axes, "x")
        axes.set(xlabel="Ranks", ylabel=f"Modelled {name}")
    figure.suptitle(textwrap.fill(meta["notes"]["assumptions"], 130), size=9)
    return Plate(title, meta["notes"]["assumptions"], figure)
