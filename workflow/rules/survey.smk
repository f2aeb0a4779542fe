localrules: prepare_surveyed, write_survey


rule survey:
    """Matrices × preconditioners × solvers, with a report of its own."""
    input: SURVEY


rule prepare_surveyed:
    """As `prepare_matrix`. It runs where Snakemake does, since a cluster's nodes may have no network."""
    input: changed=new_if(lambda wildcards: survey.supply.is_outdated(wildcards.surveyed))
    output: update("matrices/surveyed/{surveyed}/matrix.json")
    params: task("matrices.prepare:run", survey.wanted, reads=lambda wildcards: [])
    log: "logs/prepare_surveyed/{surveyed}.log"
    shell: RUN_TASKS


rule survey_matrix:
    """All the cells of one matrix. Each has a record of its own, and the output gathers them."""
    input: matrix="matrices/surveyed/{surveyed}/matrix.json", changed=changed(survey.tasks)
    output: update("results/survey/{surveyed,[^/]+}.json")
    params: tasks(survey.tasks)
    threads: requests.threads(requests.survey(survey.size), whole_core=lambda wildcards: True)  # its solves are timed
    resources: **requests.survey(survey.size)
    log: "logs/survey/{surveyed}.log"
    shell: RUN_TASKS


rule write_survey:
    input: inputs_of(named(*OF_THE_SURVEY)), changed=changed(named(*OF_THE_SURVEY))
    output: SURVEY
    params: tasks(named(*OF_THE_SURVEY))
    log: "logs/write_survey.log"
    shell: RUN_TASKS
