# Every table, figure and page: its module, its inputs and its settings. A name with no ending is a table.
# The function in the module has the same name. An input or a setting that depends on the matrices is a function.

from functools import partial

from pbicgsafe_bench.plan import omissions
from pbicgsafe_bench.report import outline

PANELS = config["figures"]
TRACE = ["results/records/trace.json"]
IS_TIMED, HAS_LATENCY = config["timing"]["enabled"], config["latency"]["enabled"]
TIMES = matrices.records("time") if IS_TIMED else []
UNTRACED = {"omitted": omissions.unwatched(config["listed"])}
UNSWEPT = {"omitted": lambda: omissions.of_latency(timings)}
SURVEYED = chosen(config["survey"], "methods", "peers", "preconditioners", "products", "rtol")

CONVERGENCE = {
    "matrices": Product("tables.matrices", matrices.prepared, matrices.records("condition"), systems=matrices.systems),
    "costs": Product("tables.costs", TRACE, **UNTRACED),
    "phases": Product("tables.costs", TRACE, **UNTRACED),
    "phases.png": Product("figures.phases", table("phases")),
    "iterations": Product("tables.iterations", matrices.prepared, solves.runs, methods=config["methods"]),
    "ensembles": Product("tables.iterations", matrices.prepared, solves.runs, solves.ensembles, methods=config["methods"]),
    "ensembles.png": Product("figures.comparisons", table("ensembles")),
    "agreement.png": Product("figures.agreement", table("ensembles")),
    "cell_verdicts": Product("verdicts.cells", table("ensembles")),
    "replacement_study": Product("tables.studies", solves.replacement_studies),
    "replacement_sweep": Product("tables.studies", solves.replacement_sweeps),
    "replacement_study.png": Product("figures.studies", table("replacement_sweep")),
    "early_agreement": Product("verdicts.curves", solves.opening_studies),
    "external": Product("verdicts.external", table("ensembles"), external=read_yaml("config/external.yaml")),
    "protocol_study": Product("tables.studies", solves.protocol_studies),
    "misses": Product("tables.studies", solves.protocol_studies),
    "reference": Product("tables.reference", repeatable, reference=reference.fingerprint),
}
HISTORIES = {
    **{
        f"histories/{slug}": Product(
            "tables.histories:history", solves.history_runs(slug), other_periods=solves.other_periods(slug)
        )
        for slug in matrices.by_slug
    },
    **{f"histories/{slug}.png": Product("figures.histories:history", table(f"histories/{slug}")) for slug in matrices.by_slug},
    "smoothness": Product("verdicts.curves", histories(matrices.of_the_paper)),
    "histories.png": Product("figures.histories", matrices.prepared, histories(lambda: matrices.panels(PANELS["histories"]))),
    **{
        name: Product(
            "figures.histories",
            histories(lambda: matrices.available(panel["matrix"] for panel in PANELS["replacement"])),
            panels=PANELS["replacement"],
        )
        for name in ("replacement.png", "own_method.png")
    },
    "residual_gap.png": Product(
        "figures.histories", histories(lambda: matrices.solvable(PANELS["residual_gap"]) or matrices.solvable(None)[:1])
    ),
}
TIMINGS = {
    "summary": Product("tables.summary", matrices.prepared, solves.runs, TIMES, methods=config["methods"]),
    "profiles": Product("tables.profiles", solves.runs, TIMES),
    "profiles.png": Product("figures.comparisons", table("profiles")),
    **{
        name: Product(
            "tables.scaling",
            partial(timings.scaling_records, study),
            **timings.beside(study),
            omitted=partial(omissions.of_scaling, timings, study),
        )
        for name, study in (("scaling", "strong"), ("weak_scaling", "weak"))
    },
    "nodes.png": Product("figures.scaling", table("scaling")),
    "scaling.png": Product("figures.scaling", table("scaling")),
    "weak_scaling.png": Product("figures.scaling", table("weak_scaling")),
    "latency": Product("tables.latency", timings.latency_records, **UNSWEPT),
    "hiding": Product("tables.latency", timings.latency_records, **UNSWEPT),
    "latency.png": Product("figures.latency", table("latency", "hiding")),
    "payoff": Product("tables.payoff", timings.latency_records, **UNSWEPT),
    "break_even": Product("tables.payoff", timings.latency_records, **UNSWEPT),
    "payoff.png": Product("figures.payoff", table("payoff")),
    "model": Product("tables.model", timings.latency_records, **UNSWEPT, **config["model"]),
    "model_ranges": Product("tables.model", timings.latency_records, **UNSWEPT, **config["model"]),
    "model.png": Product("figures.latency", table("model", "model_ranges")),
}

# pbicgsafe_bench/report/outline.py places each of them in the report.
REPORTED = outline.reported(IS_TIMED, HAS_LATENCY, "replacement" in config["studies"]["run"])


def if_reported(*names):
    return table(*(name for name in names if name in REPORTED))


OF_THE_REPORT = {
    "verdicts": Product(
        "verdicts.claims",
        table("matrices", "costs", "ensembles", "cell_verdicts", "scaling"),
        table("early_agreement", "smoothness", "replacement_sweep", "protocol_study"),
    ),
    "left_out": Product("tables.left_out", if_reported("costs", "scaling", "weak_scaling", "latency", "payoff")),
    "changes": Product("tables.changes", if_reported("iterations", "ensembles", "costs", "scaling", "hiding")),
    "report.html": Product(
        "report.page:run",
        lambda: products.files(in_the_report()),
        reported=sorted(REPORTED),
        plan=session.fingerprint,
    ),
}
OF_THE_SURVEY = {
    "survey": Product("tables.survey", survey.records, **SURVEYED, again=survey.again),
    "survey_counts": Product("tables.survey", survey.records, **SURVEYED),
    "survey_set_ups": Product("tables.survey", survey.records),
    "survey.png": Product("figures.comparisons", table("survey")),
    "survey.html": Product(
        "report.page:survey",
        table("survey", "survey_counts", "survey_set_ups"),
        figure("survey"),
        described=survey.described,
        plan=session.survey_fingerprint,
    ),
}
products = Products(
    solves, convergence=CONVERGENCE, histories=HISTORIES, timings=TIMINGS, report=OF_THE_REPORT, survey=OF_THE_SURVEY
)
