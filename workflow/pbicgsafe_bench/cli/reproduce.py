"""Reproduce the paper in a folder."""

import argparse
import contextlib
import os
import sys
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe_bench.plan.layout import EDITABLE, OWN_METHOD, lay_out
from pbicgsafe_bench.project import matrix_path
from pbicgsafe_bench.stack import launching, packages
from pbicgsafe_bench.stack.cores import usable_cores
from pbicgsafe_bench.stack.install import MODULES, install, takes_ready_made
from pbicgsafe_bench.stack.plan import importable

TAKES_MORE = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="by default, this one"
    )
    parser.add_argument("-c", "--cores", default=str(usable_cores()), help="by default, all of them")
    parser.add_argument("-y", "--yes", action="store_true", help="install what is missing without asking")
    parser.add_argument("--init", action="store_true", help="only write the config, to edit it first")
    parser.add_argument(
        "--copy",
        metavar="METHOD",
        help=f"start a small study of your own method, from a copy of a plain one such as p-bicgsafe in {OWN_METHOD}",
    )
    parser.allow_abbrev = False
    parser.epilog = "Other options go to Snakemake. Put them after DIR."


def _offer_setup(agreed: bool) -> None:
    needs = ["its Python packages, which take about a minute to install"] * bool(packages.lacking("workflow"))
    if not importable(*MODULES):
        how = "a minute to fetch from conda-forge" if takes_ready_made() else "10 minutes to build"
        needs.append(f"PETSc and MPI, which take about {how}, once")
    problem = f"The workflow needs {', and '.join(needs)}."
    if needs and not agreed and sys.stdin.isatty():
        with contextlib.suppress(EOFError):
            agreed = input(f"{problem}\nInstall them now? [Y/n] ").strip().lower() in ("", "y", "yes")
    if needs and not agreed:
        raise UserError(f"{problem} Run `pbicgsafe setup`, or add --yes.")
    if needs:
        install()


def _is_config_file(word: str) -> bool:
    return word.endswith((".yaml", ".yml")) and Path(word).is_file()


def run(options: argparse.Namespace) -> int:
    folder = options.folder
    is_kept = (folder / OWN_METHOD).exists()
    lay_out(folder, options.copy)
    if options.copy:
        print(f"The method to edit is in {folder / OWN_METHOD}" + ", which was there and is kept" * is_kept)
    print(f"The settings are in {folder / EDITABLE[0]}", flush=True)
    if options.init:
        return 0
    if packages.lacking("workflow") or not {"-n", "--dry-run", "--dryrun"} & set(options.more):
        _offer_setup(options.yes)
    # These folders, and config files, were meant from where the user stands.
    listed = os.pathsep.join(str(each.absolute()) for each in matrix_path())
    environment = os.environ | {"PATH": launching.search_path(), "PBICGSAFE_MATRIX_PATH": listed}
    more = [str(Path(word).absolute()) if _is_config_file(word) else word for word in options.more]
    os.chdir(folder)
    command = [sys.executable, "-m", "snakemake", "--cores", options.cores, *more]
    return os.execve(sys.executable, command, environment)
