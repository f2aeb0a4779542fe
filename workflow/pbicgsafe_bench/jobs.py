"""The workflow's jobs all start here: `python -m pbicgsafe_bench.jobs module:function SETTINGS ...`.

Settings come as one word of JSON, so no text of a user's is ever read by a shell.
"""

import argparse
import functools
import gc
import json
import logging
import os
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.launcher import abort, launched_rank
from pbicgsafe_bench import records
from pbicgsafe_bench.experiments.launch import arrive, launch
from pbicgsafe_bench.stack import launching

log = logging.getLogger("pbicgsafe")


@dataclass
class Job:
    settings: dict[str, Any]
    inputs: list[Path]
    outputs: list[Path]

    @functools.cached_property
    def sources(self) -> list[records.Record]:
        """The input records, and those that `settings["others"]` names."""
        others = [Path(stamp["path"]) for stamp in self.settings.get("others", [])]
        return [records.read(path) for path in self.inputs + others if path.suffix == ".json"]

    def records(self, kind: str) -> list[dict[str, Any]]:
        return [record for record in self.sources if record["kind"] == kind]

    def output(self, ending: str) -> Path:
        return next(path for path in self.outputs if path.name.endswith(ending))

    def write(self, kind: str, **contents: Any) -> None:
        records.write(self.output(".json"), kind, self.settings, **contents)


def _run(options: argparse.Namespace, arguments: list[str]) -> int:
    settings = json.loads(options.settings)
    if options.launched:
        arrive(settings["launch"])
    else:
        launching.forget_launcher()
        os.environ.update(launching.ONE_THREAD)
        if "launch" in settings:
            return launch(settings["launch"], ["-m", "pbicgsafe_bench.jobs", "--launched", *arguments])
    module, function = options.job.split(":")
    log.info("%s %s", options.job, options.settings)
    started = time.perf_counter()
    getattr(import_module(f"pbicgsafe_bench.{module}"), function)(
        Job(settings, options.input, options.output)
    )
    log.info("finished in %.1f s", time.perf_counter() - started)
    return 0


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job")
    parser.add_argument("settings")
    parser.add_argument("--input", nargs="*", type=Path, default=[])
    parser.add_argument("--output", nargs="+", type=Path, required=True)
    parser.add_argument("--log", type=Path, required=True)
    parser.add_argument("--launched", action="store_true", help="this process is one of the ranks")
    options = parser.parse_args(arguments)
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    log.handlers = [terminal, logging.FileHandler(options.log, encoding="utf-8")]
    log.setLevel(logging.INFO if not options.launched or launched_rank() == 0 else logging.ERROR)
    try:
        return _run(options, arguments)
    except UserError as error:
        log.error("pbicgsafe: %s", error)
    except Exception:
        log.exception("%s failed", options.job)
    if options.launched and (mpi := sys.modules.get("mpi4py.MPI")):
        abort(mpi.COMM_WORLD, 1, after_message=True)
    return 1


if __name__ == "__main__":
    # Collecting among the libraries' many objects, as they load and at exit, takes a third of a short job.
    gc.set_threshold(100_000)
    status = main(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
