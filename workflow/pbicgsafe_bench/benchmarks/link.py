"""`make bench-link`: the methods on 2, 4 and 8 ranks, over real links that are delayed.

This module runs twice: as the user's command, and as the first process of the namespaces.
"""

import argparse
import sys
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe_bench.benchmarks import common, link_network, link_table, link_theory

SETTINGS: dict[str, Any] = {
    "methods": list(link_theory.ITERATIONS),
    "ranks": [2, 4, 8],
    "rows": 1024,  # for each rank, in one dimension: a product takes no time, and its halo is one number
    "delay_ms": 8,  # on each link, so a message takes twice that
    "work_ms": [0, 40],  # the second, with the halo exchange, outlasts three rounds
    "nap_us": 200,
    "repeats": 5,
    "block": 6,
}
MOST_SECONDS = 1000
_MODULE = [sys.executable, "-m", "pbicgsafe_bench.benchmarks.link"]


def _in_namespaces() -> int:
    benchmark = common.Benchmark("link", SETTINGS | {"environment": link_network.ENVIRONMENT})
    daemons, runs, case = link_network.build(max(SETTINGS["ranks"])), {}, SETTINGS | {"name": "all methods"}
    try:
        for count in SETTINGS["ranks"]:
            launcher = link_network.launcher(count)
            (runs[count],) = benchmark.measure("link_ranks.measure", [case], count, launcher)
    finally:
        for daemon in daemons:
            daemon.kill()
    return benchmark.publish([link_table.table(SETTINGS, runs)])


def _as_command() -> int:
    link_network.check_machine()
    print("Timing the methods over delayed links (about seven minutes) ...", flush=True)
    return link_network.run_isolated([*_MODULE, "--stage", "namespaces"], MOST_SECONDS)


def main() -> int:
    stages = {"command": _as_command, "namespaces": _in_namespaces}
    parser = argparse.ArgumentParser(description="Time the methods over real delayed links. Needs root.")
    parser.add_argument("--stage", choices=stages, default="command", help=argparse.SUPPRESS)
    try:
        return stages[parser.parse_args().stage]()
    except UserError as error:
        print(f"pbicgsafe: {error}", file=sys.stderr, flush=True)
    except KeyboardInterrupt:
        return 130
    return 1


if __name__ == "__main__":
    sys.exit(main())
