import json
import re
import sys

from pbicgsafe_bench.comparison import reference
from pbicgsafe_bench.jobs.sources import code
from pbicgsafe_bench.plan.files import REPORT, SURVEY, figure, index, table
from pbicgsafe_bench.plan.products import Product, Products
from pbicgsafe_bench.project import read_yaml
from pbicgsafe_bench.terms.methods import OWN, PAPER_FOUR, REPLACEMENT

# Every rule runs this command. It is the supervisor, which starts a worker for the tasks that are not current.
# The tasks are the rule's `params`, as JSON on standard input, so no shell ever reads a user's text.
RUN_TASKS = 'exec "$PBICGSAFE_PYTHON" -m pbicgsafe_bench -i {input:q} -o {output:q} <<< {params:q} &> {log:q}'


wildcard_constraints:
    matrix="|".join(map(re.escape, matrices.by_slug)) or "(?!)",
    study="[a-z]+",
    number=r"\d+",


def task(function, more=lambda wildcards: {}, calls=(), reads=None, **settings):
    """The `params` of a rule with one task. Snakemake runs it again when these change.

    `function` is MODULE:NAME in pbicgsafe_bench, and `calls` are the library's methods that it may run. It `reads` the
    rule's input, unless that is given. A setting may be a function of the wildcards, and `more` is one that gives several.
    """

    def params(wildcards):
        given = {name: value(wildcards) if callable(value) else value for name, value in settings.items()}
        given |= more(wildcards) | {"code": code(function.partition(":")[0], *calls)}
        inputs = {"inputs": reads(wildcards)} if reads else {}
        return json.dumps([{"function": function, "settings": given} | inputs], sort_keys=True)

    return params


def tasks(listed):
    """The `params` of a rule with a list of tasks. Snakemake does not track a function of `output`; see `changed`."""
    return lambda wildcards, output: json.dumps([each.as_json() for each in listed(wildcards)])


def new_if(condition):
    """An input that has Snakemake run a job if this function of the wildcards says so. Otherwise it is ancient.

    An `update` output needs one, since after a failure Snakemake puts the earlier output back and takes it for current.
    """
    return lambda wildcards: [path if condition(wildcards) else ancient(path) for path in session.now]


def changed(listed):
    """That input for a list of tasks, which has to run if one of them is not current."""
    return new_if(lambda wildcards: session.has_work(listed(wildcards)))


def chosen(section, *keys):
    """These keys of a section of the config, with their values."""
    return {key: section[key] for key in keys}


def histories(choose):
    """An input: the residual histories of the matrices that this function chooses."""
    return lambda: table(*(f"histories/{slug}" for slug in choose()))


def in_the_report():
    """The names of its tables and figures, with the histories of the matrices that can be had."""
    return {*REPORTED, *(f"histories/{slug}{end}" for slug in matrices.available() for end in ("", ".png"))}


def repeatable():
    """The records of every solve behind the report. They should be the same on any machine."""
    runs = [path for slug in matrices.available() for path in solves.history_runs(slug)]
    others = (products.task(name) for name in CONVERGENCE if name in REPORTED and name != "reference")
    studies = {str(path) for task in others for path in task.inputs if path.match("records/*/studies/*.json")}
    return runs + solves.ensembles() + sorted(studies)


def part(wildcards):
    """The tasks of one part of products.smk, with its index."""
    return products.tasks(wildcards.part, in_the_report())


def named(*names):
    """The tasks of these tables, figures or pages. A name may hold wildcards."""
    return lambda wildcards: [products.task(name.format(**wildcards)) for name in names]


def inputs_of(listed):
    """What such tasks need from other jobs. They get a table or figure from the job for its part."""
    return lambda wildcards: products.needed_by(listed(wildcards))


def own_inputs(name):
    """The same for one that is a target. Each table that it needs gets a job of its own."""
    return lambda wildcards: solves.via(products.task(name.format(**wildcards)).inputs)
