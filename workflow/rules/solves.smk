# A small matrix has one job for all its runs, and one for all its ensembles. These leave a record for each method, and
# their output lists those records. A large matrix has a job for each record. So an output is one of:
#     results/records/sherman3/runs.json                     all the runs
#     results/records/xenon2/runs/bicgstab.json              one run
#     results/records/xenon2/runs/p-bicgsafe-rr@96.json      one run, with m = 96
# `solves.via(records)` gives the outputs that provide those records.


rule solve_system:
    """Single solves, with their residual histories."""
    input: matrix="matrices/prepared/{matrix}/matrix.json", changed=changed(solves.tasks)
    output: update(r"results/records/{matrix}/{batch,runs(?:/[\w.-]+(?:@\d+)?)?}.json")
    params: tasks(solves.tasks)
    threads: requests.threads(requests.solves(solves.count))
    resources: **requests.solves(solves.count)
    log: "logs/solve_system/{matrix}/{batch}.log"
    shell: RUN_TASKS


rule solve_ensemble:
    """The same, for right-hand sides that differ in the last bit."""
    input: matrix="matrices/prepared/{matrix}/matrix.json", changed=changed(solves.tasks)
    output: update(r"results/records/{matrix}/{batch,ensembles(?:/[\w.-]+)?}.json")
    params: tasks(solves.tasks)
    priority: 1  # these take longest, so they start first
    threads: requests.threads(requests.solves(solves.count), whole_core=solves.is_large)
    resources: **requests.solves(solves.count)
    log: "logs/solve_ensemble/{matrix}/{batch}.log"
    shell: RUN_TASKS


rule study_replacement:
    """p-BiCGSafe-rr for each m and M."""
    input: matrix="matrices/prepared/{matrix}/matrix.json"
    output: "results/records/{matrix}/studies/replacement.json"
    params:
        task(
            "experiments.studies:replacement",
            calls=[REPLACEMENT],
            sweep=solves.sweep("replacement"),
            protocol=lambda wildcards: matrices.protocol(wildcards.matrix),
        ),
    threads: requests.threads(requests.solves(solves.replacement_runs), whole_core=solves.is_large)
    resources: **requests.solves(solves.replacement_runs)
    log: "logs/study_replacement/{matrix}.log"
    shell: RUN_TASKS


rule sweep_replacement:
    """p-BiCGSafe-rr at the paper's m, for M in equal steps over its whole range."""
    input: matrix="matrices/prepared/{matrix}/matrix.json"
    output: "results/records/{matrix}/studies/replacement_sweep.json"
    params: task("experiments.studies:replacement", solves.even_sweep, calls=[REPLACEMENT])
    priority: 2  # it takes longer than any ensemble
    threads: requests.threads(requests.solves(solves.even_sweep_runs), whole_core=solves.is_large)
    resources: **requests.solves(solves.even_sweep_runs)
    log: "logs/sweep_replacement/{matrix}.log"
    shell: RUN_TASKS


rule study_opening:
    """The first iterations of p-BiCGSafe and ssBiCGSafe2, for right-hand sides that differ in the last bit."""
    input: matrix="matrices/prepared/{matrix}/matrix.json"
    output: "results/records/{matrix}/studies/opening.json"
    params: task("experiments.studies:opening", solves.opening, calls=PAPER_FOUR[:2])
    threads: requests.threads(requests.solves(lambda wildcards: 1))
    resources: **requests.solves(lambda wildcards: 1)
    log: "logs/study_opening/{matrix}.log"
    shell: RUN_TASKS


rule study_protocol:
    """Other scalings and tolerances, for a matrix that is `listed`, or whose runs are far from the paper's."""
    input:
        matrix="matrices/prepared/{matrix}/matrix.json",
        # Their job may run for another method. What these runs depend on is among the params.
        runs=lambda wildcards: ancient(solves.via(solves.runs([wildcards.matrix], PAPER_FOUR))),
    output: "results/records/{matrix}/studies/protocol.json"
    params:
        task(
            "experiments.studies:protocol",
            calls=PAPER_FOUR,
            reads=lambda wildcards: solves.with_runs(wildcards.matrix, PAPER_FOUR),
            methods=[method for method in PAPER_FOUR if method in config["methods"]],
            sweep=solves.sweep("protocol"),
            listed=lambda wildcards: wildcards.matrix in solves.listed("protocol"),
            protocol=lambda wildcards: matrices.protocol(wildcards.matrix),
        ),
    threads: requests.threads(requests.solves(solves.protocol_runs))
    resources: **requests.solves(solves.protocol_runs)
    log: "logs/study_protocol/{matrix}.log"
    shell: RUN_TASKS


rule trace_methods:
    """Count what an iteration of each method does."""
    input: since=session.since
    output: "results/records/trace.json"
    params: task("experiments.costs:run", calls=[*PAPER_FOUR, *solves.library_methods], **solves.traced())
    resources: **requests.small()
    log: "logs/trace_methods.log"
    shell: RUN_TASKS
