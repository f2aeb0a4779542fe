"""A scratch folder in which a user runs the workflow on the test cluster."""

import csv
import json
import sys

import yaml

from pbicgsafe_bench.project import ROOT
from slurm.cluster import MODULES_INIT, PARTITION
from terminal_support import Terminal

ACCOUNT = "physics"
METHODS = ["p-bicgsafe", "ssbicgsafe2"]
SMALL = {"name": "generated-small", "generator": "convection-diffusion", "grid": [8, 8, 8]}
TIMING = {"ranks": [1], "repeats": 2, "weak_grid": [6, 6, 6], "weak_iterations": 5, "samples": 6}
PROFILE = ["--profile", ROOT / "workflow/profiles/slurm"]
# Whatever its options say, the executor pauses 10 s longer each time that it finds no job finished.
IMPATIENT_SNAKEMAKE = """\
import asyncio
from snakemake.cli import main
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor
RemoteExecutor.sleep = lambda self: asyncio.sleep(1)
main()
"""


def scaling_record(name):
    return f"results/records/scaling/{name}.json"


class Workspace:
    def __init__(self, cluster, folder, async_progress=False, methods=METHODS, **site):
        self.cluster, self.folder = cluster, folder
        config = {
            "matrices": [SMALL],
            "methods": methods,
            "survey": {
                "matrices": [SMALL],
                "methods": ["p-bicgsafe-auto", "bcgs"],
                "preconditioners": ["ilu"],
            },
            "timing": TIMING | {"async_progress": async_progress},
            "cluster": {"partition": PARTITION, "account": ACCOUNT, "nodes": [1, 2]} | site,
        }
        self.write("config/config.yaml", yaml.safe_dump(config))

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def start(self, *arguments, **variables):
        """Start Snakemake on a terminal, as from a login shell, which has the `module` command."""
        login = f'. {MODULES_INIT}; module use "$0/modules"; cd "$0"; exec "$@"'
        snakemake = [sys.executable, "-c", IMPATIENT_SNAKEMAKE, "--snakefile", ROOT / "Snakefile"]
        (self.folder / "modules").mkdir(exist_ok=True)
        command = ["bash", "-c", login, self.folder, *snakemake, *arguments]
        self.terminal = Terminal()
        self.process = self.cluster.spawn_on(self.terminal, command, **variables)
        return self

    def finish(self, expected=0):
        assert self.process.wait(600) == expected, self.logs()  # six runs share two nodes
        self.terminal.close()
        self.terminal.check_tidy()
        return self

    def logs(self):
        paths = self.folder.glob(".snakemake/slurm_logs/**/*.log")
        return "\n".join([self.terminal.screen, *(path.read_text() for path in paths)])

    def jobs(self):
        return [job for job in self.cluster.jobs() if job["StdOut"].startswith(f"{self.folder}/")]

    def record(self, name):
        return json.loads((self.folder / scaling_record(name)).read_text())

    def job_of(self, name):
        (job,) = (job for job in self.jobs() if job["JobId"] == self.record(name)["slurm_job"])
        return job

    def stamps(self):
        """When each of the cluster's records was written."""
        return {path.stem: path.stat().st_mtime_ns for path in self.folder.glob(scaling_record("*-nodes-*"))}

    def table(self, name):
        with (self.folder / f"results/{name}.csv").open() as file:
            return list(csv.DictReader(file))
