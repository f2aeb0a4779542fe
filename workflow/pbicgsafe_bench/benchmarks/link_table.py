"""The link benchmark's table: latencies paid in an iteration, beside the theory's."""

from typing import Any

from pbicgsafe_bench.analysis import intervals
from pbicgsafe_bench.benchmarks import common, link_theory
from pbicgsafe_bench.terms.methods import label

Run = dict[str, Any]
"""What `link_ranks.measure` returns. Each time in it is a pair: with the delay off, and on."""


def _latency(run: Run) -> float:
    """What the delay adds to one message."""
    off, on = run["one_way_seconds"]
    return on - off


def _paid(run: Run, pairs: list[list[float]]) -> list[float]:
    return [(on - off) / _latency(run) for off, on in pairs]


def _caption(runs: list[Run], reach: float) -> str:
    def each(values: list[float], digits: int) -> str:
        return ", ".join(f"{value:.{digits}f}" for value in values)

    def bare(name: str) -> str:
        return each([_paid(run, [run["bare_seconds"][name]])[0] for run in runs], 2)

    return (
        "Measured, and (in theory). The measure is the time that the delay adds to an iteration, over the time "
        f"L that it adds to one message. It is the mean of the repeats, and no {intervals.CONFIDENCE:.0%} "
        f"confidence interval reaches further than {reach:.2f} from it. "
        f"On {each([run['ranks'] for run in runs], 0)} ranks, L is "
        f"{each([_latency(run) * 1e3 for run in runs], 1)} ms; alone, a halo exchange pays {bare('halo')}, "
        f"an Allreduce {bare('allreduce')}, and an Iallreduce {bare('iallreduce')}. "
        "Work is emulated: each product sleeps that long before its halo exchange."
    )


def table(settings: dict[str, Any], runs: dict[int, Run]) -> common.Table:
    """`runs` are by their ranks."""
    body, reach = [], 0.0
    for case, work_ms in enumerate(settings["work_ms"]):
        for method in settings["methods"]:
            body.append(row := [f"{work_ms} ms, emulated" if work_ms else "none", label(method)])
            for ranks, run in runs.items():
                if isinstance(seconds := run["seconds_per_iteration"], str):
                    row.append(seconds)
                    continue
                paid = intervals.mean(_paid(run, seconds[case][method]))
                theory = link_theory.latencies_paid(method, ranks, work_ms / 1e3 / _latency(run))
                row.append(f"{paid.value:.2f} ({round(theory, 1):g})")
                reach = max(reach, paid.high - paid.value)
    caption = _caption([run for run in runs.values() if isinstance(run["ranks"], int)], reach)
    header = ["Work in a product", "Method", *(f"{ranks} ranks" for ranks in runs)]
    return "Latencies paid per iteration", caption, header, body
