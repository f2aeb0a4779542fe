"""Running a small config in a folder of the test's own: by the real Snakemake, or by planning in this process."""

import atexit
import contextlib
import json
import multiprocessing
import os
import re
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pandas as pd
import yaml

import mpi_support
from pbicgsafe_bench import config as configs
from pbicgsafe_bench.jobs import supervisor
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.matrices.mirror import MIRROR
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.plan.matrices import Matrices
from pbicgsafe_bench.plan.solves import Solves
from pbicgsafe_bench.project import ROOT
from terminal_support import Terminal, variables

QUICK = {
    "methods": ["p-bicgsafe", "ssbicgsafe2"],
    "ensemble": {"size": 1},
    "timing": {"ranks": [1], "repeats": 2, "weak_grid": [6, 6, 6], "weak_iterations": 5, "samples": 6},
    "latency": {"ranks": [1], "products": [1], "samples": 5},
}


_SERVER = multiprocessing.get_context("forkserver")
_LOADED_BY_EVERY_RUN = ("snakemake.report.html_reporter", "snakemake.storage", "smart_open", "yte", "tqdm")
_SERVER.set_forkserver_preload(
    ["snakemake.cli", *_LOADED_BY_EVERY_RUN, "pbicgsafe_bench.plan.session", __name__]
)


def _words(arguments):
    return ["-s", str(ROOT / "Snakefile"), *arguments, "--cores", "2"]


def _snakemake(folder, environment, words, terminal):
    from snakemake.cli import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    os.login_tty(os.open(terminal, os.O_RDWR))
    sys.stdin = sys.__stdin__ = os.fdopen(0, closefd=False)  # multiprocessing has closed it
    sys.stdout.reconfigure(line_buffering=True)
    sys.argv = ["snakemake", *words]
    try:
        main()
    finally:
        atexit._run_exitfuncs()  # a forked process would end without them


def grid(name, *sides, **settings):
    return {"name": name, "generator": "convection-diffusion", "grid": list(sides), **settings}


def tasks_of(solves, slug, kind="runs"):
    return solves.tasks(SimpleNamespace(matrix=slug, batch=kind))


class Project:
    def __init__(self, folder, **config):
        self.folder = folder
        self.environment = {"PBICGSAFE_OFFLINE": "1", "PBICGSAFE_MATRIX_PATH": ""} | mpi_support.CROWDED
        self.config = dict(QUICK)
        self.configure(**config)

    def configure(self, **changes):
        self.config |= changes
        (self.folder / "config").mkdir(parents=True, exist_ok=True)
        (self.folder / "config/config.yaml").write_text(yaml.safe_dump(self.config))

    def start(self, *arguments, **options):
        """Snakemake in a new Python, as a user starts it."""
        command = [sys.executable, "-m", "snakemake", *_words(arguments)]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
        environment = os.environ | self.environment
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **streams | options)

    def run(self, *arguments, fails=False):
        """What Snakemake leaves on a terminal. It is forked from a process that has loaded it.

        If Python's path is changed, it must start afresh, and then it writes to a pipe.
        """
        if "PYTHONPATH" in self.environment:
            with self.start(*arguments) as process:
                output, status = process.communicate()[0], process.wait()
        else:
            with Terminal() as self.terminal:
                environment = variables(os.environ | self.environment)
                given = self.folder, environment, _words(arguments), self.terminal.path
                (forked := _SERVER.Process(target=_snakemake, args=given)).start()
                try:
                    forked.join()
                finally:
                    if forked.is_alive():  # a Ctrl-C to pytest does not reach its session
                        self.terminal.type("\x03")
            self.terminal.check_tidy()
            output, status = self.terminal.screen, forked.exitcode
        assert bool(status) == fails, output[-4000:]
        return output

    def planned(self, *arguments):
        """The files that a run would make again."""
        lines = re.findall(r"^\s+output: (.*)", self.run("--dry-run", *arguments), re.M)
        return {path.removesuffix(" (update)") for line in lines for path in line.split(", ")}

    @contextlib.contextmanager
    def planning(self):
        """The plan of the solves, with the matrices prepared. Inside the block, the folder is the working one."""
        with contextlib.chdir(self.folder), mock.patch.dict(os.environ, self.environment | {MIRROR: ""}):
            matrices = Matrices(configs.load(json.loads(json.dumps(self.config))), wait=lambda: None)
            preparing = (
                Task(settings, [], [files.prepared(slug)], "matrices.prepare:run")
                for slug, settings in matrices.wanted.items()
            )
            assert not supervisor.run(list(preparing))
            yield Solves(matrices)

    def solve(self, kind="runs"):
        """Run the tasks of every matrix without Snakemake. Returns the records, by matrix and method."""
        with self.planning() as solves:
            tasks = [task for slug in solves.matrices.available() for task in tasks_of(solves, slug, kind)]
            assert not supervisor.run(tasks)
        found = (self.record(task.outputs[0]) for task in tasks if "method" in task.settings)
        return {(record["matrix"]["name"], record["settings"]["method"]): record for record in found}

    def table(self, name):
        return pd.read_csv(self.folder / f"results/{name}.csv", keep_default_na=False, na_values=[""])

    def text(self, path):
        return (self.folder / path).read_text()

    def record(self, path):
        return json.loads(self.text(path))
