"""One run of Snakemake: checking the config as the Snakefile is read, and what its handlers do."""

import os
import shutil
import sys
import tempfile
import textwrap
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from snakemake.shell import shell

import snakemake_logger_plugin_pbicgsafe as terminal
from pbicgsafe.errors import UserError
from pbicgsafe_bench import config as configs
from pbicgsafe_bench import project
from pbicgsafe_bench.matrices import mirror
from pbicgsafe_bench.plan import lock
from pbicgsafe_bench.plan.matrices import Matrices
from pbicgsafe_bench.plan.requests import Requests, loading
from pbicgsafe_bench.plan.solves import Solves
from pbicgsafe_bench.plan.summary import summary
from pbicgsafe_bench.plan.timings import Timings


class Session:
    def __init__(self, workflow: Any, config: dict[str, Any], wait: Callable[[str], object]) -> None:
        """`workflow` is only read. `wait` gets the checkpoint `list_matrices`, for a name that is new in each run."""
        try:
            self.config = configs.load(config)
        except UserError as error:
            sys.exit("The config has a mistake (see config/README.md):\n" + textwrap.indent(str(error), "  "))
        in_job, resources = workflow.remote_exec, workflow.resource_settings
        on_cluster = in_job or "cluster_timings" in workflow.global_resources
        if in_job and self.config["cluster"]["modules"]:
            shell.prefix(loading(self.config["cluster"]["modules"]))
        os.environ.update({"PYTHON": sys.executable, mirror.MIRROR: self.config["mirror"]})
        try:
            self.matrices = Matrices(self.config, None if in_job else partial(wait, uuid.uuid4().hex))
        except UserError as error:
            sys.exit(f"pbicgsafe: {error}")
        self.now = tempfile.NamedTemporaryFile()  # noqa: SIM115 (it goes with the process)
        self.solves = Solves(self.matrices)
        self.timings = Timings(self.solves, on_cluster)
        defaults = getattr(resources.default_resources, "args", [])
        self.requests = Requests(self.matrices, on_cluster, resources.cores or 1, defaults)
        terminal.LogHandler.last_words = partial(summary, self.timings, Path.cwd())

    def begin(self) -> None:
        """Before the first job of a real run."""
        try:
            lock.hold(Path("logs"))
            if project.has_stub(Path()):  # one from an earlier release lacks the default profile
                project.lay_out(Path())
        except UserError as error:
            sys.exit(f"pbicgsafe: {error}")
        shutil.rmtree("logs/list_matrices", ignore_errors=True)
