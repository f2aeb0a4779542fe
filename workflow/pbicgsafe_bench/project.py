"""Where the Snakefile, the schema and the published figures are, and laying out a folder to run them in."""

import functools
import os
import re
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text

_PACKAGE = Path(__file__).resolve().parent
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled/Snakefile").exists() else _PACKAGE.parents[1]
"""Inside the package in a wheel, and the checkout otherwise."""
EDITABLE = (
    "config/config.yaml",
    "config/README.md",
    "workflow/profiles/slurm/config.yaml",
    "profiles/default/config.yaml",
)
STUB = """\
# The rules come from the installed pbicgsafe. The settings are in config/config.yaml.
from pbicgsafe_bench.project import ROOT

include: ROOT / "Snakefile"

rule default:
    default_target: True
    input: rules.all.input
"""


def has_stub(folder: Path) -> bool:
    snakefile = folder / "Snakefile"
    return snakefile.exists() and snakefile.read_bytes().startswith(STUB[:50].encode())


def lay_out(folder: Path) -> None:
    """Write what is missing, and never replace a file."""
    snakefile = folder / "Snakefile"
    if snakefile.exists() and b"pbicgsafe" not in snakefile.read_bytes():
        raise UserError(f"{folder} holds another workflow's Snakefile. Name another folder.")
    try:
        for name in (name for name in EDITABLE if not (folder / name).exists()):
            text = (ROOT / name).read_text(encoding="utf-8")
            write_text(
                folder / name, re.sub(r"\[([^]]+)\]\(\.\./[^)]+\)", r"\1", text)
            )  # the manual is not there
        if not snakefile.exists():
            write_text(snakefile, STUB)
        (folder / "matrices").mkdir(exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {error.strerror}") from None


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
