localrules: tabulate_and_plot, tabulate, tabulate_history, plot, write_report


# The report's sections.
CONTENTS = {
    "Verdicts": ["verdicts", "cell_verdicts"],
    "Methods": ["costs", "phases.png", "phases"],
    "Matrices": ["matrices"],
    "Convergence": ["iterations", "ensembles.png", "ensembles", "histories.png", "profiles.png", "summary", "profiles"],
    "Repairing the drift": ["replacement.png", "residual_gap.png"],
    "Scaling": ["nodes.png", "scaling.png", "scaling", "weak_scaling.png", "weak_scaling"] * config["timing"]["enabled"],
    "Will it pay?": ["payoff.png", "break_even", "payoff"] * config["latency"]["enabled"],
    "Emulated latency": ["latency.png", "hiding", "latency"] * config["latency"]["enabled"],
    "Model": ["model.png", "model_ranges", "model"] * config["latency"]["enabled"],
    "Studies": ["misses", "protocol_study"] + ["replacement_study"] * ("replacement" in config["studies"]["run"]),
}
# With none of the paper's matrices. Of these it shows what is not empty.
OWN_CONTENTS = {
    "Summary": ["summary"],
    "Cost": ["profiles.png", "profiles"],
    "Convergence": ["iterations", "histories.png", "ensembles.png", "ensembles"],
    "Matrices": ["matrices"],
    "Scaling": ["scaling.png", "scaling"] * config["timing"]["enabled"],
    **{title: CONTENTS[title] for title in ("Will it pay?", "Emulated latency", "Model", "Studies")},
}
# The verdicts read the table of scaling even if it is empty, and so not shown.
REPORTED = {"scaling", *(name for names in CONTENTS.values() for name in names)}


rule tabulate_and_plot:
    """One part of the tables and figures that a report shows. The output lists them."""
    input: lambda wildcards: products.needed_by(of_part(wildcards)), changed=changed(of_part)
    output: index("{part,convergence|histories|timings|survey}")
    params: tasks(of_part)
    log: "logs/tabulate_and_plot/{part}.log"
    shell: RUN_TASKS


rule write_report:
    input: lambda wildcards: products.via(products.files(in_the_report()))
    output: REPORT
    params:
        task(
            "report.page:run",
            reads=lambda wildcards: products.files(in_the_report()),
            contents=list(CONTENTS.items()),
            own_contents=list(OWN_CONTENTS.items()),
            plan=session.fingerprint,
        ),
    log: "logs/write_report.log"
    shell: RUN_TASKS


# The rules below are for a table or figure that is itself a target. They run only the solves that it needs.


rule tabulate:
    input: inputs_of("{table}"), changed=changed(alone("{table}"))
    output:
        report(update("results/{table}.csv"), category="Tables"),
        [update(f"results/{{table}}.{ending}") for ending in ("md", "tex", "meta.json")],
    wildcard_constraints: table="|".join(name for name in products.by_name if name.isidentifier())
    params: tasks(alone("{table}"))
    log: "logs/tables/{table}.log"
    shell: RUN_TASKS


rule tabulate_history:
    input: inputs_of("histories/{matrix}"), changed=changed(alone("histories/{matrix}"))
    output: [update(path) for path in table("histories/{matrix}")]
    params: tasks(alone("histories/{matrix}"))
    log: "logs/tables/histories/{matrix}.log"
    shell: RUN_TASKS


rule plot:
    input: inputs_of("{figure}.png"), changed=changed(alone("{figure}.png"))
    output: report(update("figures/{figure}.png"), category="Figures"), update("figures/{figure}.pdf")
    wildcard_constraints: figure="|".join(re.escape(name[:-4]) for name in products.by_name if name.endswith(".png"))
    params: tasks(alone("{figure}.png"))
    log: "logs/figures/{figure}.log"
    shell: RUN_TASKS
