"""Residual against iteration."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from matplotlib.markers import MarkerStyle

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import line, log_scale, new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import table
from pbicgsafe_bench.terms.methods import OWN, PAPER_FOUR, REPLACEMENT, label
from pbicgsafe_bench.terms.outcomes import flagged, stopped

Run = dict[str, Any]
CEILING = 1e8
"""A diverging method leaves the plot here, so that the others stay legible."""
DASHED_UP_TO = 300
"""Iterations. The dashes of a longer curve would hide its peaks."""
_HOW = "Measured recurrence residuals, at every iteration. A curve is cut off above 10⁸."
_KEY = {"color": "#555555", "linestyle": "none"}
_CROSS = {"marker": "x", "markersize": 10, "markeredgewidth": 2}
_RING = {"marker": "o", "markersize": 11, "fillstyle": "none"}


def _draw(axes: Any, history: pd.DataFrame, look: dict[str, Any], offset: float = 0.5) -> tuple[Any, Any]:
    """Every point, and four markers along the curve. Returns the iterations and the residuals."""
    points = history[["iteration", "residual"]].dropna()
    x, y = points.iteration.to_numpy(), points.residual.to_numpy()
    if len(x) > DASHED_UP_TO:
        look = look | {"linestyle": "-", "linewidth": 0.5}
    axes.plot(x, y, **look | {"marker": None, "label": None})
    marked = [int(len(x) * (quarter + offset) / 4) for quarter in range(4)] if len(x) else []
    markers = look | {"linestyle": "none", "label": None}
    if MarkerStyle(look["marker"]).is_filled():
        markers |= {"markeredgecolor": "white", "markeredgewidth": 0.5, "markersize": 7}
    axes.plot(x[marked], y[marked], **markers, zorder=4)
    axes.plot([], [], **look | {"linewidth": 1.2})
    return x, y


def _frame(axes: Any, title: str, rtol: float) -> None:
    axes.axhline(rtol, color="#999999", linewidth=0.8, zorder=1, label="tolerance")
    log_scale(axes, "y", ".0e")
    axes.set(title=title, xlabel="Iteration", ylabel="Relative residual")
    axes.set_ylim(rtol / 30, min(CEILING, max(10, axes.get_ylim()[1])))


def _panel(
    axes: Any, data: pd.DataFrame, notes: dict[str, Any], chosen: Callable[[Run], bool], title: str = ""
) -> None:
    runs = list(filter(chosen, notes["runs"]))
    keys: dict[str, dict[str, Any]] = {}
    for place, run in enumerate(runs):
        look = line(run["method"])
        x, y = _draw(axes, data[data.run == run["run"]], look, (place + 0.5) / len(runs))
        if len(x) and not stopped(run["status"]) and run["status"] != "max_iterations":
            axes.plot(x[-1], min(y[-1], CEILING), **_CROSS, color=look["color"], zorder=5, clip_on=False)
            keys["broke down or diverged"] = _CROSS
        if stopped(run["status"]) and run["true_residual"] and flagged(run["true_residual"], notes["rtol"]):
            spot = (run["iterations"], run["true_residual"])
            axes.plot(*spot, marker=look["marker"], color=look["color"])
            axes.plot(*spot, **_RING, color=look["color"])
            keys["true residual at a false stop"] = _RING
    for words, marker in keys.items():
        axes.plot([], [], **_KEY, **marker, label=words)
    _frame(axes, f"{title or notes['matrix']}\n{notes['system']}".strip(), notes["rtol"])


def _grid(count: int, columns: int, width: float, height: float) -> tuple[Any, Sequence[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(max(7.5, width * columns), height * rows + 0.7)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _solved(task: Task) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
    return [(data, notes) for data, notes in table.histories(task) if notes["runs"]]


def history(task: Task) -> Plate:
    ((data, notes),) = table.histories(task)
    if not notes["runs"]:
        return Plate.empty(f"Residual history of {notes['matrix']}", f"{notes['causes'][0].rstrip('.')}.")
    figure, (axes,) = _grid(1, 1, 7.5, 4)
    _panel(axes, data, notes, lambda run: run["main"])
    return Plate(f"Residual history of {notes['matrix']}", _HOW, figure)


def histories(task: Task) -> Plate:
    if not (found := _solved(task)):
        return Plate.empty("Residual histories", "no matrix is available.")
    configured = {run["method"] for _, notes in found for run in notes["runs"] if run["main"]}
    compared = configured - {REPLACEMENT, "gpbicg"} or configured
    figure, panels = _grid(len(found), 2, 4.2, 2.8)
    for axes, (data, notes) in zip(panels, found, strict=True):
        _panel(axes, data, notes, lambda run: run["main"] and run["method"] in compared)
    return Plate("Residual histories", _HOW, figure, legend_columns=3)


def replacement(task: Task) -> Plate:
    found = {notes["matrix"]: (data, notes) for data, notes in _solved(task)}
    wanted = [panel for panel in task.settings["panels"] if panel["matrix"] in found]
    if not wanted:
        return Plate.empty("Residual replacement", "none of its matrices is available.")
    figure, panels = _grid(len(wanted), 3, 3.6, 3.2)
    for axes, panel in zip(panels, wanted, strict=True):

        def chosen(run: Run, m: int = panel["m"]) -> bool:
            return run["m"] == m if run["method"] == REPLACEMENT else run["method"] in (*PAPER_FOUR, OWN)

        _panel(axes, *found[panel["matrix"]], chosen, f"{panel['matrix']}, m = {panel['m']}")
    caption = f"The paper's five methods, and this project's. {_HOW}"
    return Plate("Residual replacement", caption, figure, legend_columns=3)


def residual_gap(task: Task) -> Plate:
    title, methods = "True against recurrence residual", ("p-bicgsafe", REPLACEMENT, OWN)
    lines = []
    for data, notes in _solved(task):
        runs = {run["method"]: run for run in notes["runs"] if run["main"]}
        lines.append([(data, notes, runs[method]) for method in methods if method in runs])
    if not any(lines):
        return Plate.empty(title, "no pipelined BiCGSafe method was run.")
    figure, panels = _grid(sum(map(len, lines)), len(lines[0]), 3.6, 2.8)
    for axes, (data, notes, run) in zip(panels, (panel for each in lines for panel in each), strict=True):
        history = data[data.run == run["run"]]
        true, refreshed = history.dropna(subset="true_residual"), history[history.refreshed == 1].iteration
        axes.plot(true.iteration, true.true_residual, color="#BBBBBB", linewidth=3, label="true residual")
        name = label(run["method"])
        _draw(axes, history, line(run["method"]) | {"label": f"recurrence residual of {name}"})
        ticks = {"markeredgewidth": 0.3, "label": "a refresh", "transform": axes.get_xaxis_transform()}
        axes.plot(refreshed, [0.03] * len(refreshed), "k|", **ticks)
        _frame(axes, f"{notes['matrix']}: {name}", notes["rtol"])
        axes.set_ylim(bottom=notes["rtol"] / 300)
    caption = (
        "Measured: the recurrence residual at every iteration, and the true one at every twentieth. "
        "The ticks mark each iteration that recomputed vectors."
    )
    return Plate(title, caption, figure, legend_columns=3)
