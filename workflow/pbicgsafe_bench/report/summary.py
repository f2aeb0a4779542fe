"""The few lines that end a run."""

import csv
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from pbicgsafe.errors import UserError
from pbicgsafe_bench import records
from pbicgsafe_bench.jobs import Job
from pbicgsafe_bench.project import published

if TYPE_CHECKING:
    from pbicgsafe_bench.plan.timings import Timings


def availability(matrices: list[records.Record]) -> list[str]:
    had = {matrix["paper_name"] for matrix in matrices if matrix["available"]} - {None}
    others = sum(matrix["available"] and not matrix["paper_name"] for matrix in matrices)
    lines = [f"Had {len(had)} of the paper's {len(published()['matrices'])} matrices, and {others} more."]
    causes: dict[str, list[str]] = {}
    for matrix in matrices:
        if not matrix["available"]:
            causes.setdefault(matrix["cause"], []).append(matrix["name"])
    lines += [f"Unavailable: {', '.join(names)} ({cause})." for cause, names in causes.items()]
    if causes:
        lines.append(
            "To supply one, put its .tar.gz, .mtx or .mat from https://sparse.tamu.edu in matrices/ or in a "
            "folder of PBICGSAFE_MATRIX_PATH, or get on a network. The next run tries again."
        )
    return lines


def take_stock(job: Job) -> None:
    if job.settings["require_all"] and not all(matrix["available"] for matrix in job.sources):
        raise UserError(
            "\n".join(["require_all is set, and a matrix is missing.", *availability(job.sources)])
        )
    job.write("inventory", matrices={matrix["name"]: matrix.get("sha256") for matrix in job.sources})


def summary(prepared: list[Path], folder: Path, finished: bool, timings: "Timings") -> str:
    """`finished` says that the run was to end in the report."""
    complete = all(path.exists() for path in prepared)
    lines = availability([records.read(path) for path in prepared]) if complete else []
    verdicts, report = folder / "results/verdicts.csv", folder / "results/report.html"
    if finished and verdicts.exists() and report.exists():
        if skipped := timings.skipped():
            counts = ", ".join(map(str, skipped))
            lines.append(
                f"Timings on {counts} ranks were skipped: this machine has {timings.machine_cores} cores."
            )
        with verdicts.open(encoding="utf-8") as file:
            tally = Counter(row["verdict"] for row in csv.DictReader(file))
        lines.append(
            f"The paper's claims: {', '.join(f'{count} {verdict}' for verdict, count in tally.items())}."
        )
        lines.append(f"Report: {report}")
    elif timings.plan.on_cluster and (folder / "results/scaling.csv").exists():
        lines.append(
            f"Timings: {folder / 'results/scaling.csv'}. A run without the profile puts them in the report."
        )
    return "\n".join(["", *lines])
