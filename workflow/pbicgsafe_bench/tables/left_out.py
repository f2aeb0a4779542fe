"""All that could not take part in a study, gathered from the tables of the studies."""

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import wording
from pbicgsafe_bench.tables.table import Table, column, read_tables

_STUDIES = {
    "costs": ("the costs", "the phases"),
    "scaling": ("strong scaling",),
    "weak_scaling": ("weak scaling",),
    "latency": ("the emulated latency",),
    "payoff": ("where pipelining pays", "the model"),
}
"""The studies that each table speaks for."""


def left_out(task: Task) -> Table:
    studies: dict[tuple[str, str], list[str]] = {}
    for table, (_, meta) in read_tables(task).items():
        for name, why in meta["notes"].get("omitted", ()):
            studies.setdefault((name, why), []).extend(_STUDIES[table])
    return Table(
        "What could not take part in a study",
        "Each is missing from the tables and figures of the studies named.",
        "name studies reason",
        [
            {"name": name, "studies": wording.listed(those), "reason": why}
            for (name, why), those in studies.items()
        ],
        {"What": column("name"), "Left out of": column("studies"), "Why": column("reason")},
        says_what_was_solved=False,
    )
