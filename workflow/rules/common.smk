import json
import re

from pbicgsafe_bench.terms.methods import OWN, PAPER_FOUR, REPLACEMENT
from pbicgsafe_bench.plan.files import REPORT, SURVEY, figure, table
from pbicgsafe_bench.jobs.sources import code

# The report can be planned only once every matrix is prepared. The solves of those that are need not wait.
EVERYTHING = [session.require_matrices, REPORT, solves.ready]


wildcard_constraints:
    matrix="|".join(map(re.escape, matrices.by_slug)) or "(?!)",
    run=r"[\w.-]+(?:@\d+)?",
    study="[a-z]+",
    number=r"\d+",


def settings(**named):
    """All that a job's result depends on, beside its inputs. A value may be a function of the wildcards.

    They reach the job as one word of JSON, so no shell ever reads a user's text.
    """
    return lambda wildcards: json.dumps(
        {name: value(wildcards) if callable(value) else value for name, value in named.items()}, sort_keys=True
    )


def table_files(name):
    data, *others = multiext(f"results/{name}", ".csv", ".md", ".tex", ".meta.json")
    return [report(str(data), category="Tables"), *map(str, others)]


def figure_files(name, category="Figures"):
    return [report(f"figures/{name}.png", category=category), f"figures/{name}.pdf"]


def histories(choose):
    """An input: the residual histories of the matrices that this function chooses."""
    return lambda wildcards: table(*(f"histories/{slug}" for slug in choose()))
