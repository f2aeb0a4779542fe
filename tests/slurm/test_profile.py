"""The SLURM profile, on SLURM's real daemons.

A run spends much of its time waiting for SLURM, so the runs that need no steering start together.
"""

import inspect
from types import SimpleNamespace

import pytest

import mpi_support
from pbicgsafe_bench.jobs.provenance import processor
from pbicgsafe_bench.plain import p_bicgsafe
from pbicgsafe_bench.plan.requests import Size
from slurm.cluster import FEATURE, NODES, PARTITION, ClusterError, running, wait_for
from slurm.workspace import ACCOUNT, METHODS, PROFILE, TIMING, Workspace, scaling_record

pytestmark = pytest.mark.slurm

STUDY = {f"{study}-nodes-{nodes}": nodes for study in ("strong", "weak") for nodes in (1, 2)}
MODULE = """\
#%Module
prepend-path PATH {folder}/bin
set log [open {folder}/loaded a]
puts $log $::env(SLURM_JOB_ID)
close $log
"""
# Only the module puts it on PATH. While `hold` exists, it keeps a job of two nodes from finishing.
LAUNCHER = """\
#!/bin/sh
echo "$SLURM_JOB_ID $1 $2 $3 $4" >> launched
if [ "$1" = 2 ] && [ -e hold ]; then echo "$SLURM_JOB_ID" > held; sleep 600; fi
options="--nodes=$1 --ntasks=$2 --ntasks-per-node=$3 --cpus-per-task=$4"
shift 4
exec srun $options --cpu-bind=none "$@"
"""


def add_module(space):
    space.write("modules/site/1.0", MODULE.format(folder=space.folder))
    return space


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    try:
        with running(tmp_path_factory.mktemp("slurm")) as started:
            yield started
    except ClusterError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None


@pytest.fixture(scope="module")
def runs(cluster, tmp_path_factory):
    study = add_module(Workspace(cluster, tmp_path_factory.mktemp("study"), modules=["site/1.0"]))
    site = ["--default-resources", f"constraint={FEATURE}", "slurm_extra='--nice=7'"]
    study.start(*PROFILE, *site, MPICH_ASYNC_PROGRESS="1", MPIR_CVAR_ASYNC_PROGRESS="1")
    spare = Workspace(cluster, tmp_path_factory.mktemp("spare"), async_progress=True)
    spare.start(scaling_record("weak-nodes-1"), scaling_record("weak-nodes-2"), *PROFILE)
    one_core = "srun --ntasks={ranks} --cpus-per-task=1 --cpu-bind=map_cpu:0"
    cramped = Workspace(cluster, tmp_path_factory.mktemp("cramped"), async_progress=True, launcher=one_core)
    cramped.start(scaling_record("weak-nodes-2"), *PROFILE)
    folder, mine = tmp_path_factory.mktemp("spread"), [{"python": "mine.py:solve", "label": "Mine"}]
    spread = Workspace(cluster, folder, methods=mine, launcher="mpiexec -n {ranks}")
    spread.write("mine.py", inspect.getsource(p_bicgsafe))
    spread.start(scaling_record("weak-nodes-2"), *PROFILE)
    one_node = "srun --nodes=1 --ntasks={ranks} --cpus-per-task=1"
    heaped = Workspace(cluster, tmp_path_factory.mktemp("heaped"), launcher=one_node)
    heaped.start(scaling_record("weak-nodes-2"), *PROFILE)
    survey = Workspace(cluster, tmp_path_factory.mktemp("survey")).start("survey", *PROFILE)
    return SimpleNamespace(
        study=study, spare=spare, cramped=cramped, spread=spread, heaped=heaped, survey=survey
    )


def test_the_surveys_solves_are_jobs_and_name_their_processor(runs):
    (job,) = runs.survey.finish().jobs()
    assert (job["Account"], job["Partition"], job["JobState"]) == (ACCOUNT, PARTITION, "COMPLETED")
    assert [(row["status"], row["processor"]) for row in runs.survey.table("survey")] == [
        ("solved", processor())
    ] * 2


@pytest.fixture(scope="module")
def study(runs):
    return runs.study.finish()


@pytest.fixture(scope="module")
def resumed(cluster, runs, tmp_path_factory):
    """Two ranks on each node, by a site's own launcher. One job is cancelled, and a second run follows."""
    launcher = "site-launch {nodes} {ranks} {ranks_per_node} {cores_per_rank}"
    folder = tmp_path_factory.mktemp("resumed")
    space = add_module(Workspace(cluster, folder, ranks_per_node=2, launcher=launcher, modules=["site/1.0"]))
    space.write("bin/site-launch", LAUNCHER).chmod(0o755)
    hold, held = space.write("hold", ""), space.write("held", "")
    space.start("results/scaling.csv", *PROFILE)
    wait_for(lambda: held.read_text() or space.process.poll() is not None, "the job of two nodes")
    assert held.read_text(), space.logs()
    cluster.ask("scancel", held.read_text().strip())
    space.finish(expected=1)
    space.after_cancelling = SimpleNamespace(stamps=space.stamps(), jobs=space.jobs())
    hold.unlink()
    return space.start("results/scaling.csv", *PROFILE).finish()


def test_a_cancelled_job_loses_no_finished_result(resumed):
    before = resumed.after_cancelling
    assert {job["NumNodes"]: job["JobState"] for job in before.jobs} == {"1": "COMPLETED", "2": "CANCELLED"}
    assert list(before.stamps) == ["strong-nodes-1"]
    assert resumed.stamps()["strong-nodes-1"] == before.stamps["strong-nodes-1"]


def test_the_next_run_submits_only_what_is_missing(resumed):
    earlier = {job["JobId"] for job in resumed.after_cancelling.jobs}
    later = [job["JobId"] for job in resumed.jobs() if job["JobId"] not in earlier]
    assert later == [resumed.record("strong-nodes-2")["slurm_job"]]
    assert {(row["nodes"], row["ranks"]) for row in resumed.table("scaling")} == {("1", "2"), ("2", "4")}


def test_a_sites_launcher_is_found_through_its_module(resumed):
    launched = (resumed.folder / "launched").read_text().splitlines()
    for nodes in (1, 2):
        assert f"{resumed.record(f'strong-nodes-{nodes}')['slurm_job']} {nodes} {2 * nodes} 2 1" in launched


def test_ranks_that_the_launcher_left_unbound_get_a_core_each(resumed):
    first, second = resumed.record("strong-nodes-1")["cores"]
    assert len(first) == len(second) == 1
    assert first != second


@pytest.mark.parametrize(("name", "nodes"), STUDY.items())
def test_one_job_times_every_method_on_the_hosts_that_it_names(study, name, nodes):
    record, job = study.record(name), study.job_of(name)
    assert record["hosts"] == study.cluster.ask("scontrol", "show", "hostnames", job["NodeList"]).split()
    assert (record["ranks"], len(record["hosts"]), record["machines"]) == (nodes, nodes, 1)
    assert [len(cores) for cores in record["cores"]] == [1] * nodes
    assert list(record["methods"]) == METHODS
    for timed in record["methods"].values():
        assert len(timed["seconds"]) == len(timed["wait_seconds"]) == TIMING["repeats"]


@pytest.mark.parametrize(("name", "nodes"), STUDY.items())
def test_timing_jobs_have_whole_nodes_and_the_sites_settings(study, name, nodes):
    job, matrix = study.job_of(name), study.record(name)["matrix"]
    assert (job["Partition"], job["Account"], job["JobState"]) == (PARTITION, ACCOUNT, "COMPLETED")
    assert (job["NumNodes"], job["NumTasks"]) == (str(nodes), str(nodes))
    assert (job["OverSubscribe"], job["NumCPUs"]) == ("NO", str(2 * nodes))
    size = Size(matrix["n"], matrix["nnz"], 1, nodes, nodes)
    assert (job["MinMemoryNode"], job["TimeLimit"]) == (f"{size.megabytes}M", f"00:{size.minutes}:00")


def test_default_resources_reach_sbatch(study):
    assert {(job["Features"], job["Nice"]) for job in study.jobs()} == {(FEATURE, "7")}


def test_only_the_timings_are_submitted(study):
    submitted = sorted(job["JobId"] for job in study.jobs())
    assert submitted == sorted(study.record(name)["slurm_job"] for name in STUDY)
    for made in (
        "matrices/prepared/generated-small/matrix.json",
        "figures/scaling.png",
        "figures/weak_scaling.png",
    ):
        assert (study.folder / made).stat().st_size > 0


def test_every_job_loads_the_modules(study):
    assert set((study.folder / "loaded").read_text().split()) == {job["JobId"] for job in study.jobs()}


@pytest.mark.parametrize("table", ["scaling", "weak_scaling"])
def test_the_tables(study, table):
    weak = table == "weak_scaling"
    rows = {(row["method"], int(row["nodes"])): row for row in study.table(table) if row["site"] == "cluster"}
    assert set(rows) == {(method, nodes) for method in METHODS for nodes in (1, 2)}
    for (method, nodes), row in rows.items():
        hosts, seconds = row["hosts"].split(), float(row["seconds"])
        assert int(row["ranks"]) == len(hosts) == nodes
        assert set(hosts) <= set(NODES)
        assert 0 < float(row["wait_seconds"]) < seconds
        assert float(row["seconds_per_iteration"]) == pytest.approx(seconds / int(row["iterations"]), 1e-4)
        gain = float(rows[method, 1]["seconds_per_iteration"]) / float(row["seconds_per_iteration"])
        assert float(row["speedup"]) == pytest.approx(gain * nodes if weak else gain, 1e-4)
        assert float(row["efficiency"]) == pytest.approx(gain if weak else gain / nodes, 1e-4)
        if weak:
            assert (int(row["n"]), int(row["iterations"])) == (6**3 * nodes, TIMING["weak_iterations"])
        else:
            assert row["status"] == "converged"
            assert float(row["true_residual"]) <= 1e-8


def test_asynchronous_progress_is_not_inherited(study):
    assert [study.record(name)["async_progress"] for name in STUDY] == [False] * len(STUDY)


@pytest.mark.parametrize("nodes", [1, 2])
def test_asynchronous_progress_comes_with_a_spare_core(runs, nodes):
    space, name = runs.spare.finish(), f"weak-nodes-{nodes}"
    job, record = space.job_of(name), space.record(name)
    assert (job["CPUs/Task"], job["ReqB:S:C:T"]) == ("2", "0:0:*:1")
    has_thread = not mpi_support.is_open_mpi()
    assert record["async_progress"] is has_thread
    assert [len(cores) for cores in record["cores"]] == [1 + has_thread] * nodes


def test_asynchronous_progress_stays_off_if_the_launcher_gives_one_core(runs):
    record = runs.cramped.finish().record("weak-nodes-2")
    assert [len(cores) for cores in record["cores"]] == [1, 1]
    assert record["async_progress"] is False


def test_mpiexec_spreads_the_ranks_over_the_nodes(runs):
    record = runs.spread.finish().record("weak-nodes-2")
    assert (record["ranks"], record["hosts"]) == (2, list(NODES))


def test_a_users_plain_method_is_timed_across_the_nodes_beside_its_baseline(runs):
    record = runs.spread.finish().record("weak-nodes-2")
    assert (list(record["methods"]), record["left_out"]) == (["Mine", "plain-ssbicgsafe2"], {})
    mine, baseline = record["methods"].values()
    assert mine["iterations"] == TIMING["weak_iterations"] and mine["bursts"]["seconds"]
    assert mine["true_residual"] == pytest.approx(baseline["true_residual"], rel=1e-6)


def test_nothing_is_timed_if_the_launcher_leaves_a_node_empty(runs):
    space = runs.heaped.finish(expected=1)
    assert "1 of the 2 ranks on each of 2 nodes, but put 2 on node" in space.logs()
    assert not space.stamps()


def test_a_run_without_the_profile_keeps_the_clusters_timings(study):
    stamps, jobs, rows = study.stamps(), len(study.jobs()), study.table("scaling")
    study.start("results/scaling.csv", "--cores", 1).finish()
    assert (study.stamps(), len(study.jobs())) == (stamps, jobs)
    assert [row for row in study.table("scaling") if row["site"] == "cluster"] == rows
    assert [row["method"] for row in study.table("scaling") if row["site"] == "one machine"] == METHODS


def test_a_clusters_timings_are_marked_when_the_config_changes_and_outlast_their_repeat(study):
    before = [row["seconds"] for row in study.table("scaling") if row["nodes"] == "2"]
    changed = ["results/scaling.csv", "--config", "rtol=1e-4", "cluster={nodes: [2]}"]
    study.start(*changed, "--cores", 1).finish()
    marks = {row["out_of_date"] for row in study.table("scaling") if row["site"] == "cluster"}
    assert marks == {"the config has changed (protocol)"}
    study.start(*changed, *PROFILE).finish()
    rows = [row for row in study.table("scaling") if row["nodes"] == "2"]
    assert [row["seconds"] for row in rows if row["out_of_date"]] == before
    assert [row["method"] for row in rows if not row["out_of_date"]] == METHODS
