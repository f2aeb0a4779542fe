"""What a run shows, and keeping two runs out of one folder."""

import os
import signal
import subprocess
import sys
import time
from logging import ERROR, INFO, makeLogRecord
from types import SimpleNamespace
from unittest import mock

import pytest
import scipy.io
from snakemake_interface_logger_plugins.common import LogEvent

import snakemake_logger_plugin_pbicgsafe as terminal
from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.project import ROOT
from workflow_support import Project, grid

RUN = """
import fcntl, socket, sys, time
from pathlib import Path
from pbicgsafe_bench.plan import lock

lock.BEAT_SECONDS, host = 0.1, sys.argv[1]
socket.gethostname = lambda: host
if host != "first":
    fcntl.flock = lambda *unused: None  # as on a file system whose locks stay within a node
lock.hold(Path("logs"))
print("held", flush=True)
sys.stdin.read()
"""


def run_on(host, folder):
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE) | {"stderr": subprocess.STDOUT}
    return subprocess.Popen([sys.executable, "-c", RUN, host], cwd=folder, text=True, **pipes)


@pytest.mark.parametrize("host", ["first", "second"])
def test_a_live_run_keeps_others_out_and_a_killed_one_does_not(tmp_path, host):
    with run_on("first", tmp_path) as first:
        assert first.stdout.readline() == "held\n"
        assert "another run is going on" in run_on(host, tmp_path).communicate()[0]
        first.kill()
    assert run_on(host, tmp_path).communicate()[0] == "held\n"


def test_snakemake_plans_only_when_a_job_ends_and_so_leaves_the_cores_alone(tmp_path):
    project = Project(tmp_path, matrices=[grid("generated-a", 5), grid("generated-b", 6)])
    output = project.run("results/iterations.csv", "--verbose")
    assert 0 < output.count("Ready jobs: ") <= output.count("Finished jobid") + 1


def test_a_job_that_succeeds_at_its_second_attempt_is_no_failure(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if 'matrices/prepared/generated-a/matrix.json' in sys.orig_argv and not os.path.exists('tried'):\n"
        "    open('tried', 'w').close()\n"
        "    os._exit(1)\n"
    )
    project = Project(tmp_path, matrices=[grid("generated-a", 5)])
    project.environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    output = project.run("fetch", "--retries", "1")
    assert (tmp_path / "tried").exists()
    assert "killed" not in output and "Error" not in output and output.splitlines()[-1].startswith("Had 0 of")


def test_the_earlier_output_of_a_job_that_failed_does_not_pass_for_current(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\nif 'pbicgsafe_bench.jobs.worker' in sys.orig_argv:\n    os.abort()\n"
    )
    scipy.io.mmwrite(tmp_path / "flow.mtx", convection_diffusion([5], 0.1))
    project = Project(tmp_path, matrices=["flow.mtx"])
    project.run("fetch")
    scipy.io.mmwrite(tmp_path / "flow.mtx", convection_diffusion([7], 0.1))
    with mock.patch.dict(project.environment, PYTHONPATH=f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"):
        assert project.run("fetch", fails=True).endswith("prepare_matrix flow: Aborted\n")
    project.run("fetch")
    assert project.record("matrices/prepared/flow/matrix.json")["n"] == 7


def test_sigterm_is_named_as_the_cause_and_blames_no_solver(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import time\ndef solve(A, b):\n    open('inside', 'w')\n    time.sleep(600)"
    )
    project = Project(
        tmp_path, matrices=[grid("generated-a", 5)], methods=["bicgstab", {"python": "mine.py:solve"}]
    )
    with project.start("results/iterations.csv", start_new_session=True) as process:
        while not (tmp_path / "inside").exists():
            assert process.poll() is None
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGTERM)
        output = process.communicate()[0]
    assert output.splitlines()[-1] == "pbicgsafe: the run was stopped by SIGTERM. Run it again to go on."
    assert process.returncode == 1 and "memory" not in output
    assert [path.name for path in tmp_path.glob("results/records/*/runs/*")] == ["bicgstab.json"]


@pytest.mark.parametrize("size", ["16k", "500k"], ids=["no room for a log", "no room for the matrix"])
def test_a_full_disk_is_named_as_the_cause(tmp_path, size):
    Project(tmp_path / "outside", matrices=[grid("generated-a", 200, 200)])
    script = (
        f'mount -t tmpfs -o size={size} none . && cd "$PWD" || exit 99; cp -r ../outside/config .; exec "$@"'
    )
    (tmp_path / "small").mkdir()
    snakemake = [sys.executable, "-m", "snakemake", "-s", ROOT / "Snakefile", "--cores", "1", "fetch"]
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", *snakemake]
    done = subprocess.run(command, cwd=tmp_path / "small", capture_output=True, text=True)
    if done.returncode == 99 or done.stderr.startswith("unshare"):
        pytest.skip("this user may not mount a small file system")
    assert done.returncode == 1 and done.stderr.splitlines()[-1].endswith("No space left on device")
    assert "Traceback" not in done.stderr and "backup" not in done.stderr


def test_a_long_job_says_how_far_it_is_and_each_failure_has_a_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(terminal, "LINE_SECONDS", 0.02)
    flags = dict.fromkeys(("dryrun", "verbose", "printshellcmds", "debug_dag", "quiet"), False)
    handler = terminal.LogHandler(SimpleNamespace(**flags), terminal.LogHandlerSettings())

    def send(event, level=INFO, **fields):
        handler.emit(makeLogRecord({"event": event, "levelno": level, "msg": "Snakemake's words"} | fields))

    send(LogEvent.WORKFLOW_STARTED)
    for number, words in enumerate(["progress: 1 MB\nprogress: 2 MB\nerror: disk full\n", "Killed\n"]):
        (log := tmp_path / str(number)).write_text(words)
        send(
            LogEvent.JOB_INFO,
            jobid=number,
            rule_name="get",
            wildcards={"matrix": f"m{number}"},
            log=[str(log)],
        )
    send(LogEvent.RUN_INFO, stats={"total": 3})
    while "0 of 3 jobs done" not in (shown := capsys.readouterr().err):
        time.sleep(0.01)
    assert "get m0: 2 MB; get m1" in shown
    for number in (0, 1):
        send(LogEvent.JOB_ERROR, ERROR, jobid=number, rule_msg=None, log=["its log"])
    send(LogEvent.ERROR, ERROR)
    handler.close()
    first, second = capsys.readouterr().err.splitlines()[-2:]
    assert first == "pbicgsafe: get m0: disk full"
    assert second.startswith("pbicgsafe: get m1: it was killed")
