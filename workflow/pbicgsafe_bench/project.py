"""Where the Snakefile, the schema and the published figures are."""

import functools
import os
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parent
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled/Snakefile").exists() else _PACKAGE.parents[1]
"""Inside the package in a wheel, and the checkout otherwise."""


@functools.cache
def read_yaml(relative: str) -> Any:
    import yaml  # it comes with the workflow extra, which `pbicgsafe reproduce` may have yet to install

    return yaml.safe_load((ROOT / relative).read_text(encoding="utf-8"))


def published() -> dict[str, Any]:
    """The paper's tables."""
    return read_yaml("config/published.yaml")


def published_iterations(paper_name: str | None) -> dict[str, int | None]:
    """The paper's count for each of its four methods: None where it failed. Empty for other matrices."""
    if paper_name is None:
        return {}
    return dict(zip(published()["methods"], published()["matrices"][paper_name]["iterations"], strict=True))


def matrix_path() -> list[Path]:
    listed = os.environ.get("PBICGSAFE_MATRIX_PATH", "").split(os.pathsep)
    return [Path(folder).expanduser() for folder in listed if folder]
