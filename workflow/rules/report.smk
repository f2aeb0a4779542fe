localrules: tabulate_and_plot, tabulate, tabulate_history, plot, write_report, record_reference


rule tabulate_and_plot:
    """One part of the tables and figures that the report shows. The output lists them."""
    input: inputs_of(part), changed=changed(part)
    output: index("{part,convergence|histories|timings}")
    params: tasks(part)
    log: "logs/tabulate_and_plot/{part}.log"
    shell: RUN_TASKS


rule write_report:
    input: inputs_of(named(*OF_THE_REPORT)), changed=changed(named(*OF_THE_REPORT))
    output: REPORT
    params: tasks(named(*OF_THE_REPORT))
    log: "logs/write_report.log"
    shell: RUN_TASKS


rule record_reference:
    """The checksums and counts of what should repeat. `make reference` copies them into the package."""
    input: lambda wildcards: solves.via(repeatable()), table("verdicts", "cell_verdicts")
    output: "results/reference.json"
    params: task("comparison.reference:write", reads=lambda wildcards: repeatable() + table("verdicts", "cell_verdicts"))
    log: "logs/record_reference.log"
    shell: RUN_TASKS


# The rules below are for a table or figure that is itself a target. They run only the solves that it needs.


rule tabulate:
    input: own_inputs("{table}"), changed=changed(named("{table}"))
    output:
        report(update("results/{table}.csv"), category="Tables"),
        [update(f"results/{{table}}.{ending}") for ending in ("md", "tex", "meta.json")],
    wildcard_constraints: table="|".join(name for name in products.by_name if name.isidentifier())
    params: tasks(named("{table}"))
    log: "logs/tables/{table}.log"
    shell: RUN_TASKS


rule tabulate_history:
    input: own_inputs("histories/{matrix}"), changed=changed(named("histories/{matrix}"))
    output: [update(path) for path in table("histories/{matrix}")]
    params: tasks(named("histories/{matrix}"))
    log: "logs/tables/histories/{matrix}.log"
    shell: RUN_TASKS


rule plot:
    input: own_inputs("{figure}.png"), changed=changed(named("{figure}.png"))
    output: report(update("figures/{figure}.png"), category="Figures"), update("figures/{figure}.pdf")
    wildcard_constraints: figure="|".join(re.escape(name[:-4]) for name in products.by_name if name.endswith(".png"))
    params: tasks(named("{figure}.png"))
    log: "logs/figures/{figure}.log"
    shell: RUN_TASKS
