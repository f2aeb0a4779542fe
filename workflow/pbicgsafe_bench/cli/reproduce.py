"""Reproduce the paper in a folder."""

import argparse
import os
import shutil
import sys
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe.files import atomically, write_text
from pbicgsafe_bench.project import ROOT
from pbicgsafe_bench.provenance import usable_cores
from pbicgsafe_bench.stack import launching
from pbicgsafe_bench.stack.install import MODULES, install
from pbicgsafe_bench.stack.plan import importable

TAKES_MORE = True
EDITABLE = ("config/config.yaml", "config/README.md", "workflow/profiles/slurm/config.yaml")
SNAKEFILE = """\
# The rules come from the installed pbicgsafe. The settings are in config/config.yaml.
from pbicgsafe_bench.project import ROOT

workflow.include(ROOT / "Snakefile", overwrite_default_target=True)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="by default, this one"
    )
    parser.add_argument("-c", "--cores", default=str(usable_cores()), help="by default, all of them")
    parser.add_argument(
        "-y", "--yes", action="store_true", help="install PETSc without asking, if it is missing"
    )
    parser.add_argument("--init", action="store_true", help="only write the config, to edit it first")
    parser.allow_abbrev = False
    parser.epilog = "Other options go to Snakemake. Put them after DIR."


def _lay_out(folder: Path) -> None:
    """Write what is missing, and never replace a file."""
    snakefile = folder / "Snakefile"
    if snakefile.exists() and b"pbicgsafe" not in snakefile.read_bytes():
        raise UserError(f"{folder} holds another workflow's Snakefile. Name another folder.")
    try:
        for name in (name for name in EDITABLE if not (folder / name).exists()):
            with atomically(folder / name) as scratch:
                shutil.copyfile(ROOT / name, scratch)
        if not snakefile.exists():
            write_text(snakefile, SNAKEFILE)
        (folder / "matrices").mkdir(exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {error.strerror}") from None


def _offer_setup(agreed: bool) -> None:
    problem = "The workflow needs PETSc and MPI, which are not installed. Building them takes about 10 minutes, once."
    if not agreed and sys.stdin.isatty():
        try:
            agreed = input(f"{problem}\nInstall them now? [Y/n] ").strip().lower() in ("", "y", "yes")
        except EOFError:
            print()
    if not agreed:
        raise UserError(f"{problem} Run `pbicgsafe setup`, or add --yes.")
    install()


def _is_config_file(word: str) -> bool:
    return word.endswith((".yaml", ".yml")) and Path(word).is_file()


def run(options: argparse.Namespace) -> int:
    folder = options.folder
    _lay_out(folder)
    print(f"The settings are in {folder / EDITABLE[0]}", flush=True)
    if options.init:
        return 0
    if not {"-n", "--dry-run", "--dryrun"} & set(options.more) and not importable(*MODULES):
        _offer_setup(options.yes)
    environment = os.environ | {"PATH": launching.search_path()}
    # These folders, and config files, were meant from where the user stands.
    listed = filter(None, environment.get("PBICGSAFE_MATRIX_PATH", "").split(os.pathsep))
    environment["PBICGSAFE_MATRIX_PATH"] = os.pathsep.join(
        str(Path(each).expanduser().absolute()) for each in listed
    )
    more = [str(Path(word).absolute()) if _is_config_file(word) else word for word in options.more]
    os.chdir(folder)
    return os.execve(
        sys.executable,
        [sys.executable, "-m", "snakemake", "--cores", options.cores, *more],
        environment,
    )
