"""What happens once, as Snakemake reads the Snakefile."""

import atexit
import fcntl
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from snakemake.shell import shell

from pbicgsafe.errors import UserError
from pbicgsafe_bench import config as configs
from pbicgsafe_bench import figures, records, tables
from pbicgsafe_bench.matrices import download, locate
from pbicgsafe_bench.matrices.prepare import MIRROR, NO_NETWORK
from pbicgsafe_bench.plan import Plan, paths
from pbicgsafe_bench.plan.paths import as_json as as_json
from pbicgsafe_bench.plan.requests import loading
from pbicgsafe_bench.project import ROOT
from pbicgsafe_bench.report.summary import summary

ENVIRONMENT = str(ROOT / "environment.yml")
_PYTHON = "PBICGSAFE_WORKFLOW_PYTHON"
_held: list[Any] = []


def call(function: str) -> str:
    """A rule's shell command. Python's path is in a variable, so that moving it makes no job run again."""
    return (
        f'"${_PYTHON}" -m pbicgsafe_bench.jobs {function} {{params.settings:q}} '
        "--input {input:q} --output {output:q} --log {log:q}"
    )


def _recover(workflow: Any) -> None:
    """Go on after a run that was killed, with no --unlock and no --rerun-incomplete.

    The system frees our lock when its holder dies, so with it in hand Snakemake's locks are stale.
    """
    Path(".snakemake").mkdir(exist_ok=True)
    lock = Path(".snakemake/pbicgsafe.lock").open("w")  # noqa: SIM115 (held until this process ends)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:  # another run is alive, or the file system has no locks: Snakemake's own rules apply
        lock.close()
        return
    _held.append(lock)
    shutil.rmtree(".snakemake/locks", ignore_errors=True)
    if workflow.dag_settings:
        workflow.dag_settings.force_incomplete = True


def _drop_stale_inventory(plan: Plan) -> None:
    """Snakemake takes a checkpoint for done while its output exists, even if an input has been deleted."""
    inventory = Path(paths.INVENTORY)
    gone = {matrix.name for slug, matrix in plan.matrices.items() if not Path(paths.prepared(slug)).exists()}
    if gone and inventory.exists() and gone & set(records.read(inventory)["matrices"]):
        inventory.unlink()


def _try_the_network(plan: Plan) -> list[str]:
    """If a matrix is still to be downloaded, ask once whether the mirror answers. Returns those to try again."""
    wanted = {}
    for slug, matrix in plan.matrices.items():
        earlier, source = plan.earlier(slug), matrix.source
        if source["origin"] == "collection" and not (earlier and earlier["available"]):
            at_hand = plan.files(slug) or locate.earlier_downloads(source["group"], source["name"])
            if earlier or not at_hand:
                wanted[slug] = bool(locate.earlier_downloads(source["group"], source["name"]))
    cause = download.unreachable(plan.config["mirror"]) if wanted or download.offline() else None
    os.environ[NO_NETWORK] = cause or ""
    return [slug for slug, downloaded in wanted.items() if downloaded or not cause]


def _retry_on_execution(workflow: Any, plan: Plan, slugs: list[str]) -> None:
    """Forget that these were unavailable, but only in a real run: not in a dry one, nor for --report."""
    execute = workflow.execute

    def forget_and_execute(executor_plugin: Any, *arguments: Any, **keywords: Any) -> None:
        if not executor_plugin.common_settings.dryrun_exec:
            for slug in slugs:
                Path(paths.prepared(slug)).unlink(missing_ok=True)
            _drop_stale_inventory(plan)
        execute(executor_plugin, *arguments, **keywords)

    workflow.execute = forget_and_execute


def _summarise_at_exit(workflow: Any, plan: Plan) -> None:
    """After Snakemake's own last words, and also when it had nothing to do, but not after a failure."""
    execute, folder = workflow.execute, Path.cwd()

    def execute_and_summarise(*arguments: Any, **keywords: Any) -> None:
        execute(*arguments, **keywords)
        if not workflow.dryrun:
            targets = set(workflow.dag_settings.targets) or {"all"}
            finished = "reproduce" in targets or ("all" in targets and not plan.on_cluster)
            atexit.register(print, summary(list(map(Path, plan.prepared)), folder, finished, plan.timings))

    workflow.execute = execute_and_summarise


def start(workflow: Any, config: dict[str, Any], checkpoints: Any) -> Plan:
    """Check the config, and get ready to run it."""
    try:
        checked = configs.load(config)
    except UserError as error:
        sys.exit("The config has a mistake (see config/README.md):\n" + re.sub(r"(?m)^", "  ", str(error)))
    on_cluster = workflow.remote_exec or "cluster_timings" in workflow.global_resources
    cores = workflow.resource_settings.cores or 1
    # A job on a cluster is submitted only once the matrices are prepared.
    plan = Plan(checked, on_cluster, cores, lambda: workflow.remote_exec or checkpoints.list_matrices.get())
    os.environ.update({_PYTHON: sys.executable, MIRROR: checked["mirror"]})
    workflow.global_wildcard_constraints(
        matrix="|".join(map(re.escape, plan.matrices)),
        run=r"[a-z0-9-]+(?:@\d+)?",
        study="[a-z]+",
        number=r"\d+",
        table="|".join(tables.MAKERS),
        figure="|".join(name for name in figures.MAKERS if name != "history"),
    )
    if workflow.remote_exec and checked["cluster"]["modules"]:
        shell.prefix(loading(checked["cluster"]["modules"]))
    plan.requests.keep_flags(getattr(workflow.resource_settings.default_resources, "args", []))
    if workflow.is_main_process:
        try:
            _recover(workflow)
            _drop_stale_inventory(plan)
            _retry_on_execution(workflow, plan, _try_the_network(plan))
        except UserError as error:
            sys.exit(f"pbicgsafe: {error}")
        _summarise_at_exit(workflow, plan)
    return plan
