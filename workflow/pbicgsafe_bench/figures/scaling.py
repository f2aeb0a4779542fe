"""Measured time against the number of ranks."""

from typing import Any

import pandas as pd

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import line, new_figure, shared_legend
from pbicgsafe_bench.job import Job
from pbicgsafe_bench.tables.table import read_tables


def _where(timings: pd.DataFrame) -> str:
    if timings.site.iloc[0] != "cluster":
        return "one machine"
    return "a cluster" if (timings.machines == timings.nodes).all() else "SLURM nodes that share a machine"


def _row(panels: Any, timings: pd.DataFrame, weak: bool) -> None:
    along = "nodes" if timings.site.iloc[0] == "cluster" else "ranks"
    converged = weak or (timings.status == "converged").all()
    for method, rows in timings.groupby("method", sort=False):
        look, x = line(str(method)), rows[along]
        spread = [rows.seconds - rows.seconds_min, rows.seconds_max - rows.seconds]
        panels[0].errorbar(
            x, rows.seconds, spread, fmt="none", ecolor=look["color"], capsize=2, elinewidth=0.7
        )
        per_iteration = 1e6 / rows.iterations.clip(lower=1)
        each = rows.seconds * per_iteration, rows.wait_seconds * per_iteration
        for axes, y in zip(panels, (rows.seconds, *each, rows.efficiency), strict=True):
            axes.plot(x, y, **look)
        if not converged:
            failed, ring = rows[rows.status != "converged"], {"markersize": 11, "fillstyle": "none"}
            panels[0].plot(failed[along], failed.seconds, "o", c="#555555", label="did not converge", **ring)
    first = "Seconds" if weak else "Seconds to solution"
    names = first, "µs per iteration", "µs waiting per iteration", "Efficiency"
    for axes, name in zip(panels, names, strict=True):
        axes.set(xlabel=along.capitalize(), ylabel=name, xticks=sorted(set(timings[along])))
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def _plate(job: Job, name: str, title: str) -> Plate:
    (data, meta), weak = read_tables(job)[name], name == "weak_scaling"
    if data.empty:
        return Plate.empty(title, f"no timing was run. {meta['notes']['skipped']}")
    groups = [timings for _, timings in data.groupby(["site"] if weak else ["site", "matrix"])]
    figure = new_figure(10.5, 3 * len(groups) + 0.8)
    for part, timings in zip(figure.subfigures(len(groups), 1, squeeze=False)[:, 0], groups, strict=True):
        first = timings.iloc[0]
        subject = f"a generated problem of {first.n // first.ranks:,} rows per rank" if weak else first.matrix
        note = f"\n{meta['notes']['skipped']}" if first.site != "cluster" else ""
        part.suptitle(f"{title} on {subject}, measured on {_where(timings)}{note}".strip(), size=10)
        _row(part.subplots(1, 4), timings, weak)
    shared_legend(figure)
    caption = "Medians of interleaved repeats; the bars span all of them. Waiting is for reductions."
    return Plate(
        title, f"{caption} One machine has next to no latency to hide. {meta['notes']['skipped']}", figure
    )


def scaling(job: Job) -> Plate:
    return _plate(job, "scaling", "Strong scaling")


def weak_scaling(job: Job) -> Plate:
    return _plate(job, "weak_scaling", "Weak scaling")
