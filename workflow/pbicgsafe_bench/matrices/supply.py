"""Which of the matrices could be had."""

from pbicgsafe.errors import UserError
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.project import published


def is_about_the_paper(matrices: list[records.Record]) -> bool:
    """Whether it has any of its matrices; or if all that it has are generated, whether it asked for any."""
    at_hand = [matrix for matrix in matrices if matrix["available"]]
    are_generated = all(matrix["origin"] == "generated" for matrix in at_hand)
    return any(matrix["paper_name"] for matrix in (matrices if are_generated else at_hand))


def availability(matrices: list[records.Record]) -> list[str]:
    had = {matrix["paper_name"] for matrix in matrices if matrix["available"]} - {None}
    others = sum(matrix["available"] and not matrix["paper_name"] for matrix in matrices)
    lines = [f"Had {len(had)} of the paper's {len(published()['matrices'])} matrices, and {others} more."]
    causes: dict[str, list[str]] = {}
    for matrix in matrices:
        if not matrix["available"] and not matrix.get("mistake"):
            causes.setdefault(matrix["cause"], []).append(matrix["name"])
    lines += [f"Unavailable: {', '.join(names)} ({cause})." for cause, names in causes.items()]
    if causes:
        lines.append(
            "To supply one, put its .tar.gz, .mtx or .mat from https://sparse.tamu.edu in matrices/ or in a "
            "folder of PBICGSAFE_MATRIX_PATH, or get on a network. The next run tries again."
        )
    return lines


def take_stock(task: Task) -> None:
    missing = [matrix["name"] for matrix in task.records("matrix") if not matrix["available"]]
    if missing and task.settings["require_all"]:
        raise UserError(f"require_all is set, and these are unavailable: {', '.join(missing)}")
    task.write("inventory", matrices={matrix["name"]: matrix.get("sha256") for matrix in task.sources})
