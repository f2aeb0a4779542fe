"""`make bench`: our methods beside PETSc's and SciPy's, as ratios within one run."""

import argparse
import sys

from pbicgsafe_bench.benchmarks import common, speed_tables
from pbicgsafe_bench.benchmarks.speed_cases import LARGE, MATRICES, PARTS, large, matrices, without_mpi
from pbicgsafe_bench.stack.cores import usable_cores


def main() -> int:
    everything = [*MATRICES, *PARTS, "first", "threads", "reader"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*everything, *LARGE], default=everything)
    parser.add_argument("--ranks", nargs="+", type=common.count, default=[1, 2])
    parser.add_argument("--against", help="a revision in git to compare the first solve with")
    options = parser.parse_args()
    counts = [ranks for ranks in dict.fromkeys(options.ranks) if ranks <= usable_cores()]
    batches = [
        *matrices(options.only, counts),
        *(batch for name, part in PARTS.items() if name in options.only for batch in part(counts)),
        *large(counts, [] if "large" in options.only else options.only),
        *without_mpi(options.only, options.against),
    ]
    benchmark = common.Benchmark("speed", vars(options))
    measured = [(batch, benchmark.measure(batch.function, batch.cases, batch.ranks)) for batch in batches]
    return benchmark.publish(speed_tables.laid_out(measured))


if __name__ == "__main__":
    sys.exit(main())
