"""Residual against iteration."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.markers import MarkerStyle

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import FAR_APART, line, log_scale, new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.matrices.supply import is_about_the_paper
from pbicgsafe_bench.tables import table
from pbicgsafe_bench.terms.methods import OWN, PAPER_FOUR, REPLACEMENT, label
from pbicgsafe_bench.terms.outcomes import flagged, stopped
from pbicgsafe_bench.terms.systems import in_words

Run = dict[str, Any]
Panel = tuple[pd.DataFrame, dict[str, Any], list[Run], str]
"""A matrix's histories, their notes, the runs to draw, and the title."""
CEILING = 1e8
"""A diverging method leaves the plot here, so that the others stay legible."""
DASHED_UP_TO = 300
"""Iterations. The dashes of a longer curve would hide its peaks."""
_HOW = "The residual norm that each method reports, at every iteration. Curves are cut off above 10⁸."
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
    axes.locator_params("x", integer=True, nbins=6)
    axes.set(title=title, xlabel="Iteration", ylabel="Relative residual")
    axes.set_ylim(rtol / 30, min(CEILING, max(10, axes.get_ylim()[1])))


def _by_length(runs: list[Run]) -> list[list[Run]]:
    """Groups that can share an axis, the longest first. A run that broke down early gets none of its own."""
    limits: list[int] = []
    for run in sorted(runs, key=lambda run: -run["iterations"]):
        if not limits or (stopped(run["status"]) and FAR_APART * run["iterations"] < limits[-1]):
            limits.append(run["iterations"])
    groups: dict[int, list[Run]] = {limit: [] for limit in limits}
    for run in runs:
        groups[min(limit for limit in limits if limit >= run["iterations"])].append(run)
    return list(groups.values())


def _panels(data: pd.DataFrame, notes: dict[str, Any], runs: list[Run], title: str = "") -> list[Panel]:
    title, groups = title or notes["matrix"], _by_length(runs)
    if len(groups) == 1:
        return [(data, notes, runs, title)]
    longest = (max(run["iterations"] for run in group) for group in groups)
    titles = (f"{title}: solves of up to {count:,} iteration{'s' * (count != 1)}" for count in longest)
    return [(data, notes, group, words) for group, words in zip(groups, titles, strict=True)]


def _system(notes: dict[str, Any], runs: list[Run]) -> str:
    """What is not as in the paper. The legend names a preconditioner that is a method's own."""
    own, posed = [run["preconditioner"] for run in runs], notes["posed"]
    if not any(own) or posed["preconditioner"] == "none":
        return notes["system"]
    words = in_words(posed | {"preconditioner": "none"}, briefly=True)
    usual = f"{posed['preconditioner']} unless the legend names another" * (not all(own))
    return ", ".join(filter(None, [words, usual]))


def _look(run: Run) -> dict[str, Any]:
    look, own = line(run["method"]), run["preconditioner"]
    if own and own.lower() not in look["label"].lower():
        look["label"] += f", with {'no preconditioner' if own == 'none' else own}"
    return look


def _panel(axes: Any, data: pd.DataFrame, notes: dict[str, Any], runs: list[Run], title: str) -> None:
    keys: dict[str, dict[str, Any]] = {}
    for place, run in enumerate(runs):
        look = _look(run)
        x, y = _draw(axes, data[data.run == run["run"]], look, (place + 0.5) / len(runs))
        if len(x) and not stopped(run["status"]) and run["status"] != "max_iterations":
            axes.plot(x[-1], min(y[-1], CEILING), **_CROSS, color=look["color"], zorder=5, clip_on=False)
            keys["broke down or diverged"] = _CROSS
        if stopped(run["status"]) and run["true_residual"] and flagged(run["true_residual"], notes["rtol"]):
            spot = (run["iterations"], run["true_residual"])
            axes.plot(*spot, marker=look["marker"], color=look["color"])
            axes.plot(*spot, **_RING, color=look["color"])
            keys["true residual, where a method stopped too soon"] = _RING
    for words, marker in keys.items():
        axes.plot([], [], **_KEY, **marker, label=words)
    _frame(axes, f"{title}\n{_system(notes, runs)}".strip(), notes["rtol"])


def _grid(count: int, columns: int, width: float, height: float) -> tuple[Any, Sequence[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(max(7.5, width * columns), height * rows + 0.7)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _solved(task: Task) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
    return [(data, notes) for data, notes in table.histories(task) if notes["runs"]]


def _main(notes: dict[str, Any]) -> list[Run]:
    return [run for run in notes["runs"] if run["main"]]


def _plate(title: str, panels: list[Panel], columns: int, width: float, height: float) -> Plate:
    figure, grid = _grid(len(panels), columns, width, height)
    for axes, panel in zip(grid, panels, strict=True):
        _panel(axes, *panel)
    return Plate(title, _HOW, figure, legend_columns=3)


def history(task: Task) -> Plate:
    ((data, notes),) = table.histories(task)
    title = f"Residual history of {notes['matrix']}"
    if not _main(notes):
        return Plate.empty(title, f"{next(iter(notes['causes']), 'no method ran').rstrip('.')}.")
    return _plate(title, _panels(data, notes, _main(notes)), 2, 4.6, 4)


def histories(task: Task) -> Plate:
    """The paper's Figure 5.1, with its four methods. On a user's own matrices it has all of theirs."""
    found = [(data, notes, _main(notes)) for data, notes in _solved(task)]
    papers = [
        (data, notes, [run for run in runs if run["method"] in PAPER_FOUR]) for data, notes, runs in found
    ]
    if is_about_the_paper(task.records("matrix")) and any(runs for *_, runs in papers):
        found = papers
    if not (panels := [panel for each in found for panel in _panels(*each)]):
        return Plate.empty("Residual histories", "no matrix is available.")
    return _plate("Residual histories", panels, 2, 4.2, 2.8)


def _with_replacement(task: Task, title: str, others: Sequence[str]) -> Plate:
    found, panels = {notes["matrix"]: (data, notes) for data, notes in _solved(task)}, []
    for panel in (panel for panel in task.settings["panels"] if panel["matrix"] in found):
        (data, notes), m = found[panel["matrix"]], panel["m"]
        runs = [
            run
            for run in notes["runs"]
            if (run["m"] == m if run["method"] == REPLACEMENT else run["method"] in others)
        ]
        panels += _panels(data, notes, runs, f"{panel['matrix']}, m = {m}")
    if not panels:
        return Plate.empty(title, "none of its matrices is available.")
    plate = _plate(title, panels, 3, 3.6, 3.2)
    ends = {notes.get("M") for _, notes in found.values()}
    until = "to the end of the run" if ends == {None} else "until the iteration M that the config gives"
    plate.caption = (
        f"One run of each. {label(REPLACEMENT)} recomputes its residual every m iterations, {until}. {_HOW}"
    )
    return plate


def replacement(task: Task) -> Plate:
    """The paper's Figure 5.2, with its five methods."""
    return _with_replacement(task, "Residual replacement", PAPER_FOUR)


def own_method(task: Task) -> Plate:
    title = "This project's method beside the paper's"
    if not any(run["method"] == OWN for _, notes in _solved(task) for run in notes["runs"]):
        return Plate.empty(title, "it was not run on any of this figure's matrices.")
    return _with_replacement(task, title, (*PAPER_FOUR, OWN))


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
        ticks = {
            "markeredgewidth": 0.3,
            "label": "vectors recomputed",
            "transform": axes.get_xaxis_transform(),
        }
        axes.plot(refreshed, [0.03] * len(refreshed), "k|", **ticks)
        _frame(axes, f"{notes['matrix']}: {name}", notes["rtol"])
        axes.set_ylim(bottom=notes["rtol"] / 300)
    caption = (
        "The residual that a method updates by recurrence, beside the true residual b − Ax at every twentieth "
        "iteration. Ticks mark the iterations that recompute vectors from their definitions."
    )
    return Plate(title, caption, figure, legend_columns=3)
