"""One colour, dash pattern and marker per method, so that any of the three tells them apart."""

from typing import Any

import matplotlib
from matplotlib.figure import Figure

from pbicgsafe_bench.tables.markup import number
from pbicgsafe_bench.terms.methods import label

# Okabe and Ito's colours for the library's methods. A pipelined method is dashed where its parent is solid.
STYLES: dict[str, tuple[str, tuple[float, ...], Any]] = {
    "bicgstab": ("#E69F00", (), "v"),
    "p-bicgstab": ("#D55E00", (1, 1.2), "^"),
    "gpbicg": ("#CC79A7", (6, 1.5, 1, 1.5, 1, 1.5), "P"),
    "ssbicgsafe2": ("#000000", (), "s"),
    "p-bicgsafe": ("#0072B2", (4, 1.5), "o"),
    "p-bicgsafe-rr": ("#56B4E9", (5, 1.5, 1, 1.5), "D"),
    "p-bicgsafe-auto": ("#009E73", (10, 2), "*"),
    "idr": ("#AA4499", (3, 1, 1, 1), "H"),
    "bcgs": ("#777777", (2, 3), "x"),
    "pipebcgs": ("#8C510A", (1, 3), "+"),
    "ibcgs": ("#762A83", (4, 4), "<"),
    "fbcgsr": ("#999933", (8, 4), ">"),
    "bcgsl": ("#882255", (4, 3, 1, 3), "X"),
    "scipy-bicgstab": ("#AAAAAA", (2, 1, 2, 4), "h"),
    "p-bicgsafe-auto-pipelined": ("#88CCEE", (3, 1), "p"),
    "tfqmr": ("#CC3311", (7, 2, 2, 2), "d"),
    "gmres": ("#332288", (1, 2, 3, 2), "1"),
    "lgmres": ("#DDAA33", (6, 3), "2"),
    # A plain method has a shade of its compiled twin's colour, and a star for its marker.
    "plain-bicgstab": ("#B87F00", (8, 1), (3, 1, 180)),
    "plain-p-bicgstab": ("#F0803C", (2, 1.2), (3, 1, 0)),
    "plain-gpbicg": ("#A3527F", (5, 1, 1, 1, 1, 1), (8, 1, 0)),
    "plain-ssbicgsafe2": ("#3A3A3A", (12, 1), (4, 1, 45)),
    "plain-p-bicgsafe": ("#1F8FE0", (3, 2), (4, 1, 0)),
    "plain-p-bicgsafe-rr": ("#3C86B0", (4, 1, 2, 1), (6, 1, 0)),
    "plain-idr": ("#C77DBB", (2, 1, 1, 1), (7, 1, 0)),
}
_SPARE: tuple[Any, ...] = (
    ["#EE3377", "#6A00F4", "#661100", "#FF8C69", "#555555", "#CC9900", "#808000"],
    [(5, 2), (2, 2), (7, 1, 1, 1), (1, 1), (9, 3)],
    "834|_",
)
"""For any other method, in the order in which a figure first draws them. None is green or blue, as ours are."""
_others: dict[str, int] = {}
FAR_APART = 8
"""Counts that differ by more than this factor cannot be read from one linear axis."""

matplotlib.rcParams.update(
    {
        "text.parse_math": False,  # a matrix's name may hold dollar signs
        "axes.formatter.useoffset": False,
        "axes.formatter.limits": (-9, 12),
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.color": "#E4E4E4",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "legend.handlelength": 3.6,
        "lines.linewidth": 1.2,
        "lines.markersize": 5.5,
        "pdf.fonttype": 42,
        "savefig.dpi": 150,
    }
)


def style(method: str) -> tuple[str, tuple[float, ...], Any]:
    if method in STYLES:
        return STYLES[method]
    place = _others.setdefault(method, len(_others))
    return tuple(choices[place % len(choices)] for choices in _SPARE)


def line(method: str) -> dict[str, Any]:
    """Arguments for `Axes.plot`."""
    colour, dashes, marker = style(method)
    linestyle = (0, dashes) if dashes else "-"
    return {"color": colour, "linestyle": linestyle, "marker": marker, "label": label(method)}


def new_figure(width: float, height: float) -> Figure:
    _others.clear()  # a figure must not depend on which others its job has drawn
    return Figure(figsize=(width, height), layout="constrained")


def shared_legend(figure: Figure, columns: int = 4) -> None:
    """One legend under all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {name: handle for name, handle in zip(labels, handles, strict=True) if name not in entries}
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def log_scale(axes: Any, which: str = "y", form: str = ",.10g") -> None:
    """A logarithmic axis whose powers of ten are in Unicode, as mathematical text is turned off."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(lambda value, _: number(float(value), form))
    axis.set_minor_formatter("")
