"""The sweep over an emulated latency, beside the model's prediction of it."""

from itertools import pairwise

from pbicgsafe_bench import cost_model
from pbicgsafe_bench.job import Job
from pbicgsafe_bench.records import Record
from pbicgsafe_bench.tables.table import Row, Table, about, column, method_label, text


def _sweep(record: Record, method: str) -> list[Row]:
    costs, rounds, rows = cost_model.measured(record, method), cost_model.rounds_of(record), []
    timed = record["methods"][method]
    for at, (multiple, delay) in enumerate(zip(record["multiples"], record["latencies"], strict=True)):
        (lower, middle, upper), modelled = timed["quartiles"][at], costs.iteration(delay, rounds)
        row: Row = about(record) | {
            "ranks": record["ranks"],
            "method": method,
            "rounds": rounds,
            "latency_in_products": multiple,
            "latency": delay,
            "emulated": middle,
            "lower_quartile": lower,
            "upper_quartile": upper,
            "modelled": modelled,
            "model_error": modelled / middle - 1,
        }
        if timed.get("unpolled_quartiles"):
            row["emulated_unpolled"] = timed["unpolled_quartiles"][at][1]
            row["modelled_unpolled"] = costs.iteration(delay, rounds, polled=False)
            row["model_error_unpolled"] = row["modelled_unpolled"] / row["emulated_unpolled"] - 1
        rows.append(row)
    return rows


def latency(job: Job) -> Table:
    return Table(
        "Time per iteration under emulated latency",
        "Emulated: the median iteration when each reduction is rounds of messages that take L in all, and a round "
        "follows only on a poll or in the wait. Modelled: predicted from costs that were measured in other runs, "
        "with no delay. Unpolled: the same with the polling switched off.",
        "matrix ranks method latency_in_products latency emulated lower_quartile upper_quartile modelled "
        "model_error matrix_sha256 rounds emulated_unpolled modelled_unpolled model_error_unpolled",
        [
            row
            for record in job.records("latency")
            for method in record["methods"]
            for row in _sweep(record, method)
        ],
        {
            "Ranks": column("ranks"),
            "Method": method_label,
            "L in products": column("latency_in_products", "g"),
            "L, µs": column("latency", ".0f", 1e-6),
            "Emulated, µs": column("emulated", ".0f", 1e-6),
            "Modelled, µs": column("modelled", ".0f", 1e-6),
            "Error, %": column("model_error", ".1f", 0.01),
            "Unpolled, µs": column("emulated_unpolled", ".0f", 1e-6),
            "Its error, %": column("model_error_unpolled", ".1f", 0.01),
        },
        folded=True,
    )


def crossing(latencies: list[float], lead: list[float]) -> float | None:
    """The first latency at which `lead` becomes positive, between the points of the sweep."""
    if lead[0] > 0:
        return latencies[0]
    for (left, behind), (right, ahead) in pairwise(zip(latencies, lead, strict=True)):
        if ahead > 0:
            return left + (right - left) * -behind / (ahead - behind)
    return None


def hiding(job: Job) -> Table:
    rows = []
    for record in (record for record in job.records("latency") if record["methods"]):
        sweeps = {method: _sweep(record, method) for method in record["methods"]}
        times = {method: [point["emulated"] for point in sweep] for method, sweep in sweeps.items()}
        for method, sweep in sweeps.items():
            costs, at_one = cost_model.measured(record, method), record["multiples"].index(1)
            exposed = (times[method][at_one] - times[method][0]) / record["product_seconds"]
            row = sweep[at_one] | {"exposed_latencies": exposed}
            reductions = costs.blocking + len(costs.windows)
            row["hidden"] = 1 - exposed / reductions
            if "emulated_unpolled" in row:
                unpolled = row["emulated_unpolled"] - sweep[0]["emulated_unpolled"]
                row["hidden_unpolled"] = 1 - unpolled / record["product_seconds"] / reductions
            errors = ("model_error", "model_error_unpolled")
            row["worst_model_error"] = max(abs(point.get(error, 0)) for point in sweep for error in errors)
            if method != "ssbicgsafe2" and "ssbicgsafe2" in times:
                lead = [
                    theirs - ours for theirs, ours in zip(times["ssbicgsafe2"], times[method], strict=True)
                ]
                row["overtakes_at"] = crossing(record["latencies"], lead)
            rows.append(row)
    return Table(
        "How much latency is hidden",
        "Emulated, at a latency L equal to the time of one product. The hidden share is of all the latency that "
        "a method's reductions meet; noise can take it a little outside 0 to 100 %. Unpolled is that share with the "
        "polling switched off. The last columns give the L "
        "from which an iteration is faster than ssBiCGSafe2's, and the model's worst error over the sweep.",
        "matrix ranks method latency exposed_latencies hidden overtakes_at worst_model_error matrix_sha256 "
        "hidden_unpolled",
        rows,
        {
            "Ranks": column("ranks"),
            "Method": method_label,
            "L, µs": column("latency", ".0f", 1e-6),
            "Hidden, %": column("hidden", "z.0f", 0.01),
            "Unpolled, %": column("hidden_unpolled", "z.0f", 0.01),
            "Faster from, µs": lambda row: text(row.get("overtakes_at") and row["overtakes_at"] * 1e6, ".0f"),
            "Model error, %": column("worst_model_error", ".1f", 0.01),
        },
    )
