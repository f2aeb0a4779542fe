"""`make bench-link`: the methods on 2, 4 and 8 ranks, over real links that are delayed.

This module runs three times over: as the user's command, as the first process of the namespaces, and as
each of the ranks.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.launcher import launched_ranks, world
from pbicgsafe_bench.benchmarks import common, link_network, link_table, link_theory
from pbicgsafe_bench.jobs import records

SETTINGS: dict[str, Any] = {
    "methods": list(link_theory.ITERATIONS),
    "ranks": [2, 4, 8],
    "rows": 1024,  # for each rank, in one dimension: a product takes no time, and its halo is one number
    "delay_ms": 8,  # on each link, so a message takes twice that
    "work_ms": [0, 40],  # the second, with the halo exchange, outlasts three rounds
    "nap_us": 200,
    "repeats": 3,
    "block": 6,
}
MOST_SECONDS = 600
_MODULE = [sys.executable, "-m", "pbicgsafe_bench.benchmarks.link"]
_MEASURED = Path("/run/measured.json")


def _as_rank() -> int:
    comm = world(launched_ranks())
    from pbicgsafe_bench.benchmarks.link_ranks import measure

    measured = measure(SETTINGS)
    if comm.rank == 0:
        records.write(_MEASURED, "benchmark_link_run", {}, **measured)
    return 0


def _in_namespaces() -> int:
    daemons, runs = link_network.build(max(SETTINGS["ranks"])), []
    try:
        for count in SETTINGS["ranks"]:
            print(f"  {count} ranks", flush=True)
            if status := subprocess.call(link_network.on_hosts(count, [*_MODULE, "--stage", "rank"])):
                return status
            runs.append(records.read(_MEASURED))
    finally:
        for daemon in daemons:
            daemon.kill()
    settings = SETTINGS | {"environment": link_network.ENVIRONMENT}
    common.publish("link", settings, [link_table.table(SETTINGS, runs)], runs=runs)
    return 0


def _as_command() -> int:
    link_network.check_machine()
    print("Timing the methods over delayed links (about four minutes) ...", flush=True)
    return link_network.run_isolated([*_MODULE, "--stage", "namespaces"], MOST_SECONDS)


def main() -> int:
    stages = {"command": _as_command, "namespaces": _in_namespaces, "rank": _as_rank}
    parser = argparse.ArgumentParser(description="Time the methods over real delayed links. Needs root.")
    parser.add_argument("--stage", choices=stages, default="command", help=argparse.SUPPRESS)
    try:
        return stages[parser.parse_args().stage]()
    except UserError as error:
        print(f"pbicgsafe: {error}", file=sys.stderr, flush=True)
    except KeyboardInterrupt:
        return 130
    if mpi := sys.modules.get("mpi4py.MPI"):
        mpi.COMM_WORLD.Abort(1)  # the other ranks may be waiting for this one
    return 1


if __name__ == "__main__":
    sys.exit(main())
