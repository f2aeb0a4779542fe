"""The survey's tables: every cell, and how many matrices each solver solved."""

from collections import Counter
from statistics import median

from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.tables.profiles import FILL, compare_with_the_best
from pbicgsafe_bench.tables.table import Row, Table, about, column, method_label, text, timed_on
from pbicgsafe_bench.terms.methods import OWN, label, of_the_library

_HEADINGS = {
    "none": "No preconditioner",
    "jacobi": "Jacobi",
    "block-jacobi": "Block Jacobi",
    "ilu": "ILU(0)",
    "ilut": "ILUT",
    "amg": "Multigrid",
    "lu": "Complete LU",
    "auto": 'M="auto"',
}
PERMUTED = "of which by permuting rows"
TRIO = ("bcgs", "tfqmr", "gmres")


def heading(preconditioner: str) -> str:
    return _HEADINGS.get(preconditioner, preconditioner)


def _rows(task: Task) -> list[Row]:
    rows = []
    for record in (record for record in task.sources if "cells" in record):
        facts = about(record) | timed_on(record) | {key: record["matrix"][key] for key in ("n", "nnz")}
        rhs = f"A x, x random, seed {record['settings']['seed']}"
        facts |= {"field": record["field"], "rhs": rhs, "scaling": "none"}
        cells = [facts | cell | {"solved": cell["status"] == "solved"} for cell in record["cells"]]
        compare_with_the_best([cell for cell in cells if cell["solved"]], "preconditioner")
        rows += cells
    return rows


def _protocol(task: Task) -> str:
    settings = task.settings
    return (
        f"Measured. Solved means a true residual of {text(settings['rtol'], '.0e')} within {settings['products']:,} "
        "products with A, for b = A x with x random in [0.5, 1.5], from zero, with no scaling."
    )


def survey(task: Task) -> Table:
    left_out = [(each["matrix"]["name"], each["cause"]) for each in task.sources if "cells" not in each]
    return Table(
        "The survey",
        _protocol(task),
        "matrix preconditioner method solved status products seconds true_residual products_ratio seconds_ratio "
        "permuted cause n nnz field rhs scaling matrix_sha256 set_up_seconds fill processor "
        "chosen idr_iterations",
        _rows(task),
        {
            "Matrix": column("matrix"),
            "Preconditioner": column("preconditioner"),
            "Solver": method_label,
            "Outcome": column("status"),
            "Products": column("products"),
            "Seconds": column("seconds", ".3g"),
            "Of which set-up": column("set_up_seconds", ".3g"),
            "Fill": column("fill", ".2f"),
            "True residual": column("true_residual", ".1e"),
            "Processor": column("processor"),
        },
        notes={"left_out": left_out},
        names_kinds=True,
        says_what_was_solved=False,
    )


def survey_set_ups(task: Task) -> Table:
    groups: dict[tuple[str, str], list[Row]] = {}
    for cell in (cell for cell in _rows(task) if cell.get("set_up_seconds")):
        groups.setdefault((cell["matrix"], cell["preconditioner"]), []).append(cell)
    rows = []
    for cells in groups.values():
        rows.append(cells[0] | {"set_up_seconds": median(cell["set_up_seconds"] for cell in cells)})
    return Table(
        "Set-up and fill of the preconditioners",
        f"Measured on {'; '.join(dict.fromkeys(row['processor'] for row in rows)) or 'no matrix'}. {FILL}",
        "matrix preconditioner set_up_seconds fill processor",
        rows,
        {
            "Matrix": column("matrix"),
            "Preconditioner": lambda row: heading(row["preconditioner"]),
            "Set-up, ms": column("set_up_seconds", ",.2f", 1e-3),
            "Fill": column("fill", ".2f"),
        },
        says_what_was_solved=False,
    )


def survey_counts(task: Task) -> Table:
    cells, methods, kinds = _rows(task), task.settings["methods"], task.settings["preconditioners"]
    peers = [method for method in methods if not of_the_library([method], task.settings["peers"])]
    groups = {label(method): [cell for cell in cells if cell["method"] == method] for method in methods}
    if OWN in methods and "ilu" in kinds:
        groups[PERMUTED] = [cell for cell in groups[label(OWN)] if cell.get("permuted")]
        groups = {name: groups[name] for name in (label(OWN), PERMUTED, *groups)}
    teams = {"bcgs, tfqmr and gmres between them": TRIO, "Any peer": peers, "Any solver": methods}
    for name, team in teams.items():
        if len(team) > 1 and set(team) <= set(methods):
            groups[name] = [cell for cell in cells if cell["method"] in team]
    totals = Counter(field for _, field in {(cell["matrix"], cell["field"]) for cell in cells})
    fields = [field for field in ("real", "complex") if totals[field]]
    columns = [(field, kind) for field in fields for kind in kinds]
    rows: list[Row] = []
    shown: list[Row] = []
    for name, group in groups.items():
        shown.append({"solver": name})
        for field, kind in columns:
            tried = [cell for cell in group if (cell["field"], cell["preconditioner"]) == (field, kind)]
            if any(cell["status"] != "not applicable" for cell in tried) or (name, kind) == (PERMUTED, "ilu"):
                solved = len({cell["matrix"] for cell in tried if cell["solved"]})
                shown[-1][f"{field} {kind}"] = solved
                where = {"solver": name, "field": field, "preconditioner": kind}
                rows.append(where | {"solved": solved, "of": totals[field]})
    headings = {"real": "{}", "complex": "Complex: {}"}
    return Table(
        "Matrices solved",
        f"Of {' and '.join(f'{totals[field]} {field}' for field in fields) or 'no'} matrices. {_protocol(task)} "
        "Preconditioning is on the right. A peer has no limit on divergence, and goes on from its x if it stops short. "
        "All solvers get the same preconditioner. At a zero pivot our ILU(0) permutes the rows, and PETSc's shift.",
        "solver field preconditioner solved of",
        rows,
        {"Solver": column("solver")}
        | {headings[field].format(heading(kind)): column(f"{field} {kind}") for field, kind in columns},
        shown,
        says_what_was_solved=False,
    )
