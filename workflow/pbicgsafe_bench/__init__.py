"""The harness that reproduces the paper with `pbicgsafe`, the file readers and the command line."""

from typing import Any

__all__ = ["read_matrix"]


def __getattr__(name: str) -> Any:
    # Lazy, because the Snakefile and most of its jobs have no use for SciPy.
    if name == "read_matrix":
        from pbicgsafe.io import read_matrix

        return read_matrix
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
