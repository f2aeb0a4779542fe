"""Laying out a folder to run the installed workflow in."""

import re
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe_bench.project import ROOT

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
            without_links = re.sub(
                r"\[([^]]+)\]\((?!http|#)[^)]+\)", r"\1", text
            )  # those files are not there
            write_text(folder / name, without_links)
        if not snakefile.exists():
            write_text(snakefile, STUB)
        (folder / "matrices").mkdir(exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {error.strerror}") from None
