"""The harness that reproduces the paper with `pbicgsafe`."""

from typing import Any

import pbicgsafe

__all__ = ["read_matrix"]


def __getattr__(name: str) -> Any:
    if name in __all__:  # where it was first released
        return getattr(pbicgsafe.io, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
