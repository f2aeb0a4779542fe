"""This run's solves against the reference results that come with the release."""

from pbicgsafe_bench.comparison import reference as stored
from pbicgsafe_bench.comparison.differences import compare
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.table import Table, column

NONE_IN_COMMON = (
    "No history can be compared with the reference, "
    "which has none of these matrices with the same method and protocol."
)


def reference(task: Task) -> Table:
    results = stored.of_the_inputs(task)
    found = compare(results, stored.read())
    sentence = found.on_histories(stored.NAME) if found.histories.compared else NONE_IN_COMMON
    others = sum(each.history is not None for each in results.solves.values()) - found.histories.compared
    caption = [
        "The reference is a set of results that comes with this software. A history is the residual norm at each "
        "iteration of one solve, and histories are compared bit for bit.",
        sentence,
        f"Histories that the reference does not have: {others}." * bool(others and found.histories.compared),
        f"With the repeated solves, {found.on_counts()}" * bool(found.counts.compared),
        "The rows list what differs." * bool(found.differences),
    ]
    notes = {
        "histories": vars(found.histories),
        "solves": vars(found.counts),
        "agrees": not found.differences,
    }
    return Table(
        "This run against the reference results",
        " ".join(filter(None, caption)),
        "matrix method what how",
        [each._asdict() for each in found.differences],
        {
            "Matrix": column("matrix"),
            "Method": column("method"),
            "What differs": column("what"),
            "How it differs": column("how"),
        },
        notes={"sentence": sentence} | notes,
        says_what_was_solved=False,
    )
