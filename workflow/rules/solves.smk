rule solve_system:
    """One solve, with its residual history. A run is a method, followed by @m if it has an m of its own."""
    input: matrix="matrices/prepared/{matrix}/matrix.json"
    output: "results/records/{matrix}/runs/{run}.json"
    params: settings(method=solves.method, protocol=solves.protocol)
    resources: **requests.solves(lambda wildcards: 1)
    log: "logs/solve_system/{matrix}/{run}.log"
    conda: ENVIRONMENT
    shell: '"$PYTHON" -m pbicgsafe_bench experiments.solve:single {params:q} -i {input:q} -o {output:q} &> {log:q}'


rule solve_ensemble:
    """The same, for right-hand sides that differ in the last bit."""
    input: matrix="matrices/prepared/{matrix}/matrix.json"
    output: "results/records/{matrix}/ensembles/{run}.json"
    params: settings(method=solves.method, protocol=solves.protocol, size=solves.ensemble_size)
    threads: requests.long_job_threads
    resources: **requests.solves(solves.ensemble_size)
    log: "logs/solve_ensemble/{matrix}/{run}.log"
    conda: ENVIRONMENT
    shell: '"$PYTHON" -m pbicgsafe_bench experiments.solve:ensemble {params:q} -i {input:q} -o {output:q} &> {log:q}'


rule run_study:
    input: matrix="matrices/prepared/{matrix}/matrix.json"
    output: "results/records/{matrix}/studies/{study}.json"
    params: settings(sweep=solves.sweep, protocol=lambda wildcards: matrices.protocol(wildcards.matrix))
    threads: requests.long_job_threads
    resources: **requests.solves(solves.study_size)
    log: "logs/run_study/{matrix}/{study}.log"
    conda: ENVIRONMENT
    shell: '"$PYTHON" -m pbicgsafe_bench experiments.studies:{wildcards.study} {params:q} -i {input:q} -o {output:q} &> {log:q}'


rule trace_methods:
    output: "results/records/trace.json"
    params: settings(methods=solves.traced_methods)
    resources: **requests.small()
    log: "logs/trace_methods.log"
    conda: ENVIRONMENT
    shell: '"$PYTHON" -m pbicgsafe_bench experiments.costs:run {params:q} -o {output:q} &> {log:q}'
