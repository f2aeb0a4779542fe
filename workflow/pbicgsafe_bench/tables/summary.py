"""For each matrix: what solved it, and what was fastest."""

from collections import Counter
from statistics import median

from pbicgsafe_bench.analysis import intervals, trust
from pbicgsafe_bench.jobs.records import Record
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables import wording
from pbicgsafe_bench.tables.table import Row, Table, column, solvers_in, text, timed_on
from pbicgsafe_bench.terms.methods import PLAIN, label
from pbicgsafe_bench.terms.outcomes import succeeded


def _listed(methods: list[str]) -> str:
    return "; ".join(map(label, methods))


def doubt(record: Record, solved: list[str]) -> str:
    """Why the times of these methods, which solved a matrix, cannot be ranked."""
    timings = [timed for method, timed in record["methods"].items() if method in solved]
    return (
        trust.doubt_against(timings, min(timings, key=lambda timed: median(timed["seconds"])))
        if timings
        else ""
    )


def plain_methods(task: Task) -> set[str]:
    """Their times are ranked apart from the others'."""
    return {method for method, solver in solvers_in(task.sources).items() if solver["library"] == PLAIN}


def caveats(rows: list[Row]) -> tuple[str, str]:
    """Words for the caption, or else a warning.

    The budget allows a large matrix only one timing. That calls for no warning while other matrices can be ranked.
    """
    words = wording.warning(((row["matrix"], row.get("doubt")) for row in rows), "the times to solve {}")
    doubts = {row.get("doubt") for row in rows if "processor" in row}
    return (f" {words}", "") if doubts == {None, trust.FEW} else ("", words)


def _fastest(record: Record, solved: list[str]) -> Row:
    if not (timed := {method: record["methods"][method] for method in solved if method in record["methods"]}):
        return {}
    if why := doubt(record, solved):
        return timed_on(record) | {"doubt": why}
    best = min(timed, key=lambda method: median(timed[method]["seconds"]))
    findings = {method: intervals.paired_ratio(timed[method], timed[best]).finding for method in timed}
    level = [method for method in timed if method != best and findings[method] != intervals.SLOWER]
    seconds = median(timed[best]["seconds"])
    return timed_on(record) | {"fastest": best, "seconds": seconds, "level": _listed(level)}


def _solvers(row: Row) -> str:
    solved, failed = row["solvers"], row["failures"]
    if not solved:
        return "none"
    if len(solved) > max(1, len(failed)):
        return f"all but {wording.listed(map(label, failed))}" if failed else "all"
    return wording.listed(map(label, solved))


def _time(row: Row) -> str:
    if "fastest" not in row:
        return wording.NO_CONCLUSION if "doubt" in row else ""
    return f"{text(row['seconds'] * 1e3, ',.1f')} ms: {label(row['fastest'])}"


def _leaders(methods: list[str]) -> tuple[list[str], int]:
    """The labels of those that occur most often, and how often."""
    counts = Counter(methods)
    most = max(counts.values(), default=0)
    return [label(method) for method in counts if counts[method] == most], most


def _sentence(rows: list[Row], methods: list[str], are_apart: bool = False) -> str:
    """The answer for someone who has brought their own matrices and methods. Plain ones may be ranked `apart`."""
    if not rows:
        return "No matrix was available."
    total = len(rows)
    every = rows[0]["matrix"] if total == 1 else "both matrices" if total == 2 else f"all {total} matrices"
    leaders, most = _leaders([method for row in rows for method in row["solvers"]])
    if not most:
        return f"No method solved {every if total == 1 else f'any of the {total} matrices'}."
    are_all = len(leaders) == len(methods) > 1
    first = "Every method" if are_all else wording.listed(leaders, 3)
    first += f" solved {every if most == total else f'{most} of the {total} matrices'}"
    first += ", more than any other method" * (len(leaders) < len(methods) and most < total)
    if unsolved := [row["matrix"] for row in rows if not row["solvers"]]:
        first += f"; no method solved {wording.listed(unsolved, 3)}"
    if len(methods) == 1:
        return f"{first}."

    def winners(found: list[str], deed: str) -> str:
        names, wins = _leaders(found)
        where = f" on {wins} of the {total}{' each' * (len(names) > 1)}" * (total > 1)
        return f"{wording.listed(names, 2)} {deed}{where}" if wins else ""

    cheapest = [method for row in rows for method in row["cheapest"]]
    second = winners(cheapest, "needed the fewest matrix-vector products")
    timed, among = [row for row in rows if "fastest" in row], ", plain methods aside," * are_apart
    if fastest := winners(
        [row["fastest"] for row in timed if not row["level"]], "clearly took the least time"
    ):
        second += f", and{among} {fastest}"
    elif timed:
        second += f", and{among} no method was clearly the fastest"
    elif any("doubt" in row for row in rows):
        second += "; the timings allow no conclusion"
    return f"{first}. {second}."


def summary(task: Task) -> Table:
    times, rows = {each["matrix"]["name"]: each for each in task.records("time_to_solution")}, []
    methods, plain = task.settings["methods"], plain_methods(task)
    apart = plain if plain < set(methods) else set()
    for matrix in (matrix for matrix in task.records("matrix") if matrix["available"]):
        runs = [run for run in task.records("run") if run["matrix"]["name"] == matrix["name"]]
        products = {
            run["method"]: run["matvecs"]
            for run in runs
            if succeeded(run["status"], run["true_residual"], run["settings"]["protocol"]["rtol"])
        }
        least, failures = min(products.values(), default=None), [m for m in methods if m not in products]
        cheapest = [method for method in products if products[method] == least]
        row = {"matrix": matrix["name"], "n": matrix.get("n"), "cheapest": cheapest}
        row |= {"solvers": list(products), "solved_by": _listed(list(products))}
        row |= {"failures": failures, "not_solved_by": _listed(failures)}
        if products:
            row |= {"products": least, "fewest": _listed(cheapest)}
        if matrix["name"] in times:
            record = times[matrix["name"]]
            row |= _fastest(record, [method for method in products if method not in apart])
            row["plain"] = _fastest(record, [method for method in products if method in apart])
            row |= {f"plain_{key}": value for key, value in row["plain"].items()}
            row |= {
                key: row["plain"][key] for key in row["plain"].keys() & {"processor", "doubt"} - row.keys()
            }
        rows.append(row)
    columns = {
        "Matrix": column("matrix"),
        "Rows": column("n", ","),
        "Solved by": _solvers,
        "Fastest": _time,
        "Not clearly slower than the fastest": column("level"),
        "Fastest plain method": lambda row: _time(row.get("plain", {})),
        "Not clearly slower than that": column("plain_level"),
        "Fewest matrix-vector products": lambda row: (
            f"{row['products']:,}: {row['fewest']}" if "fewest" in row else ""
        ),
    }
    processors = wording.listed(row["processor"] for row in rows if "processor" in row)
    remark, warning = caveats(rows)
    return Table(
        "Which methods solved each matrix, and at what cost",
        wording.SOLVED
        + f" Times are medians on one core of {processors}, with set-up." * bool(processors)
        + remark,
        "matrix n solved_by not_solved_by fastest seconds level fewest products processor doubt plain_fastest "
        "plain_seconds plain_level",
        rows,
        {heading: show for heading, show in columns.items() if any(map(show, rows))},
        notes={"sentence": _sentence(rows, methods, bool(apart))},
        names_kinds=bool(processors),
        warning=warning,
    )
