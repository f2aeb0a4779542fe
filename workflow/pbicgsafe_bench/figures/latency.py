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
        modelled = modelled.where(rows.doubt.isna())
        axes.plot(rows.latency * 1e6, modelled, **look | {"marker": None, "label": None}, alpha=0.7)
        axes.plot(rows.latency * 1e6, emulated, **look | {"linestyle": "none", "label": None})
        axes.plot([], [], **look)


def _mark_crossing(axes: Any, hiding: pd.DataFrame) -> None:
    (row,) = hiding[hiding.method == "p-bicgsafe"].to_dict("records")
    words = {
        "never": "p-BiCGSafe is slower than ssBiCGSafe2 at the highest latency",
        intervals.UNDECIDED: "The timings cannot tell whether p-BiCGSafe overtakes ssBiCGSafe2",
    }.get(row["finding"])
    if not words:
        low, high = row["overtakes_at_low"] * 1e6, row["overtakes_at_high"] * 1e6
        band = f"where it overtakes ({intervals.CONFIDENCE:.0%} interval)"
        axes.axvspan(
            low, high, ymax=0.92, color="#DDDDDD", zorder=0, label=f"p-BiCGSafe: {band}" if high else None
        )
        where = f"between {low:.0f} and {high:.0f} µs" if high else "with no added latency"
        words = f"p-BiCGSafe overtakes ssBiCGSafe2 {where}"
    axes.text(0.02, 0.98, words, transform=axes.transAxes, va="top", size=8)


def latency(task: Task) -> Plate:
    tables, title = read_tables(task), "The time of an iteration under emulated latency"
    (data, _), (hiding, _) = tables["latency"], tables["hiding"]
    if data.empty:
        return Plate.empty(title, "no sweep was run.")
    data = data.reindex(columns=data.columns.union(["emulated_unpolled"]))
    modes = (True, False) if data.emulated_unpolled.notna().any() else (True,)
    groups = list(data.groupby(["ranks", "implementation", "preconditioner"], sort=False))
    figure = new_figure(max(7.5, 4.6 * len(modes)), 1.2 + 3.4 * len(groups))
    panels = figure.subplots(len(groups), len(modes), squeeze=False, sharey="row")
    for row, ((ranks, kind, preconditioner), sweep) in zip(panels, groups, strict=True):
        which = [f"{kind} methods"] * (data.implementation.nunique() > 1)
        which += [f"{'no' if preconditioner == 'none' else preconditioner} preconditioner"] * (
            data.preconditioner.nunique() > 1
        )
        product = sweep[sweep.latency_in_products == 1].latency.iloc[0] * 1e6
        for axes, polled in zip(row, modes, strict=True):
            _draw_sweep(axes, sweep, polled)
            mode = f", {'with' if polled else 'without'} polling" * (len(modes) > 1)
            axes.set_title(
                f"{sweep.matrix.iloc[0]}, {ranks} rank{'s' * (ranks != 1)}{mode}\n{', '.join(which)}".strip()
            )
            axes.set_xlabel(f"Latency of a reduction, µs (a matrix-vector product takes {product:.0f})")
        row[0].set_ylabel("Time per iteration, µs")
        if {"p-bicgsafe", "ssbicgsafe2"} <= set(sweep.method):
            _mark_crossing(row[0], hiding[hiding.ranks == ranks])
    figure.suptitle("Markers: timed under emulated latency. Lines: the model's prediction.", size=10)
    caption = (
        "Each reduction is delayed so that it takes the latency shown. A flat curve means that the latency is hidden."
        + " Polling is testing a reduction during a matrix-vector product, which keeps it moving."
        * (len(modes) > 1)
    )
    return Plate(title, caption, figure)


def model(task: Task) -> Plate:
    tables, title = read_tables(task), "The modelled time of an iteration on a large machine"
    (data, meta), (ranges, _) = tables["model"], tables["model_ranges"]
    if data.empty:
        return Plate.empty(title, "there is no measurement to model from.")
    figure = new_figure(9.2, 4.4)
    absolute, relative = figure.subplots(1, 2)
    base = line(data.over.iloc[0])["label"] + "'s" if data.over.nunique() == 1 else "that of its own baseline"
    is_doubted = data.doubt.notna().any()
    for method, rows in data.groupby("method", sort=False):
        look = line(str(method)) | {"marker": None, "alpha": 0.25 if is_doubted else 1}
        absolute.plot(rows.ranks, rows.modelled * 1e6, **look)
        relative.plot(rows.ranks, rows.ratio, **look)
        if method == "p-bicgsafe" and not is_doubted:
            band = f"p-BiCGSafe's {intervals.CONFIDENCE:.0%} interval"
            ends = rows.ratio_low.astype(float), rows.ratio_high.astype(float)
            relative.fill_between(rows.ranks, *ends, color=look["color"], alpha=0.2, linewidth=0, label=band)
    if len(endless := data.ranks[data.ratio_high.isna()].unique()):
        where, hatched = (
            data.ranks.drop_duplicates(),
            {"facecolor": "none", "edgecolor": "#BBBBBB", "hatch": "//"},
        )
        whole = {"transform": relative.get_xaxis_transform(), "label": "intervals with no ends"}
        relative.fill_between(where, 0, 1, where=where.isin(endless), linewidth=0, **hatched, **whole)
    beats = "p-BiCGSafe is faster than ssBiCGSafe2"
    for won in ranges[(ranges.among == _PAIR) & (ranges.method == "p-bicgsafe")].itertuples():
        relative.axvspan(won.first_ranks, won.last_ranks, color="#E8E8E8", zorder=0, label=beats)
    log_scale(absolute)
    names = "Time per iteration, µs", f"Time relative to {base}"
    for axes, name in zip((absolute, relative), names, strict=True):
        log_scale(axes, "x")
        axes.set(xlabel="Ranks", ylabel=name)
    figure.suptitle(textwrap.fill(meta["notes"]["assumptions"], 90), size=9)
    each = " A method's baseline is the ssBiCGSafe2 of its own kind and preconditioner." * (
        data.over.nunique() > 1
    )
    return Plate(title, meta["notes"]["assumptions"] + each, figure)
