"""The workflow's config: checked, completed with defaults, and spelled one way."""

import shlex
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe_bench.config import schema
from pbicgsafe_bench.config.matrices import Matrix, matrices
from pbicgsafe_bench.config.methods import methods, preconditioners, with_baselines, with_each
from pbicgsafe_bench.project import published
from pbicgsafe_bench.terms.methods import OWN_PIPELINED, described, preconditioner, solvers_of

__all__ = ["Matrix", "launcher_words", "load"]


def launcher_words(template: str, **numbers: int) -> list[str]:
    try:
        return [word.format(**numbers) for word in shlex.split(template)]
    except (KeyError, IndexError, ValueError, AttributeError) as error:
        known = ", ".join(f"{{{name}}}" for name in numbers)
        raise UserError(
            f"cluster.launcher: cannot use {template!r} ({error}). It may hold {known}."
        ) from None


def _check_names(config: dict[str, Any]) -> None:
    """A list may name a matrix that the config leaves out, if the paper or a default names it too."""

    def lists(values: dict[str, Any]) -> dict[str, list[str]]:
        figures, studies = values["figures"], values["studies"]
        return {
            "timing.matrices": values["timing"]["matrices"],
            "figures.replacement": [panel["matrix"] for panel in figures["replacement"]],
            **{f"figures.{key}": figures[key] for key in ("histories", "residual_gap")},
            **{f"studies.{key}.matrices": studies[key]["matrices"] for key in studies if key != "run"},
        }

    names = [matrix.name for matrix in config["matrices"]]
    defaults = lists(schema.checked({"matrices": ["any"]}))
    for key, listed in lists(config).items():
        for name in listed:
            if name not in (*names, *published()["matrices"], *defaults[key]):
                raise UserError(f"{key}: there is no matrix called {name!r}. {schema.nearest(name, names)}")


def _check_surveyed(entries: list[Any]) -> None:
    keys = (*schema.schema()["definitions"]["protocol"], "rhs_variable")
    for number, entry in enumerate(entries, start=1):
        if isinstance(entry, dict) and (stray := [key for key in keys if key in entry]):
            raise UserError(
                f"survey.matrices[{number}]: {stray[0]}: the survey poses every matrix alike. It has its own "
                "`rtol`, `seed`, `products` and `preconditioners`."
            )


def _pair_up(config: dict[str, Any]) -> None:
    """Each method with each of the `preconditioners`. One that all matrices have anyway needs no label."""
    posed = {matrix.protocol["preconditioner"] for matrix in config["matrices"]}
    usual = preconditioner(posed.pop()) if len(posed) == 1 else None
    kinds = preconditioners(config["preconditioners"] or [], "preconditioners")
    config["listed"] = solvers_of(config["methods"], config["peers"])
    solvers = with_each(config["listed"], kinds.values(), usual)
    config["methods"], config["timed"] = list(solvers), with_baselines(solvers)
    by_name = {name for name, solver in config["timed"].items() if solver == described(name)}
    config["peers"] = {name: solver for name, solver in config["timed"].items() if name not in by_name}


def load(raw: dict[str, Any]) -> dict[str, Any]:
    """The config, in which `matrices` is a list of `Matrix`. Raises `UserError` for any mistake.

    `methods` has a name for each pair of a solver and a preconditioner, and `peers` says what those are that go by a
    label. `listed` has the solvers before they were paired, and `timed` the pairs with their baselines.
    """
    config = schema.checked(raw)
    config["methods"], config["peers"] = methods(config["methods"], "methods")
    survey = config["survey"]
    survey["methods"], survey["peers"] = methods(survey["methods"], "survey.methods", (OWN_PIPELINED,))
    own = [solver["preconditioner"] for solver in survey["peers"].values() if "preconditioner" in solver]
    survey["kinds"] = preconditioners(survey["preconditioners"], "survey.preconditioners", own)
    survey["preconditioners"] = list(survey["kinds"])
    _check_surveyed(survey["matrices"] or [])
    if "matrices" not in config and "survey" not in raw:
        raise UserError("'matrices' is required, unless the config is only for a `survey`")
    config["matrices"] = matrices(config.get("matrices", []), config)
    _check_names(config)
    _pair_up(config)
    launcher_words(config["cluster"]["launcher"], ranks=1, nodes=1, ranks_per_node=1, cores_per_rank=1)
    return config
