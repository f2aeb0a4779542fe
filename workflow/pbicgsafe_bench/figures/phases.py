"""The phases of an iteration, drawn from the recorded trace."""

from typing import Any

import pandas as pd
from matplotlib.patches import Patch

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import read_tables
from pbicgsafe_bench.terms.methods import PAPER_FOUR, label

_LOOKS: dict[str, dict[str, Any]] = {
    "product": {"facecolor": "#404040", "label": "matrix-vector product"},
    "vectors": {"facecolor": "#D9D9D9", "label": "vector updates and local inner products"},
    "reduction": {"facecolor": "white", "hatch": "////", "label": "global reduction"},
}
_WIDTHS = {"product": 2.0, "vectors": 1.0, "reduction": 2.0}


def _draw(axes: Any, top: float, events: pd.DataFrame) -> None:
    def box(kind: str, left: float, width: float, words: str = "") -> None:
        level = top + 0.38 * (kind == "reduction")
        look = {key: value for key, value in _LOOKS[kind].items() if key != "label"}
        axes.barh(level, width, 0.34, left, edgecolor="black", linewidth=0.7, **look)
        backing = {"facecolor": look["facecolor"], "edgecolor": "none", "pad": 1.2}
        colour = "white" if kind == "product" else "black"
        words_look = {"color": colour, "bbox": backing, "size": 8}
        axes.text(left + width / 2, level, words, ha="center", va="center", **words_look)

    now = started = 0.0
    for phase, sums in zip(events.phase, events.sums, strict=True):
        if phase == "start":
            started = now
        elif phase == "wait":
            now = max(now, started + _WIDTHS["reduction"])
            box("reduction", started, now - started, f"{sums} sum{'s' * (sums != 1)}")
        else:
            for kind in phase.split("+"):
                box(kind, now, _WIDTHS[kind], "A x" if kind == "product" else "")
                now += _WIDTHS[kind]


def phases(task: Task) -> Plate:
    data, _ = read_tables(task)["phases"]
    figure = new_figure(7.5, 3.4)
    axes = figure.subplots()
    for place, method in enumerate(PAPER_FOUR):
        _draw(axes, place, data[data.method == method])
    axes.set_yticks([place + 0.19 for place in range(len(PAPER_FOUR))], map(label, PAPER_FOUR))
    axes.set(xticks=[], xlabel="One iteration, from left to right (widths are not to scale)")
    axes.invert_yaxis()
    axes.grid(False)
    handles = [Patch(edgecolor="black", linewidth=0.7, **look) for look in _LOOKS.values()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, handlelength=2)
    caption = (
        "The order of operations, recorded from a real solve. A reduction that is drawn under a matrix-vector "
        "product runs at the same time as that product."
    )
    return Plate("Phases of an iteration", caption, figure)
