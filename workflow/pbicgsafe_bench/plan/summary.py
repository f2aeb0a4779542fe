"""The few lines that end a run."""

import contextlib
import csv
from collections import Counter
from pathlib import Path

from pbicgsafe_bench.matrices.supply import availability, is_about_the_paper
from pbicgsafe_bench.plan import leftovers
from pbicgsafe_bench.plan.files import REPORT, SURVEY
from pbicgsafe_bench.plan.matrices import Matrices
from pbicgsafe_bench.plan.survey import Survey
from pbicgsafe_bench.plan.timings import Timings
from pbicgsafe_bench.terms.outcomes import B_IS_ZERO


def causes(matrices: Matrices, survey: Survey) -> list[str]:
    """Mistakes come last."""
    found = [
        (mistake, matrix.name, cause)
        for slug, matrix in matrices.by_slug.items()
        for cause, mistake in matrices.causes(slug).items()
    ]
    advice = {B_IS_ZERO: ", so there is nothing to solve. Try `rhs: random`."}
    found.sort(key=lambda each: each[0])
    lines = [f"{name}: {cause}{advice.get(cause, '')}" for _, name, cause in found] * matrices.is_planned
    return [f"pbicgsafe: {line}" for line in lines + survey.mistakes()]


def summary(timings: Timings, survey: Survey, fingerprint: str, folder: Path, failed: bool) -> list[str]:
    with contextlib.chdir(folder):
        stored = [record for slug in timings.matrices.by_slug if (record := timings.matrices.stored(slug))]
        has_report, last = leftovers.report_is_current(fingerprint), causes(timings.matrices, survey)
    if survey.is_planned and not failed and (folder / SURVEY).exists():
        last.insert(0, f"Survey: {folder / SURVEY}")
    if survey.is_planned and not timings.matrices.is_planned:
        return last
    lines = availability(stored) if len(stored) == len(timings.matrices.by_slug) else []
    verdicts, scaling = folder / "results/verdicts.csv", folder / "results/scaling.csv"
    if not failed and verdicts.exists() and has_report:
        if counts := ", ".join(map(str, timings.skipped)):
            cores = timings.machine_cores
            lines.append(f"Timings on {counts} ranks were skipped: this machine has {cores} cores.")
        with verdicts.open(encoding="utf-8") as file:
            tally = Counter(row.get("finding", row["verdict"]) for row in csv.DictReader(file))
        if is_about_the_paper(stored):
            claims = ", ".join(f"{count} {verdict}" for verdict, count in tally.items())
            lines.append(f"The paper's claims: {claims}.")
        lines.append(f"Report: {folder / REPORT}")
    elif not failed and timings.on_cluster and scaling.exists():
        lines.append(f"Timings: {scaling}. A run without the profile puts them in the report.")
    return lines + last
