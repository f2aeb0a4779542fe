localrules: survey_matrix, tabulate_survey, plot_survey, write_survey


rule survey:
    """Matrices × preconditioners × solvers, with a report of its own."""
    input: SURVEY


rule survey_matrix:
    """All the cells of one matrix, in one batch. It reads or downloads the matrix itself, which may be complex."""
    input: since=session.survey_since
    output: "results/survey/{surveyed}.json"
    params:
        settings(
            **{key: survey.setting(key) for key in ("name", "paper_name", "source", "files", "also_read", "attempt")},
            **{key: config["survey"][key] for key in ("methods", "peers", "preconditioners")},
            **{key: config["survey"][key] for key in ("products", "rtol", "seed", "seconds")},
            found=survey.found,
            code=survey.setting("code"),
        ),
    threads: requests.threads(requests.small(), long=True)
    log: "logs/survey/{surveyed}.log"
    conda: ENVIRONMENT
    shell: '"$PBICGSAFE_PYTHON" -m pbicgsafe_bench experiments.survey:run {params:q} -o {output:q} &> {log:q}'


rule tabulate_survey:
    input: survey.records
    output: table_files("{table,survey|survey_counts}")
    params:
        settings(
            **{key: config["survey"][key] for key in ("methods", "peers", "preconditioners", "products", "rtol")},
            order=survey.names,
            again=survey.again,
            code=code("tables.survey"),
        ),
    log: "logs/tables/{table}.log"
    conda: ENVIRONMENT
    shell: '"$PBICGSAFE_PYTHON" -m pbicgsafe_bench tables.survey:{wildcards.table} {params:q} -i {input:q} -o {output:q} &> {log:q}'


rule plot_survey:
    input: table("survey")
    output: figure_files("survey")
    params: settings(code=code("figures.comparisons"))
    log: "logs/figures/survey.log"
    conda: ENVIRONMENT
    shell: '"$PBICGSAFE_PYTHON" -m pbicgsafe_bench figures.comparisons:survey {params:q} -i {input:q} -o {output:q} &> {log:q}'


rule write_survey:
    input: table("survey", "survey_counts"), figure("survey")
    output: SURVEY
    params: settings(described=survey.described, plan=session.survey_fingerprint, code=code("report.page"))
    log: "logs/write_survey.log"
    conda: ENVIRONMENT
    shell: '"$PBICGSAFE_PYTHON" -m pbicgsafe_bench report.page:survey {params:q} -i {input:q} -o {output:q} &> {log:q}'
