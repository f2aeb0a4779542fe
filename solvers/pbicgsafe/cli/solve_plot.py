"""The residual histories that `pbicgsafe solve` draws."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pbicgsafe.cli.solve_files import writing
from pbicgsafe.names import LABELS
from pbicgsafe.result import Result

MOST_NAMED = 8
"""Up to this many right-hand sides each have a colour and an entry in the legend."""


def _looks(result: Result) -> list[dict[str, Any]]:
    """Of each column's line. That of a failure is dashed."""
    columns = result.columns
    if len(columns) == 1:
        return [{"color": "C0", "linewidth": 1.2, "label": LABELS[result.method]}]
    failed = sum(not each.converged for each in columns)
    looks: list[dict[str, Any]] = []
    for number, each in enumerate(columns):
        if len(columns) <= MOST_NAMED:
            why = "" if each.converged else f" ({each.reason})"
            look: dict[str, Any] = {
                "color": f"C{number}",
                "label": f"column {number + 1}{why}",
                "linewidth": 1.2,
            }
        elif each.converged:
            look = {
                "color": "C0",
                "label": f"{len(columns) - failed:,} converged",
                "linewidth": 0.8,
                "alpha": 0.5,
            }
        else:
            look = {"color": "C1", "label": f"{failed:,} did not converge", "linewidth": 1.0, "zorder": 2.1}
        looks.append(look | {"linestyle": "-" if each.converged else "--"})
    return looks


def plot(result: Result, tolerances: Sequence[float], title: str, path: Path) -> None:
    """`tolerances` are relative, so with `atol` each column has its own."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), dpi=150, layout="constrained")
    axes, columns = figure.subplots(), result.columns
    finals, ends = np.array([each.true_residual for each in columns]), [each.iterations for each in columns]
    # A logarithmic axis has no zero, and its ticks overflow near the ends of the range of doubles.
    shown = np.concatenate([*(each.residuals for each in columns), finals, tolerances, [1]])
    shown = shown[shown > 0]
    low, high = max(shown.min(), 1e-100) / 10, min(shown.max(), 1e100) * 10
    axes.set_ylim(low, high)
    axes.set_yscale("log")
    axes.grid(color="#E4E4E4")
    for column, look in zip(columns, _looks(result), strict=True):
        axes.plot(column.residuals.clip(low, high), **look)
    marks: dict[str, Any] = {"linestyle": "", "clip_on": False, "zorder": 2.2}
    size = 6 if len(columns) <= MOST_NAMED else 4
    axes.plot(
        ends,
        finals.clip(low, high),
        marker="x",
        markersize=size,
        color="black",
        label="true residual of x",
        **marks,
    )
    if not math.isclose(min(tolerances), max(tolerances)):
        axes.plot(
            ends,
            np.clip(tolerances, low, high),
            marker="_",
            markersize=12,
            color="grey",
            label="tolerance",
            **marks,
        )
    elif low < tolerances[0] < high:
        axes.axhline(tolerances[0], color="grey", linestyle=":", label="tolerance")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    axes.set(xlabel="iteration", ylabel="relative residual")
    axes.set_title(title, size=10, parse_math=False)
    named = {str(line.get_label()): line for line in axes.lines}
    legend: dict[str, Any] = {"ncols": 3} if len(columns) == 1 else {"ncols": 3, "fontsize": 8}
    figure.legend(named.values(), named, loc="outside lower center", frameon=False, **legend)
    with writing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower())
