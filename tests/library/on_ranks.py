"""Many checks in one launch of mpiexec, each of which is still a test of its own.

A program lists its checks as functions named `check_*`, and ends by calling `main(globals())`.
Every rank runs every check, and may return something for the test to compare.
"""

import functools
import json
import re
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import pytest

from mpi_support import run_python

PROGRAMS = Path(__file__).parent / "programs"
PATIENCE = 30
"""Seconds that a rank with a failed check waits for the others, which may be waiting for it."""


def checks_of(program):
    names = re.findall(r"^def check_(\w+)\(", (PROGRAMS / program).read_text(encoding="utf-8"), re.MULTILINE)
    assert names, f"{program} has no checks, so its test would only be skipped"
    return names


@functools.cache
def _launch(program, ranks, env):
    with tempfile.TemporaryDirectory() as folder:
        try:
            finished = run_python(ranks, PROGRAMS / program, folder, env=dict(env), many_messages=True)
        except pytest.fail.Exception as hang:  # kept as a result, so that only one test waits for it
            finished = subprocess.CompletedProcess(program, 1, "", str(hang))
        reports = [json.loads(path.read_text()) for path in sorted(Path(folder).iterdir())]
    return finished, reports


def outcome(program, ranks, check, env=()):
    """What the check returned, which must be the same on every rank. `env` is pairs of names and values."""
    finished, reports = _launch(program, ranks, env)
    errors = [report[check]["error"] for report in reports if "error" in report.get(check, {})]
    assert not errors, errors[0]
    assert sum(check in report for report in reports) == ranks, f"not reached\n{finished.stderr}"
    assert finished.returncode == 0, finished.stderr
    assert all(report[check] == reports[0][check] for report in reports)
    return reports[0][check]["value"]


def main(namespace):
    from mpi4py import MPI

    warnings.simplefilter("error", RuntimeWarning)
    comm, report = MPI.COMM_WORLD.Dup(), {}
    for name in checks_of(namespace["__file__"]):
        try:
            report[name] = {"value": namespace[f"check_{name}"]()}
        except BaseException:
            report[name] = {"error": f"on rank {comm.rank}: {traceback.format_exc()}"}
        Path(sys.argv[1], str(comm.rank)).write_text(json.dumps(report))
        barrier, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
        while not barrier.Test():
            time.sleep(0.001)
            if "error" in report[name] and time.monotonic() > deadline:
                comm.Abort(1)
