"""What `pbicgsafe solve` prints."""

import argparse
import json
import math
import sys
from dataclasses import dataclass
from typing import Any

from pbicgsafe.cli.solve_files import TRANSPOSED, Origin, write_solution
from pbicgsafe.cli.solve_plot import plot
from pbicgsafe.cli.solve_progress import relative_tolerance
from pbicgsafe.names import LABELS
from pbicgsafe.result import Result


@dataclass(frozen=True)
class Solved:
    result: Result
    """Its x is an array of all the entries, if they are to be written."""
    n: int
    nnz: int
    ranks: int
    b_norms: list[float]
    origin: Origin


def report(solved: Solved, options: argparse.Namespace) -> None:
    try:
        if options.output:
            write_solution(solved.result.x, options.output)
        if options.plot:
            tolerances = [relative_tolerance(options, norm) for norm in solved.b_norms]
            plot(solved.result, tolerances, _title(solved.result, options), options.plot)
    finally:  # a full disk does not cost the summary
        summary = _as_json(solved, options) if options.json else _as_text(solved, options)
        print(summary + "\n", end="", flush=True)  # in one write, as `head` may not wait for a second
        if solved.origin.is_first_of_many:
            note = (
                "has several columns, and only the first was solved for. --all-columns solves for them all."
            )
            print(f"pbicgsafe: {solved.origin.b} {note}", file=sys.stderr)


def _fields(result: Result) -> dict[str, Any]:
    names = ("method", "converged", "reason", "iterations", "true_residual", "matvecs", "reductions")
    fields: dict[str, Any] = {
        name: getattr(result, name)
        for name in (
            *names,
            "restarts",
            "product",
            "pipelined_iterations",
            "progress",
            "permuted",
            "cgs_iterations",
            "idr_iterations",
            "preconditioner",
        )
    }
    if not math.isfinite(fields["true_residual"]):
        fields["true_residual"] = None
    return fields


def _as_json(solved: Solved, options: argparse.Namespace) -> str:
    sizes = {"n": solved.n, "nnz": solved.nnz, "block_size": options.block_size, "ranks": solved.ranks}
    origin = solved.origin
    system = {"pc": options.pc, "scaling": "none", "variable": origin.variable, "rhs": options.rhs}
    system |= {"rhs_source": origin.b, "unused_rhs": origin.unused_rhs}
    if options.trans != "N":
        system["trans"] = options.trans
    fields = _fields(solved.result) | system | sizes
    if len(solved.b_norms) > 1 or options.all_columns:
        fields["columns"] = [_fields(column) for column in solved.result.columns]
    return json.dumps(fields, allow_nan=False)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _outcome(result: Result) -> str:
    if (count := len(result.columns)) > 1:
        if result.converged:
            return (
                f"converged for all {count:,} columns, in at most {_counted(result.iterations, 'iteration')}"
            )
        return f"did not converge for {sum(not each.converged for each in result.columns):,} of {count:,} columns"
    verdict = "converged in" if result.converged else f"did not converge ({result.reason}) after"
    return f"{verdict} {_counted(result.iterations, 'iteration')}"


def _title(result: Result, options: argparse.Namespace) -> str:
    trans = {"N": "", "T": " transposed", "H": " conjugated and transposed"}[options.trans]
    pc = "" if options.pc == "none" else f" with {options.pc}"
    gap = "\n" if trans or len(result.columns) > 1 else " "
    return f"{options.file.name}{trans}{pc}:{gap}{_outcome(result)}"


def _table(solved: Solved) -> str:
    """A line for each right-hand side."""
    lines = ["column  iterations  true residual  outcome\n"]
    for number, (each, norm) in enumerate(zip(solved.result.columns, solved.b_norms, strict=True), 1):
        remark = " (b is zero)" if not norm else "" if math.isfinite(norm) else " (b is not finite)"
        lines.append(
            f"{number:6}  {each.iterations:10,}  {each.true_residual:13.2e}  {each.reason}{remark}\n"
        )
    return "".join(lines)


def _as_text(solved: Solved, options: argparse.Namespace) -> str:
    result, origin = solved.result, solved.origin
    variable = f" ({origin.variable})" if origin.variable else ""
    chosen = f" ({result.preconditioner})" if options.pc == "own-auto" else ""
    blocks = f" in blocks of {options.block_size}" if options.block_size > 1 else ""
    trans = "" if options.trans == "N" else f", solving with {TRANSPOSED[options.trans]}"
    if (count := len(solved.b_norms)) > 1:
        remark, table, residual = f", {count:,} right-hand sides", _table(solved), "largest true residual"
    else:
        remark, table, residual = "" if solved.b_norms[0] else ", which is zero", "", "true residual"
    pipelined = sum(column.pipelined_iterations for column in result.columns)
    unused = (
        f"; the file has its own ({origin.unused_rhs}), which --rhs own uses" if origin.unused_rhs else ""
    )
    work = (result.matvecs, "product"), (result.reductions, "reduction"), (result.restarts, "restart")
    return (
        f"{options.file.name}{variable}: {_counted(solved.n, 'row')}{blocks}, {_counted(solved.nnz, 'nonzero')}, "
        f"{_counted(solved.ranks, 'rank')}, preconditioner {options.pc}{chosen}, scaling none{trans}\n"
        f"b = {origin.b}{remark}{unused}\n{table}"
        f"{LABELS[result.method]} {_outcome(result)}, {residual} {result.true_residual:.2e}\n"
        + ", ".join(_counted(*entry) for entry in work)
        + f", {_counted(pipelined, 'iteration')} pipelined" * bool(pipelined)
    )
