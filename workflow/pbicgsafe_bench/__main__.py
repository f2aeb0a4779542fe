"""The workflow's jobs all start here: `python -m pbicgsafe_bench module:function SETTINGS -i ... -o ...`."""

import argparse
import gc
import json
import os
import sys
import traceback
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.launcher import abort, world
from pbicgsafe_bench.jobs import supervision
from pbicgsafe_bench.jobs.launch import arrive, launch, unsupervised
from pbicgsafe_bench.jobs.task import Obstacle, Task
from pbicgsafe_bench.stack import launching


def _run(options: argparse.Namespace) -> int:
    settings = options.settings
    if options.launched:
        arrive(settings["launch"])
    else:
        launching.forget_launcher()
        os.environ.update(launching.ONE_THREAD)
        # A task with a `limit` on its solves' seconds holds a user's code.
        supervised = settings.get("limit") and not supervision.is_supervised()
        start: Any = (
            partial(supervision.supervise, beside=options.output[0].parent) if supervised else unsupervised
        )
        if "launch" in settings:
            return launch(settings["launch"], ["-m", __package__, "--launched", *sys.argv[1:]], start)
        if supervised:
            return start([sys.executable, "-m", __package__, *sys.argv[1:]], dict(os.environ))
    (module, function), task = options.task.split(":"), Task(settings, options.input, options.output)
    try:
        if made := getattr(import_module(f"{__package__}.{module}"), function)(task):
            made.write(task)  # a table or a figure
    except Obstacle as obstacle:  # on every rank
        if not options.launched or world(settings["launch"]["ranks"]).rank == 0:
            task.write("obstacle", **obstacle.contents)
    supervision.enter(None)
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task")
    parser.add_argument("settings", type=json.loads)
    parser.add_argument("-i", "--input", nargs="*", type=Path, default=[])
    parser.add_argument("-o", "--output", nargs="+", type=Path, required=True)
    parser.add_argument("--launched", action="store_true", help="this process is one of the ranks")
    options = parser.parse_args()
    try:
        return _run(options)
    except UserError as error:
        words = f"error: {' '.join(str(error).split())}\n"
    except Exception as error:
        words = f"{traceback.format_exc()}error: {type(error).__name__}: {' '.join(str(error).split())}\n"
    print(words, end="", file=sys.stderr, flush=True)
    if options.launched and (mpi := sys.modules.get("mpi4py.MPI")):
        abort(mpi.COMM_WORLD, 1, after_message=True)
    return 1


if __name__ == "__main__":
    # Collecting among the libraries' many objects, as they load and at exit, takes a third of a short task.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    sys.exit(status)
