"""The few lines that end a run."""

import contextlib
import csv
from collections import Counter
from pathlib import Path

from pbicgsafe_bench.matrices.supply import availability
from pbicgsafe_bench.plan.files import REPORT
from pbicgsafe_bench.plan.timings import Timings


def summary(timings: Timings, folder: Path, failed: bool) -> list[str]:
    with contextlib.chdir(folder):
        stored = [record for slug in timings.matrices.by_slug if (record := timings.matrices.stored(slug))]
    lines = availability(stored) if len(stored) == len(timings.matrices.by_slug) else []
    verdicts, scaling = folder / "results/verdicts.csv", folder / "results/scaling.csv"
    if not failed and verdicts.exists() and (folder / REPORT).exists():
        if counts := ", ".join(map(str, timings.skipped)):
            lines.append(
                f"Timings on {counts} ranks were skipped: this machine has {timings.machine_cores} cores."
            )
        with verdicts.open(encoding="utf-8") as file:
            tally = Counter(row["verdict"] for row in csv.DictReader(file))
        lines.append(f"The paper's claims: {', '.join(f'{n} {verdict}' for verdict, n in tally.items())}.")
        lines.append(f"Report: {folder / REPORT}")
    elif not failed and timings.on_cluster and scaling.exists():
        lines.append(f"Timings: {scaling}. A run without the profile puts them in the report.")
    return lines
