# On one machine these take every core, so that nothing runs beside them. On a cluster they take whole nodes.
# Of the candidates, each with its protocol, a job times the first that can be solved.


rule time_scaling:
    """Time every method on one number of ranks."""
    input: candidates=timings.scaling_matrix, since=session.since
    output: "results/records/scaling/{study}-{unit,ranks|nodes}-{number}.json"
    params:
        task(
            "experiments.timing:scaling",
            calls=solves.library_methods,
            study=lambda wildcards: wildcards.study,
            unit=lambda wildcards: wildcards.unit,
            methods=timings.methods,
            peers=config["peers"],
            **chosen(config["timing"], "repeats", "samples", "seconds"),
            grid=timings.scaling_grid,
            protocols=timings.scaling_protocols,
            launch=timings.launch(timings.scaling_size),
            limit=solves.limit(*config["peers"].values()),
        ),
    threads: requests.timing_threads
    resources: **requests.timing(timings.scaling_size)
    log: "logs/time_scaling/{study}-{unit}-{number}.log"
    shell: RUN_TASKS


rule time_solutions:
    """Time the methods that solved a matrix, on one rank."""
    input: lambda wildcards: solves.via(solves.with_runs(wildcards.matrix))
    output: "results/records/{matrix}/time.json"
    params:
        task(
            "experiments.timing:to_solution",
            calls=solves.library_methods,
            reads=lambda wildcards: solves.with_runs(wildcards.matrix),
            protocol=lambda wildcards: matrices.protocol(wildcards.matrix, config["methods"]),
            peers=config["peers"],
            baselines=timings.baselines,
            repeats=timings.solution_repeats,
            launch=timings.launch(timings.solution_size),
            limit=solves.limit(*config["peers"].values()),
        ),
    threads: requests.timing_threads
    resources: **requests.timing(timings.solution_size)
    log: "logs/time_solutions/{matrix}.log"
    shell: RUN_TASKS


rule sweep_latency:
    """Time the compiled and the plain methods under an emulated latency."""
    input: candidates=timings.matrix
    output: "results/records/latency/ranks-{number}.json"
    params:
        task(
            "experiments.latency:run",
            calls=[OWN, *PAPER_FOUR, *solves.library_methods],
            **timings.swept,
            protocols=timings.latency_protocols,
            **chosen(config["latency"], "products", "samples", "seconds", "rounds"),
            ladders=timings.has_ladders,
            launch=timings.launch(timings.latency_size),
        ),
    threads: requests.timing_threads
    resources: **requests.timing(timings.latency_size)
    log: "logs/sweep_latency/ranks-{number}.log"
    shell: RUN_TASKS
