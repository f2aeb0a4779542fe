"""A figure with its caption, and its files."""

import json
import textwrap
import warnings
from dataclasses import dataclass

from matplotlib.figure import Figure

from pbicgsafe.files import atomically
from pbicgsafe_bench.figures.style import new_figure, shared_legend
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import lineage, warning

NOTHING_TO_SHOW = "Nothing to show"


@dataclass
class Plate:
    title: str
    caption: str
    figure: Figure
    legend_columns: int = 4

    @classmethod
    def empty(cls, title: str, why: str) -> "Plate":
        figure = new_figure(6, 0.8)
        # matplotlib's own wrapping would read a name as mathematics.
        figure.text(0.5, 0.5, textwrap.fill(f"{title}: {why}", 85), ha="center", va="center")
        return cls(title, f"{NOTHING_TO_SHOW}: {why}", figure)

    def write(self, task: Task) -> None:
        """Each file carries the title, the caption and the provenance in its own metadata."""
        shared_legend(self.figure, self.legend_columns)
        sources = lineage(task.sources)
        self.caption += warning(sources)
        self.caption += next((each["notes"].get("remarks", "") for each in task.records("table")), "")
        doubts = " ".join(
            dict.fromkeys(each["notes"].get("warning", "") for each in task.records("table"))
        ).strip()
        if doubts:
            self.caption += f" {doubts}"
            banner = textwrap.fill(doubts, int(14 * self.figure.get_figwidth()))
            self.figure.text(0.5, 1.01, banner, ha="center", va="bottom", color="#C00000")
        record = json.dumps(records.make("figure", task.settings, task.began_with, sources=sources))
        keys = {".png": ("Description", "Comment"), ".pdf": ("Subject", "Keywords")}
        for path in task.outputs:
            caption, comment = keys[path.suffix]
            metadata = {"Title": self.title, caption: self.caption, comment: record}
            with atomically(path) as scratch, warnings.catch_warnings():
                # A name may be in a script that the font lacks.
                warnings.filterwarnings("ignore", "Glyph .* missing")
                self.figure.savefig(scratch, metadata=metadata, bbox_inches="tight" if doubts else None)
            self.figure.set_layout_engine(
                "none"
            )  # the next file keeps this layout, which takes a while to find
