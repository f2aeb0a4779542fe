"""What a worker tells its supervisor: at which task it is, and in which cell.

A cell is a solve that is excused a crash or a hang. If the worker is lost in one, its replacement repeats the task,
and is told to record that cell as lost. The notes are files, since the worker may be on other nodes.
"""

import faulthandler
import json
import time
from pathlib import Path
from typing import Any

from pbicgsafe.launcher import launched_rank

ORDERS, AT, CAUSE = "orders.json", "at.jsonl", "cause.txt"
LEAST_SECONDS, SECONDS_PER_NONZERO = 120, 1e-7
"""For a solve, and for each of its products: far more than any solver takes that has not hung."""
_now: dict[str, Any] = {}


def patience(given: float | None, matrix: dict[str, Any], products: int) -> float:
    """The seconds after which a solve counts as hung."""
    return given or LEAST_SECONDS + SECONDS_PER_NONZERO * (matrix["nnz"] + 30 * matrix["n"]) * products


def begin(folder: Path, number: int, lost: dict[str, dict[str, str]]) -> None:
    """The task of this number is next, and these of its cells have been lost."""
    _now.update(folder=folder, number=number, lost=lost, cell="")
    enter(None)


def enter(cell: str | None, seconds: float = 0.0) -> dict[str, str] | None:
    """This cell is next, or none is. Returns its `status` and `cause` if it has been lost before."""
    if not _now:
        return None
    lost = _now["lost"].get(cell)
    faulthandler.cancel_dump_traceback_later()
    if (cell := None if lost else cell) is not None:
        faulthandler.dump_traceback_later(seconds, file=2)
    if launched_rank() == 0 and (cell is not None or _now["cell"] is not None):
        # Replacing a file would have the system flush it, which takes a core from the timing that follows.
        with (_now["folder"] / AT).open("a", encoding="utf-8") as file:
            file.write(json.dumps([_now["number"], cell, seconds, time.time()]) + "\n")
    _now["cell"] = cell
    return lost
