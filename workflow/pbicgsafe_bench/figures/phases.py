"""The phases of an iteration, drawn from the recorded trace."""

from typing import Any

import pandas as pd
from matplotlib.patches import Patch

from pbicgsafe_bench.figures.plate import Plate
from pbicgsafe_bench.figures.style import new_figure
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import read_tables
from pbicgsafe_bench.terms.methods import PAPER_FOUR, PLAIN, label

_LOOKS: dict[str, dict[str, Any]] = {
    "product": {"facecolor": "#404040", "label": "matrix-vector product"},
    "vectors": {"facecolor": "#D9D9D9", "label": "vector updates and local inner products"},
    "reduction": {"facecolor": "white", "hatch": "////", "label": "global reduction"},
}
_WIDTHS = {"product": 2.0, "preconditioner": 1.0, "vectors": 1.0, "reduction": 2.0}
_WORDS = {"product": "A x", "preconditioner": "M x"}
_HEIGHT, _LANE = 0.34, 0.38


def _draw(axes: Any, top: float, events: pd.DataFrame) -> int:
    """Returns how many lanes its reductions take, which is the most that are under way at once."""

    def box(kind: str, lane: int, left: float, width: float, words: str) -> None:
        level, is_dark = top + _LANE * lane, kind in _WORDS
        look = {key: value for key, value in _LOOKS["product" if is_dark else kind].items() if key != "label"}
        axes.barh(level, width, _HEIGHT, left, edgecolor="black", linewidth=0.7, **look)
        backing = {"facecolor": look["facecolor"], "edgecolor": "none", "pad": 1.2}
        words_look = {"color": "white" if is_dark else "black", "bbox": backing, "size": 8}
        axes.text(left + width / 2, level, words, ha="center", va="center", **words_look)

    def finish(lane: int, now: float) -> float:
        sums, began, earliest_end = under_way.pop(lane)
        box(
            "reduction",
            lane,
            began,
            (now := max(now, earliest_end)) - began,
            f"{sums} sum{'s' * (sums != 1)}",
        )
        return now

    now, lanes, under_way = 0.0, 1, dict[int, tuple[int, float, float]]()
    for phase, sums in zip(events.phase, events.sums, strict=True):
        if phase in ("start", "under way"):
            lanes = max(lanes, lane := min(set(range(1, lanes + 2)) - under_way.keys()))
            under_way[lane] = sums, now, now + _WIDTHS["reduction" if phase == "start" else "vectors"]
        elif phase == "wait":
            now = finish(next(lane for lane, each in under_way.items() if each[0] == sums), now)
        else:
            for kind in phase.split("+"):
                box(kind, 0, now, _WIDTHS[kind], _WORDS.get(kind, ""))
                now += _WIDTHS[kind]
    for lane in list(under_way):
        finish(lane, now)
    return lanes


def phases(task: Task) -> Plate:
    """Of the paper's four methods, and of each plain one."""
    data, _ = read_tables(task)["phases"]
    methods = [*PAPER_FOUR, *data.method[data.implementation == PLAIN].unique()]
    figure = new_figure(7.5 if len(methods) == len(PAPER_FOUR) else 9, 1 + 0.6 * len(methods))
    axes, top, ticks = figure.subplots(), 0.0, []
    for method in methods:
        depth = _LANE * _draw(axes, top, data[data.method == method])
        ticks.append(top + depth / 2)
        top += depth + 1 - _LANE
    axes.set_yticks(ticks, map(label, methods))
    axes.set(xticks=[], xlabel="One iteration, from left to right (widths are not to scale)")
    axes.invert_yaxis()
    axes.grid(False)
    handles = [Patch(edgecolor="black", linewidth=0.7, **look) for look in _LOOKS.values()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, handlelength=2)
    caption = (
        "The order of operations, recorded from a real solve. A reduction that is drawn under a matrix-vector "
        "product runs at the same time as that product."
    )
    if len(methods) > len(PAPER_FOUR):
        caption += " A plain method's iteration is drawn from one call of its callback to the next."
    return Plate("Phases of an iteration", caption, figure)
