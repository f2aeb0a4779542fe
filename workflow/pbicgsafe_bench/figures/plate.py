"""A figure with its caption, and its files."""

import json
import warnings
from dataclasses import dataclass

from matplotlib.figure import Figure

from pbicgsafe.files import atomically
from pbicgsafe_bench import records
from pbicgsafe_bench.figures.style import new_figure
from pbicgsafe_bench.job import Job
from pbicgsafe_bench.tables.table import lineage


@dataclass
class Plate:
    title: str
    caption: str
    figure: Figure

    @classmethod
    def empty(cls, title: str, why: str) -> "Plate":
        figure = new_figure(6, 0.8)
        figure.text(0.5, 0.5, f"{title}: {why}", ha="center", va="center", wrap=True)
        return cls(title, f"Nothing to show: {why}", figure)

    def write(self, job: Job) -> None:
        """Each file carries the title, the caption and the provenance in its own metadata."""
        record = json.dumps(records.make("figure", job.settings, sources=lineage(job.sources)))
        keys = {".png": ("Description", "Comment"), ".pdf": ("Subject", "Keywords")}
        for path in job.outputs:
            caption, comment = keys[path.suffix]
            metadata = {"Title": self.title, caption: self.caption, comment: record}
            with atomically(path) as scratch, warnings.catch_warnings():
                warnings.filterwarnings(
                    "ignore", "Glyph .* missing"
                )  # a name in a script that the font lacks
                self.figure.savefig(scratch, metadata=metadata)
