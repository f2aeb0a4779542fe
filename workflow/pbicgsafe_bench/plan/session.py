"""One run of Snakemake: checking the config as the Snakefile is read, and what its handlers do."""

import json
import os
import re
import sys
import tempfile
import textwrap
import time
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from snakemake.shell import shell

import snakemake_logger_plugin_pbicgsafe as terminal
from pbicgsafe.errors import UserError
from pbicgsafe_bench import config as configs
from pbicgsafe_bench.config import reading
from pbicgsafe_bench.jobs import sources
from pbicgsafe_bench.jobs.task import FORCED, Task, carries, checksum
from pbicgsafe_bench.matrices import mirror
from pbicgsafe_bench.plan import kept, layout, leftovers, lock
from pbicgsafe_bench.plan.files import REPORT, SURVEY
from pbicgsafe_bench.plan.matrices import Matrices
from pbicgsafe_bench.plan.requests import Requests, loading
from pbicgsafe_bench.plan.solves import Solves
from pbicgsafe_bench.plan.summary import causes, summary
from pbicgsafe_bench.plan.survey import Survey
from pbicgsafe_bench.plan.timings import Timings


def _refuse(words: str) -> NoReturn:
    print(words, file=sys.stderr)
    sys.exit(2)


def _config(path: Path, others: list[Path], given: dict[str, Any]) -> dict[str, Any]:
    lines: reading.Lines = {}
    try:
        settings, lines = reading.combined(path, others, given)
        return configs.load(settings)
    except UserError as error:
        mistakes = textwrap.indent(reading.with_lines(str(error), lines), "  ")
        _refuse(f"The config has a mistake (see config/README.md):\n{mistakes}")


def _require_writable() -> None:
    folders = map(Path, (".", ".snakemake", "logs", "matrices", "results", "figures"))
    for folder in filter(Path.is_dir, folders):
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            _refuse(f"pbicgsafe: cannot write to {folder.absolute()}: {error.strerror}")


def _forced(workflow: Any) -> list[str]:
    """Regular expressions for the outputs that --forceall, --forcerun and --force name, by their rules or paths."""
    asked = workflow.dag_settings
    names = set(map(str, [*asked.forcerun, *(asked.targets if asked.forcetargets else ())]))
    of_rules = (path.regex().pattern for rule in workflow.rules if rule.name in names for path in rule.output)
    return [".*"] if asked.forceall else [*map(re.escape, names), *of_rules]


class Session:
    def __init__(
        self, workflow: Any, path: str, given: dict[str, Any], wait: Callable[[str], object]
    ) -> None:
        """`wait` gets the checkpoint `list_matrices`, for a name that is new in each run."""
        _require_writable()
        self._workflow = workflow
        others = list(map(Path, workflow.configfiles))
        self.config = _config(Path(path), others, given)
        in_job, resources = workflow.remote_exec, workflow.resource_settings
        on_cluster = in_job or "cluster_timings" in workflow.global_resources
        if in_job and self.config["cluster"]["modules"]:
            shell.prefix(loading(self.config["cluster"]["modules"]))
        if not in_job and Path(path).exists() and (doubt := reading.doubt(Path(path))):
            print(f"pbicgsafe: {doubt}", file=sys.stderr)
        os.environ.update({"PBICGSAFE_PYTHON": sys.executable, mirror.MIRROR: self.config["mirror"]})
        try:
            if layout.has_stub(Path()):  # one from an earlier release lacks the default profile
                layout.lay_out(Path())
            checkpoint = None if in_job else partial(wait, uuid.uuid4().hex)
            self.matrices = matrices = Matrices(self.config, checkpoint)
        except UserError as error:
            _refuse(f"pbicgsafe: {error}")
        self.now = [] if in_job else [leftovers.now()]
        self.solves = Solves(matrices)
        self.survey = Survey(self.config, _refuse, in_job)
        self.timings = Timings(self.solves, on_cluster)
        defaults = getattr(resources.default_resources, "args", [])
        self.requests = Requests(matrices, on_cluster, resources.cores or 1, defaults)
        code = sources.of_the_whole("pbicgsafe", "pbicgsafe_bench")
        protocols = list(map(matrices.protocol, matrices.by_slug))
        self.fingerprint = checksum(self.config | {"survey": None}, matrices.wanted, protocols, code)
        """Of all that the report depends on."""
        self.survey_fingerprint = checksum(self.config["survey"], code)
        self.since = [] if in_job else leftovers.since(carries(REPORT, self.fingerprint))
        last_words = partial(summary, self.timings, self.survey, self.fingerprint, Path.cwd())
        terminal.LogHandler.last_words = last_words

    def has_work(self, tasks: list[Task]) -> bool:
        stale = [task for task in tasks if not task.is_current()]
        terminal.LogHandler.solves |= {str(task.outputs[0]) for task in stale if "method" in task.settings}
        return bool(stale)

    def require_matrices(self, wildcards: Any) -> list[str]:
        """An input of the rules that have nothing to do without them."""
        if not self.matrices.by_slug:
            _refuse("pbicgsafe: the config has no `matrices`. Add them, or run `snakemake survey`.")
        return []

    def _retire_reports(self) -> None:
        if not leftovers.report_is_current(self.fingerprint):
            leftovers.retire(REPORT)
        if not carries(SURVEY, self.survey_fingerprint):
            leftovers.retire(SURVEY)

    def begin(self) -> None:
        """Before the first job of a real run."""
        try:
            lock.hold(Path("logs"))
        except UserError as error:
            _refuse(f"pbicgsafe: {error}")
        if not self.timings.on_cluster:
            # With its limit on jobs a second, which no option lifts, each finished job leaves Snakemake a timer that
            # plans all waiting jobs anew every second. After a hundred that takes a core, also beside a timing job.
            self._workflow.scheduler.job_rate_limiter = None
        self.began, os.environ[FORCED] = time.time(), json.dumps(_forced(self._workflow))
        leftovers.clear_scratch()
        self._retire_reports()
        kept.keep()

    def end(self, succeeded: bool, shown: set[str]) -> None:
        """A mistake of the user's has cost only its own rows so far. Now it fails the run.

        `shown` are the names of the report's tables and figures.
        """
        matrices, survey, terminal.LogHandler.succeeded = self.matrices, self.survey, succeeded
        self._retire_reports()
        available = [slug for slug in matrices.by_slug if (matrices.stored(slug) or {}).get("available")]
        leftovers.retire_records({slug: self.solves.history_runs(slug) for slug in available})
        if Path(REPORT).exists() and Path(REPORT).stat().st_mtime > self.began:
            leftovers.after_a_new_report(shown, self.began)
        if not succeeded:
            leftovers.after_a_failure(self.began)
            if survey.is_planned:
                leftovers.retire(SURVEY)
        elif survey.mistakes() or (
            matrices.is_planned and any(any(matrices.causes(slug).values()) for slug in matrices.by_slug)
        ):
            sys.exit(1 if terminal.LogHandler.in_use else "\n".join(causes(matrices, survey)))
