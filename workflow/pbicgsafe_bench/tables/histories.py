"""The residual histories of one matrix."""

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Table, own_preconditioners, system_in_words
from pbicgsafe_bench.terms.methods import REPLACEMENT
from pbicgsafe_bench.terms.systems import as_run, follows_paper, in_words, system


def history(task: Task) -> Table:
    rows, runs, kinds = [], [], own_preconditioners(task.records("run"))
    for number, record in enumerate(task.records("run")):
        protocol = as_run(record["settings"])
        true, refreshed = dict(record["true_residuals"]), set(record["refreshes"])
        m = protocol.get("replace_every")
        own = {"run": number, "method": record["method"], "m": m}
        outcome = {key: record[key] for key in ("status", "iterations", "true_residual")}
        is_main = record["method"] != REPLACEMENT or m not in task.settings["other_periods"]
        runs.append(own | outcome | {"main": is_main, "preconditioner": kinds[record["method"]]})
        for i, residual in enumerate(record["residuals"]):
            point = {"iteration": i, "residual": residual, "true_residual": true.get(i)}
            rows.append(own | point | {"refreshed": int(i in refreshed)})
    first, causes = task.sources[0], [each["cause"] for each in task.records("obstacle")]
    protocol = first["settings"]["protocol"]
    notes = {"matrix": first["matrix"]["name"], "rtol": protocol["rtol"], "runs": runs, "causes": causes}
    notes |= {"paper_protocol": follows_paper(protocol), "system": in_words(system(protocol), briefly=True)}
    notes["posed"], notes["M"] = system(protocol), protocol.get("replace_until")
    fields = "run method m iteration residual true_residual refreshed"
    caption = (
        f"Residual norms are divided by that of b. The system: {system_in_words(system(protocol), kinds)}."
    )
    return Table("Residual histories", caption, fields, rows, notes=notes, says_what_was_solved=False)
