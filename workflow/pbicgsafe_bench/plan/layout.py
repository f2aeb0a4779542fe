"""Laying out a folder to run the installed workflow in."""

import re
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe_bench.project import ROOT
from pbicgsafe_bench.terms.methods import PLAIN_METHODS

EDITABLE = (
    "config/config.yaml",
    "config/README.md",
    "workflow/profiles/slurm/config.yaml",
    "profiles/default/config.yaml",
)
OWN_METHOD = "mine.py"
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


def _study(folder: Path, method: str) -> dict[str, str]:
    """The files of a study of one's own method, which starts as a copy of this plain one."""
    config, wanted = folder / EDITABLE[0], method.lower().replace("_", "-").removeprefix("plain-")
    if wanted not in (choices := PLAIN_METHODS.values()):
        raise UserError(f"there is no plain method {method!r} to copy. The choices are {', '.join(choices)}.")
    if config.exists() and OWN_METHOD.encode() not in config.read_bytes():
        raise UserError(f"{config} is there already, and does not name {OWN_METHOD}. Name another folder.")
    if config.exists() and f"plain-{wanted}".encode() not in config.read_bytes():
        raise UserError(f"{folder} holds a study that did not start from {wanted}. Name another folder.")
    source = Path(__file__).parents[1] / f"plain/{wanted.replace('-', '_')}.py"
    listed = dict.fromkeys([f"  - plain-{wanted}\n", "  - plain-ssbicgsafe2\n"])
    settings = (ROOT / "config/study.yaml").read_text(encoding="utf-8")
    settings = settings.replace("  - plain-p-bicgsafe\n  - plain-ssbicgsafe2\n", "".join(listed))
    return {OWN_METHOD: source.read_text(encoding="utf-8"), EDITABLE[0]: settings}


def lay_out(folder: Path, copied: str | None = None) -> None:
    """Write what is missing, and never replace a file. With a method to be `copied`, the config is a small study's."""
    snakefile = folder / "Snakefile"
    if snakefile.exists() and b"pbicgsafe" not in snakefile.read_bytes():
        raise UserError(f"{folder} holds another workflow's Snakefile. Name another folder.")
    try:
        for name, text in _study(folder, copied).items() if copied is not None else ():
            if not (folder / name).exists():
                write_text(folder / name, text)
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
