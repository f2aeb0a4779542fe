localrules: prepare_matrix, list_matrices


# `session.since` is a file that is newer than every result if Snakemake has lost its notes in .snakemake/.


rule fetch:
    """Get every matrix, and solve nothing."""
    input: matrices.awaited


rule prepare_matrix:
    """Read, download or generate a matrix. Its `attempt` goes up when one that was unavailable may now be had."""
    input: since=session.since, changed=new_if(lambda wildcards: matrices.is_outdated(wildcards.matrix))
    output: update("matrices/prepared/{matrix}/matrix.json")
    params: task("matrices.prepare:run", lambda wildcards: matrices.wanted.get(wildcards.matrix, {}), reads=lambda wildcards: [])
    log: "logs/prepare_matrix/{matrix}.log"
    shell: RUN_TASKS


checkpoint list_matrices:
    """What is solved depends on which matrices can be had. A run that finds them all prepared skips this.

    The input `now` makes it run even if the target exists already.
    """
    input: matrices=matrices.prepared, now=session.now
    output: "logs/list_matrices/{run}.json"
    params: task("matrices.supply:take_stock", require_all=config["require_all"])
    log: "logs/list_matrices/{run}.log"
    shell: RUN_TASKS


rule estimate_condition:
    input: matrix="matrices/prepared/{matrix}/matrix.json"
    output: "results/records/{matrix}/condition.json"
    params: task("matrices.condition:run", calls=[OWN], budget=config["condition_budget"])
    threads: requests.threads(requests.condition())
    resources: **requests.condition()
    log: "logs/estimate_condition/{matrix}.log"
    shell: RUN_TASKS
