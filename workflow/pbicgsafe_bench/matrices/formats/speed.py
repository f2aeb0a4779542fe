"""The readers' benchmark, under the name that it was first released with."""

import runpy

runpy.run_module("pbicgsafe_bench.benchmarks.reader", run_name=__name__)
