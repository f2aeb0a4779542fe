"""Solve the system in a matrix file, serially or under mpiexec."""

import argparse
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from pbicgsafe.cli.solve_memory import fit_limit, load_first, too_little
from pbicgsafe.cli.solve_ranks import all_or_none
from pbicgsafe.errors import CompilerOff, UserError
from pbicgsafe.launcher import launched_rank, launched_ranks, world
from pbicgsafe.memory import lacks_memory
from pbicgsafe.names import (
    BLOCK_SIZES,
    DEFAULT_METHOD,
    METHODS,
    MOST_SHADOW_VECTORS,
    ONLY_OURS,
    OWN_PRECONDITIONERS,
    PRODUCTS,
    REPLACE_EVERY,
    SHADOW_VECTORS,
    SWITCH,
    method_name,
)

TAKES_MORE = True
"""So that unknown arguments are refused here, in one line and on one rank."""
SCIPY_PCS = ("none", "jacobi", "ilu", *OWN_PRECONDITIONERS)


def _is_first_rank() -> bool:
    return launched_ranks() == 1 or launched_rank() == 0


def _refuse(parser: argparse.ArgumentParser, message: str) -> NoReturn:
    if _is_first_rank():
        parser.exit(2, f"pbicgsafe: {message}\n")
    parser.exit(0)


def _preconditioner(text: str) -> str:
    """A name that only we have needs no prefix."""
    return f"own-{name}" if (name := text.lower()) in ONLY_OURS else name


def _method(text: str) -> str:
    try:
        return method_name(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _switch(text: str) -> object:
    if text.lower() not in SWITCH:
        raise argparse.ArgumentTypeError(f"must be auto, true or false, not {text!r}")
    return SWITCH[text.lower()]


def _number(least: int, whole: bool) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf or (whole and value % 1):
            kind = "whole" if whole else "finite"
            raise argparse.ArgumentTypeError(f"must be a {kind} number, {least} or more, not {text!r}")
        return int(value) if whole else value

    return parse


def _bytes(text: str) -> float:
    """A kB is 1000 bytes, and a KiB 1024."""
    found = re.fullmatch(
        r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?) *(?:([kmgt])(i?))?(?:b|bytes)?", text.strip().lower()
    )
    if found:
        size = float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
        if size < math.inf:
            return size
    raise argparse.ArgumentTypeError(f"must be a number of bytes, such as 4e9, 500MB or 4GiB, not {text!r}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.error = partial(_refuse, parser)  # type: ignore[method-assign]
    parser.epilog = (
        "Exit status: 0 if every solve converged, 1 if one did not, 2 for bad input or too little memory."
    )
    add, tolerance = parser.add_argument, _number(0, whole=False)
    add("file", type=Path, metavar="FILE", help="the matrix A")
    add(
        "--rhs",
        help="b: a file with a vector or with a right-hand side in each column, 'own' for the one in FILE, "
        "or 'ones' for A times a vector of ones (the default)",
    )
    add(
        "--all-columns",
        action="store_true",
        help="solve for every column of b, where the file could also be read as one vector, as with --rhs own",
    )
    add(
        "--trans",
        type=str.upper,
        choices=("N", "T", "H"),
        default="N",
        help="solve with A (N, the default), its transpose (T) or its conjugate transpose (H)",
    )
    add("--variable", metavar="NAME", help="which array of a MATLAB, Octave or NumPy file is A (default: A)")
    add(
        "--rhs-variable", metavar="NAME", help="which array or column is b, in the --rhs file or else in FILE"
    )
    add(
        "--layout",
        choices=("triplets", "dense"),
        help="whether a text table has lines of i j v, or is A itself",
    )
    add("--base", type=int, choices=(0, 1), help="the first index in lines of i j v")
    add(
        "--block-size",
        type=int,
        choices=(1, *BLOCK_SIZES),
        default=1,
        metavar="N",
        help=f"the unknowns in each cell, up to {BLOCK_SIZES[-1]}: the product and own-ilu then go by blocks",
    )
    add("--method", type=_method, default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (the default)")
    # This abbreviation stays --method's, though --memory-budget begins with it too.
    add("--me", dest="method", type=_method, default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    add("--rtol", type=tolerance, default=1e-8, help="stop at ||b - A x|| <= RTOL ||b|| (default: 1e-8)")
    add("--atol", type=tolerance, default=0.0, help="or at ||b - A x|| <= ATOL (default: 0)")
    add("--maxiter", type=_number(0, whole=True), default=10_000, help="the most iterations (default: 10000)")
    add(
        "--pc",
        type=_preconditioner,
        default="none",
        help="the right preconditioner: none (the default); own-auto, which chooses among our own-jacobi, "
        "own-ilu, own-ilut, own-amg and own-lu; own-block-jacobi; jacobi, ilu, or with PETSc any of its PC types",
    )
    add(
        "--memory-budget",
        type=_bytes,
        metavar="BYTES",
        help="the most that one of our preconditioners may take in a process, such as 4GB "
        "(default: half of the machine's memory, shared among its ranks)",
    )
    add(
        "--pipeline",
        type=_switch,
        nargs="?",
        const=True,
        default="auto",
        metavar="auto|true|false",
        help="whether p-bicgsafe-auto is pipelined (default: auto, which is where the latency repays it)",
    )
    add("--no-safeguards", dest="safeguards", action="store_false", help="run the method as printed")
    add(
        *("-m", "--replace-every"),
        type=_number(1, whole=True),
        default=REPLACE_EVERY,
        metavar="m",
        help="p-bicgsafe-rr replaces the residual every m iterations (default: %(default)s)",
    )
    add(
        *("-M", "--replace-until"),
        type=_number(0, whole=True),
        metavar="M",
        help="but only before iteration M (default: to the end)",
    )
    add(
        "-s",
        type=int,
        choices=range(1, MOST_SHADOW_VECTORS + 1),
        default=SHADOW_VECTORS,
        metavar="S",
        help="the shadow vectors of IDR(s) (default: %(default)s)",
    )
    add("--product", choices=PRODUCTS, default="auto", help="how to multiply by A (default: auto)")
    add("--output", type=Path, help="write x: Matrix Market for .mtx, NumPy for .npy, otherwise text")
    add("--plot", type=Path, help="draw the residual history: .png, .pdf or .svg")
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments for `pbicgsafe.Solver`."""
    names = ("method", "rtol", "atol", "maxiter", "safeguards", "replace_every", "replace_until", "product")
    return {name: getattr(options, name) for name in (*names, "pipeline", "s", "memory_budget")}


def run(options: argparse.Namespace) -> int:
    """Only the first rank reports, and sets the status: some launchers kill the rest when one rank fails."""
    try:
        return _run(options)
    except Exception as error:
        short = lacks_memory(error)
        if not (short or isinstance(error, UserError | CompilerOff)):
            raise
        if not _is_first_rank():
            return 0
        if short and "not enough memory" not in str(error):
            raise too_little(options) from None
        raise


def _run(options: argparse.Namespace) -> int:
    if options.more:
        raise UserError(f"unrecognized arguments: {' '.join(options.more)}")
    if options.rhs == "ones" and options.rhs_variable:
        raise UserError("--rhs-variable names a vector in a file, so it cannot go with --rhs ones")
    if options.rhs == "ones" and options.all_columns:
        raise UserError("--all-columns takes the columns of a file, so it cannot go with --rhs ones")
    if options.pc == "eisenstat" and options.trans != "N":  # PETSc crashes if it is applied transposed
        raise UserError(f"--pc eisenstat has no transpose, so it cannot go with --trans {options.trans}")
    if options.rhs is None:
        options.rhs = "own" if options.rhs_variable or options.all_columns else "ones"
    on_petsc = launched_ranks() > 1 or options.pc not in SCIPY_PCS or options.product == "petsc"
    fit_limit(options, on_petsc)
    # The imports are late, so that --help is quick and a serial solve loads neither PETSc nor MPI.
    if on_petsc:
        _require_petsc(options)
        with all_or_none(str(too_little(options))) as comm:
            from pbicgsafe.cli import solve_petsc

            load_first(options)
            solved = solve_petsc.solve_file(comm, options, _settings(options))
    else:
        from pbicgsafe.cli import solve_scipy

        load_first(options)
        solved = solve_scipy.solve_file(options, _settings(options))
    if solved is None:
        return 0
    from pbicgsafe.cli.solve_report import report

    report(solved, options)
    return 0 if solved.result.converged else 1


def _require_petsc(options: argparse.Namespace) -> None:
    """Say which argument needs it, if it is missing."""
    if launched_ranks() == 1:
        try:
            world(1)
        except UserError as error:
            pc = f"--pc {options.pc} is not one of {', '.join(SCIPY_PCS)}, and so"
            raise UserError(
                f"{'--product petsc' if options.pc in SCIPY_PCS else pc} needs PETSc. {error}"
            ) from None
