"""The harness that reproduces the paper with `pbicgsafe`."""

import sys
from typing import Any

import pbicgsafe
from pbicgsafe._moved import Finder

__all__ = ["read_matrix"]
MOVED = {
    **{name: f"jobs.{name}" for name in ("provenance", "records", "users_files")},
    **{f"experiments.{name}": f"jobs.{name}" for name in ("launch", "placement")},
    **{name: f"analysis.{name}" for name in ("cost_model", "intervals", "sweeps")},
    **{name: f"terms.{name}" for name in ("methods", "outcomes", "systems")},
    "layout": "plan.layout",
}
"""Modules that earlier releases had under other names can still be imported by those."""
sys.meta_path.insert(0, Finder(__name__, MOVED))


def __getattr__(name: str) -> Any:
    if name in __all__:  # where it was first released
        return getattr(pbicgsafe.io, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
