"""The residual histories of one matrix."""

from pbicgsafe_bench.job import Job
from pbicgsafe_bench.tables.iterations import follows_paper
from pbicgsafe_bench.tables.table import Table


def history(job: Job) -> Table:
    rows, runs = [], []
    for number, record in enumerate(job.sources):
        protocol = record["settings"]["protocol"]
        true, refreshed = dict(record["true_residuals"]), set(record["refreshes"])
        m = protocol.get("replace_every")
        runs.append(
            {key: record[key] for key in ("method", "status", "iterations", "true_residual")}
            | {"run": number, "m": m, "main": m not in job.settings["other_periods"]}
        )
        own = {"run": number, "method": record["method"], "m": m}
        for i, residual in enumerate(record["residuals"]):
            point = {"iteration": i, "residual": residual, "true_residual": true.get(i)}
            rows.append(own | point | {"refreshed": int(i in refreshed)})
    notes = {"matrix": record["matrix"]["name"], "rtol": protocol["rtol"], "runs": runs}
    notes["paper_protocol"] = follows_paper(protocol)
    fields = "run method m iteration residual true_residual refreshed"
    return Table("Residual histories", "Relative to the right-hand side.", fields, rows, notes=notes)
