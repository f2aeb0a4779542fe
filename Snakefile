from pbicgsafe_bench.plan.session import Session


configfile: "config/config.yaml"


session = Session(workflow, config, lambda run: checkpoints.list_matrices.get(run=run))
config = session.config
matrices, solves, timings, requests = session.matrices, session.solves, session.timings, session.requests


include: "workflow/rules/common.smk"


rule all:
    default_target: True
    input: figure("scaling", "weak_scaling") if timings.on_cluster else EVERYTHING


rule reproduce:
    """Everything. It is the default, except with the SLURM profile."""
    input: EVERYTHING


onstart:
    session.begin()


include: "workflow/rules/matrices.smk"
include: "workflow/rules/solves.smk"
include: "workflow/rules/timings.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/report.smk"
