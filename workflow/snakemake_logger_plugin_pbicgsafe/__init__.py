"""A logger for Snakemake that shows a run's progress, and ends a failed one with its causes.

It reads the lines of a job's log that start with `progress: `, `warning: ` and `error: `.
"""

import contextlib
import logging
import re
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent
from snakemake_interface_logger_plugins.settings import LogHandlerSettingsBase

LINE_SECONDS = 30.0
"""Without a terminal, the first pause between two lines. Later ones are a tenth of the time so far."""
_SHOWN, _SHOWN_BEFORE = re.compile("Nothing to be done"), re.compile("(?!Assuming unrestricted)")
"""Of Snakemake's plain messages. Before a run starts, they are those of --lint, --report and the like."""
_OF_BACKUPS = re.compile("Cannot restore|Restored previous version")
_ON_SIGTERM = "Will exit after finishing currently running jobs (scheduler)"


@dataclass
class LogHandlerSettings(LogHandlerSettingsBase):
    full: bool = field(
        default=False, metadata={"help": "Show Snakemake's own output in place of the progress."}
    )


def _cannot_write(folder: Path) -> str:
    """Why not, if it is so."""
    try:
        with tempfile.TemporaryFile(dir=next(filter(Path.is_dir, (folder, *folder.parents)))) as file:
            file.write(bytes(2**16))
    except OSError as error:
        return f"cannot write to {folder}: {error.strerror}"
    return ""


@dataclass
class _Job:
    name: str
    logs: list[str]

    def said(self, kind: str) -> list[str]:
        with contextlib.suppress(OSError, IndexError):
            lines = Path(self.logs[0]).read_text(errors="replace").splitlines()
            return [line.removeprefix(kind) for line in lines if line.startswith(kind) and line.strip()]
        return []

    def cause(self, from_the_executor: str) -> str:
        """Of its failure. SLURM knows why it ended a job, and on a full disk the job could not say."""
        said = next(iter(self.said("error: ")), "")
        if from_the_executor and (not said or said.startswith("it was stopped")):
            return f"{from_the_executor} (see {self.logs[0]})"
        return said or _cannot_write(Path(self.logs[0]).parent)

    def __str__(self) -> str:
        return ": ".join([self.name, *self.said("progress: ")[-1:]])


class LogHandler(LogHandlerBase):
    writes_to_file = has_formatter = needs_rulegraph = False
    has_filter = True
    last_words: ClassVar[Callable[[bool], list[str]] | None] = None
    """The workflow's own summary, given whether a job has failed."""
    solves: ClassVar[set[str]] = set()
    """The records of the solves that are not current. A dry run lists them, since one job may hold many."""
    in_use: ClassVar[bool] = False
    succeeded: ClassVar[bool] = False
    """Whether the workflow has said so. Any error was then one that another attempt made good."""

    def __post_init__(self) -> None:
        given, LogHandler.in_use = self.common_settings, True
        logging.raiseExceptions = False  # on a full disk, Snakemake's log file would print tracebacks
        wants_detail = given.dryrun or given.verbose or given.printshellcmds or given.debug_dag
        self.full = self.settings.full or wants_detail
        self.running: dict[int, _Job] = {}
        self.causes: dict[int, tuple[_Job, str]] = {}
        self.errors: list[str] = []
        self.warned: set[str] = set()
        self.bar: Any = None
        self.started, self.stopped, self.ended = False, False, threading.Event()

    @property
    def writes_to_stream(self) -> bool:
        """If not, Snakemake writes its own output."""
        return not (self.full or self.common_settings.quiet)

    def _say(self, line: str) -> None:
        (self.bar.write if self.bar else print)(line, file=sys.stderr)

    def emit(self, record: Any) -> None:
        event = getattr(record, "event", None)
        if event == LogEvent.WORKFLOW_STARTED:
            self.started = not self.common_settings.dryrun
        elif event == LogEvent.JOB_INFO and self.started:
            name = " ".join(
                [record.rule_name, *(each for each in record.wildcards.values() if len(each) < 32)]
            )
            self.running[record.jobid] = _Job(name, [str(Path(log).absolute()) for log in record.log])
        elif event == LogEvent.JOB_FINISHED and (job := self.running.pop(record.job_id, None)):
            self.causes.pop(record.job_id, None)
            for line in sorted(set(job.said("warning: ")) - self.warned):
                self.warned.add(line)
                self._say(f"pbicgsafe: {line}")
        elif event == LogEvent.JOB_ERROR and (job := self.running.pop(record.jobid, None)):
            self.causes[record.jobid] = job, job.cause(" ".join((record.rule_msg or "").split()))
        elif str(record.msg).startswith(_ON_SIGTERM):
            self.stopped = True
        elif self.writes_to_stream and not _OF_BACKUPS.match(str(record.msg)):
            self._show(event, record)

    def _show(self, event: LogEvent | None, record: Any) -> None:
        if event == LogEvent.RUN_INFO and self.bar is None:
            self._start_bar(record.stats["total"])
        elif event == LogEvent.PROGRESS and self.bar is not None:
            self.bar.n, self.bar.total = record.done, record.total
        elif record.levelno >= logging.ERROR:
            self.errors += [] if record.msg.startswith("Failed to setup log") else [self.format(record)]
        elif record.levelno > logging.INFO or (_SHOWN if self.started else _SHOWN_BEFORE).match(record.msg):
            self._say(self.format(record))

    def _start_bar(self, total: int) -> None:
        from tqdm import tqdm

        layout = "{n}/{total} jobs |{bar:20}| {elapsed} {desc}"
        columns, rows = shutil.get_terminal_size()  # never 0, unlike tqdm's
        self.bar = tqdm(total=total, bar_format=layout, leave=False, disable=None, ncols=columns, nrows=rows)
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        began, bar = time.monotonic(), self.bar
        while not self.ended.wait(max(LINE_SECONDS, (time.monotonic() - began) / 10) if bar.disable else 0.5):
            oldest = list(map(str, list(self.running.values())[:2]))
            if bar.disable:
                minutes = (time.monotonic() - began) / 60
                done = f"{bar.n} of {bar.total} jobs done after {minutes:.1f} min"
                self._say(f"{done}. Now: {'; '.join(oldest)}")
            else:
                bar.set_description_str("; ".join(oldest))

    def _causes(self) -> list[str]:
        failed = self.causes.values()
        if self.stopped:  # the jobs that it ended need no line each
            own = (f"{job.name}: {cause}" for job, cause in failed if cause and "SIGTERM" not in cause)
            return [*own, "the run was stopped by SIGTERM. Run it again to go on."]
        unknown = "it was killed, perhaps for lack of memory (see {})"
        lines = [f"{job.name}: {cause or unknown.format(job.logs[0])}" for job, cause in failed]
        return lines or ([cause] if self.errors and (cause := _cannot_write(Path.cwd())) else [])

    def close(self) -> None:
        if not self.ended.is_set():
            self.ended.set()
            if self.bar is not None:
                self.bar.close()
            causes = [f"pbicgsafe: {cause}" for cause in self._causes()] or self.errors
            failed, summarise = bool(causes) and not LogHandler.succeeded, LogHandler.last_words
            lines = summarise(failed) if self.started and summarise else []
            if self.common_settings.dryrun and LogHandler.solves and not failed:
                lines += ["Within those jobs, these solves are not current:"]
                lines += [f"    output: {path}" for path in sorted(LogHandler.solves)]
            if lines := lines + causes * failed:
                print(*lines, sep="\n", file=sys.stderr if failed else sys.stdout, flush=True)
        super().close()
