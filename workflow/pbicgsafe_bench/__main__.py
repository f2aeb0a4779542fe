"""The workflow's jobs all start here. They read their tasks from standard input, as a list in JSON."""

import argparse
import json
import os
import re
import signal
import sys
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe_bench.jobs import supervisor
from pbicgsafe_bench.jobs.task import FORCED, Task, say
from pbicgsafe_bench.stack import launching


def _stop(number: int, frame: object) -> None:
    raise UserError(f"it was stopped by {signal.Signals(number).name}")


def _run(options: argparse.Namespace) -> list[str]:
    """The causes of the failures."""
    files = {"inputs": options.input, "outputs": options.output}
    tasks = [Task(**files | each) for each in json.load(sys.stdin)]
    patterns = json.loads(os.environ.get(FORCED, "[]"))
    is_forced = any(re.fullmatch(pattern, path) for pattern in patterns for path in options.output)
    launching.forget_launcher()
    failures = supervisor.run(tasks, afresh=is_forced)
    for log in filter(Path.exists, (Path(task.log) for task in tasks if task.log)):
        if printed := log.read_bytes()[-100_000:].decode(errors="replace").splitlines():
            print(f"From {log}:", *printed, sep="\n    ")  # indented, so that no line passes for one of ours
    return [f"{path}: {cause}" if len(tasks) > 1 else cause for path, cause in failures.items()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-i", "--input", nargs="*", default=[], help="of a task that names none of its own")
    parser.add_argument("-o", "--output", nargs="+", required=True, help="likewise")
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _stop)
    try:
        causes = _run(parser.parse_args())
    except UserError as error:
        causes = [str(error)]
    except OSError as error:
        causes = [f"cannot write to {Path.cwd()}: {error.strerror}"]
    for cause in causes:
        say("error", cause)
    return int(bool(causes))


if __name__ == "__main__":
    sys.exit(main())
