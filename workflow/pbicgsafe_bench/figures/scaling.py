"""Measured time against the number of ranks."""

import math
from typing import Any

import pandas as pd

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import line, new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import missing, read_tables
from pbicgsafe_bench.terms.systems import in_words

PAIR = ("p-bicgsafe", "ssbicgsafe2")
HIGHEST_RATIO = 2.5


def _where(timings: pd.DataFrame) -> str:
    if timings.site.iloc[0] != "cluster":
        return "one machine"
    return "a cluster" if (timings.machines == timings.nodes).all() else "SLURM nodes that share a machine"


def _along(timings: pd.DataFrame) -> str:
    return "nodes" if timings.site.iloc[0] == "cluster" else "ranks"


def _label(axes: Any, timings: pd.DataFrame, name: str) -> None:
    axes.set(xlabel=_along(timings).capitalize(), ylabel=name, xticks=sorted(set(timings[_along(timings)])))


def _frame(axes: Any, timings: pd.DataFrame, name: str) -> None:
    _label(axes, timings, name)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def _seconds(axes: Any, timings: pd.DataFrame, weak: bool) -> None:
    along, failed = _along(timings), timings[timings.status != "converged"]
    for method, rows in timings.groupby("method", sort=False):
        look, spread = line(str(method)), [rows.seconds - rows.seconds_min, rows.seconds_max - rows.seconds]
        x, y = rows[along], rows.seconds
        axes.errorbar(x, y, spread, fmt="none", ecolor=look["color"], capsize=2, elinewidth=0.7)
        axes.plot(x, y, **look)
    if len(failed) and not weak:
        ring = {"c": "#555555", "ms": 11, "fillstyle": "none"}
        axes.plot(failed[along], failed.seconds, "o", **ring, label="did not converge")


def _row(panels: Any, timings: pd.DataFrame, weak: bool) -> None:
    _seconds(panels[0], timings, weak)
    for method, rows in timings.groupby("method", sort=False):
        per_iteration = 1e6 / rows.iterations.clip(lower=1)
        efficiency = rows.efficiency.where(rows.efficiency_high.notna() & rows.doubt.isna())
        values = rows.seconds * per_iteration, rows.wait_seconds * per_iteration, efficiency
        for axes, y in zip(panels[1:], values, strict=True):
            axes.plot(rows[_along(timings)], y, **line(str(method)))
    first = "Time of all iterations, s" if weak else "Time to solution, s"
    names = first, "Time per iteration, µs", "Wait for reductions per iteration, µs", "Parallel efficiency"
    for axes, name in zip(panels, names, strict=True):
        _frame(axes, timings, name)


def _groups(data: pd.DataFrame, weak: bool = False) -> list[pd.DataFrame]:
    """The timings that belong on one curve."""
    return [timings for _, timings in data.groupby(["series", "site", *["matrix"] * (not weak)], sort=False)]


def _heading(timings: pd.DataFrame, subject: str, skipped: str) -> str:
    first = timings.iloc[0]
    facts = subject, in_words(first.to_dict(), briefly=True), f"measured on {_where(timings)}"
    lines = [", ".join(filter(None, facts))]
    if not missing(first.out_of_date):
        lines.append(f"OUT OF DATE: {first.out_of_date}")
    elif first.site != "cluster":
        lines.append(skipped)
    return "\n".join(lines).strip()


def _ratios(axes: Any, timings: pd.DataFrame) -> None:
    along, rows = _along(timings), timings[(timings.method == PAIR[0]) & (timings.over == PAIR[1])]
    axes.axhline(1, color="#555555", linewidth=0.8)
    whole = {"marker": "D", "color": "#555555", "label": "whole solve"}
    each = {"marker": "o", "color": line(PAIR[0])["color"], "mfc": "white", "label": "one iteration"}
    series = ("ratio", -0.04, whole), ("iteration_ratio", 0.04, each)
    for name, shift, look in series:
        known = rows[rows[f"{name}_high"].astype(float) < math.inf]
        value, low, high = (known[f"{name}{end}"].astype(float) for end in ("", "_low", "_high"))
        if len(known):
            axes.errorbar(known[along] + shift, value, [value - low, high - value], ls="", capsize=3, **look)
    _label(axes, timings, "p-BiCGSafe's time relative to ssBiCGSafe2's")
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(0, min(bottom, 0.8)), min(HIGHEST_RATIO, max(top, 1.2)))
    for name, shift, look in series:
        endless = rows[rows[name].notna() & ~(rows[f"{name}_high"].astype(float) < math.inf)]
        for place in endless[along] + shift:  # from edge to edge, with arrowheads and no point
            style = {"color": look["color"], "transform": axes.get_xaxis_transform()}
            axes.plot([place] * 2, [0.02, 0.98], ":", **style, label="interval with no ends")
            axes.plot(place, 0.98, "^", place, 0.02, "v", **style)
    axes.margins(x=0.2)


def nodes(task: Task) -> Plate:
    (data, meta), title = read_tables(task)["scaling"], "Time against the number of nodes"
    groups = _groups(data[data.method.isin(PAIR)])
    if not groups:
        return Plate.empty(title, "neither of the paper's two methods was timed.")
    figure = new_figure(9, 3.6 * len(groups) + 0.5)
    for part, timings in zip(figure.subfigures(len(groups), 1, squeeze=False)[:, 0], groups, strict=True):
        seconds, ratios = part.subplots(1, 2)
        _seconds(seconds, timings, weak=False)
        _frame(seconds, timings, "Time to solution, s")
        _ratios(ratios, timings)
        part.suptitle(_heading(timings, timings.matrix.iloc[0], meta["notes"]["skipped"]), size=10)
    caption = (
        "Left: the median time, with bars from the fastest repeat to the slowest. Right: the ratio of the two "
        f"methods' times, with {intervals.CONFIDENCE:.0%} confidence intervals. Below 1, p-BiCGSafe is faster."
    )
    return Plate(title, caption + _one_machine(data), figure, legend_columns=5)


def _one_machine(data: pd.DataFrame) -> str:
    words = " On one machine, ranks stand in for nodes, and there is almost no latency to hide."
    return words * bool((data.site != "cluster").any())


def _plate(task: Task, name: str, title: str) -> Plate:
    (data, meta), weak = read_tables(task)[name], name == "weak_scaling"
    skipped = meta["notes"]["skipped"]
    if data.empty:
        return Plate.empty(title, f"no timing was run. {skipped}")
    groups = _groups(data, weak)
    figure = new_figure(10.5, 3 * len(groups) + 0.8)
    for part, timings in zip(figure.subfigures(len(groups), 1, squeeze=False)[:, 0], groups, strict=True):
        first = timings.iloc[0]
        subject = f"a generated problem of {first.n // first.ranks:,} rows per rank" if weak else first.matrix
        part.suptitle(_heading(timings, f"{title} on {subject}", skipped), size=10)
        _row(part.subplots(1, 4), timings, weak)
    caption = "Median times, with bars from the fastest repeat to the slowest."
    return Plate(title, caption + _one_machine(data), figure)


def scaling(task: Task) -> Plate:
    return _plate(task, "scaling", "Strong scaling")


def weak_scaling(task: Task) -> Plate:
    return _plate(task, "weak_scaling", "Weak scaling")
