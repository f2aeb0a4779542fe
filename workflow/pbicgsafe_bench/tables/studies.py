"""The two optional studies."""

from functools import partial
from itertools import groupby
from statistics import median

from pbicgsafe_bench.job import Job
from pbicgsafe_bench.methods import PAPER_FOUR, label
from pbicgsafe_bench.outcomes import ROUNDING, succeeded
from pbicgsafe_bench.project import published_iterations
from pbicgsafe_bench.tables.table import Row, Table, about, column, text


def replacement_study(job: Job) -> Table:
    rows = []
    for record in job.sources:
        rtol = record["settings"]["protocol"]["rtol"]
        for (m, M), group in groupby(record["runs"], key=lambda run: (run["m"], run["M"])):
            runs = list(group)
            counts = [
                run["iterations"] for run in runs if succeeded(run["status"], run["true_residual"], rtol)
            ]
            residuals = [run["true_residual"] for run in runs if run["true_residual"] is not None]
            row = about(record) | {"m": m, "M": M, "runs": len(runs), "successes": len(counts)}
            row["median"] = median(counts) if counts else None
            rows.append(row | {"best_true_residual": min(residuals, default=None)})
    return Table(
        "p-BiCGSafe-rr for other m and M",
        "Measured over right-hand sides that differ in the last bit.",
        "matrix m M runs successes median best_true_residual matrix_sha256",
        rows,
        {
            "Matrix": column("matrix"),
            "m": column("m"),
            "M": lambda row: text(row["M"], absent="no limit"),
            "Successes": lambda row: f"{row['successes']}/{row['runs']}",
            "Median iterations": column("median", ".0f"),
            "Best true residual": column("best_true_residual", ".1e"),
        },
    )


def _count(method: str, row: Row) -> str:
    return text(row[method], absent="–")


def protocol_study(job: Job) -> Table:
    rows: list[Row] = []
    for record in job.sources:
        subject, paper = about(record), published_iterations(record["matrix"]["paper_name"])
        protocols: dict[tuple[str, float], Row] = {}
        for count in record["counts"]:
            protocols.setdefault((count["scaling"], count["rtol"]), {})[count["method"]] = count["iterations"]
        rows += [subject | {"scaling": "published", **paper}] if paper else []
        for (scaling, rtol), counts in protocols.items():
            row: Row = subject | {"scaling": scaling, "rtol": rtol, **counts}
            if paper and all((counts[method] is None) == (count is None) for method, count in paper.items()):
                misses = [abs(counts[method] / count - 1) for method, count in paper.items() if count]
                row["worst_miss"] = max(misses, default=0.0)
            rows.append(row | {"would_fit": row.get("worst_miss", 1) <= ROUNDING if paper else None})
    return Table(
        "Which protocols would give the published counts",
        "Measured iterations, in one run, for other tolerances and diagonal scalings. A protocol would fit if all "
        f"four counts are within {ROUNDING:.0%} of the published ones. A fit does not tell what the authors did.",
        f"matrix scaling rtol {' '.join(PAPER_FOUR)} worst_miss would_fit matrix_sha256",
        rows,
        {
            "Matrix": column("matrix"),
            "Scaling": column("scaling"),
            "Tolerance": column("rtol", ".0e"),
            **{label(method): partial(_count, method) for method in PAPER_FOUR},
            "Worst miss, %": column("worst_miss", ".0f", 0.01),
            "Would fit": lambda row: "yes" if row.get("would_fit") else "",
        },
    )
