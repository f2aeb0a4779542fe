from pbicgsafe_bench.plan.session import Session


# The session reads the config file itself, to take any encoding and to name the line of a mistake.
session = Session(workflow, "config/config.yaml", config, lambda run: checkpoints.list_matrices.get(run=run))
config = session.config
matrices, solves, timings, requests = session.matrices, session.solves, session.timings, session.requests
survey = session.survey


include: "workflow/rules/common.smk"
include: "workflow/rules/matrices.smk"
include: "workflow/rules/solves.smk"
include: "workflow/rules/timings.smk"
include: "workflow/rules/products.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/survey.smk"


# The report can be planned only once every matrix is prepared. The solves of those that are need not wait.
EVERYTHING = [session.require_matrices, REPORT, solves.ready]
if any(word.partition("=")[0] == "--report" for word in sys.argv):  # Snakemake's own shows only what is a target
    EVERYTHING.append(lambda wildcards: products.files(in_the_report()))


rule all:
    default_target: True
    input: figure("nodes", "scaling", "weak_scaling") if timings.on_cluster else EVERYTHING


rule reproduce:
    """Everything. It is the default, except with the SLURM profile."""
    input: EVERYTHING


onstart:
    session.begin()


onsuccess:
    session.end(True, REPORTED)


onerror:
    session.end(False, REPORTED)
