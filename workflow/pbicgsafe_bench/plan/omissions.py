"""What the config asks for that cannot take part in a study, each with the reason. The tables name them."""

from pbicgsafe_bench.plan.timings import Timings
from pbicgsafe_bench.terms.methods import Peer, label, why_not_on_ranks, why_not_watched

Omitted = list[tuple[str, str]]


def unwatched(solvers: dict[str, Peer]) -> Omitted:
    return [(label(method), why) for method, solver in solvers.items() if (why := why_not_watched(solver))]


def _matrices(timings: Timings) -> Omitted:
    """A study times only one matrix, so it misses the others only if they could not have been that one."""
    matrices, found = timings.matrices, []
    for slug in matrices.available():
        if matrices.is_complex(slug):
            found.append((matrices.by_slug[slug].name, "the ranks have a PETSc for real numbers only"))
        elif not timings.slug():
            found.append((matrices.by_slug[slug].name, "it cannot be solved as it is posed"))
    return found


def of_scaling(timings: Timings, study: str) -> Omitted:
    """If any method runs on ranks, the jobs on several ranks say themselves which do not."""
    if not timings.config["enabled"]:
        return []
    reasons = [(label(method), why_not_on_ranks(solver)) for method, solver in timings.solvers.items()]
    has_no_jobs = all(why for _, why in reasons) and max(timings.scaling_counts()) > 1
    serial = [(f"{name} on several ranks", why) for name, why in reasons if has_no_jobs]
    return serial + (_matrices(timings) if study == "strong" else [])


def of_latency(timings: Timings) -> Omitted:
    cores = timings.machine_cores
    too_many = [count for count in timings.sweep["ranks"] if count > cores and not timings.on_cluster]
    sweeps = [(f"The sweep on {count} ranks", "this machine has too few cores") for count in too_many]
    return unwatched(timings.solvers) + _matrices(timings) + sweeps
