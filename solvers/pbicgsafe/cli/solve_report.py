"""What `pbicgsafe solve` prints and draws."""

import argparse
import json
import math
from dataclasses import dataclass
from typing import Any

from pbicgsafe.cli.solve_files import Origin, write_solution, writing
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
    b_norm: float
    origin: Origin


def report(solved: Solved, options: argparse.Namespace) -> None:
    try:
        if options.output:
            write_solution(solved.result.x, options.output)
        if options.plot:
            _plot(solved, options)
    finally:  # a full disk does not cost the summary
        summary = _as_json(solved, options) if options.json else _as_text(solved, options)
        print(summary + "\n", end="", flush=True)  # in one write, as `head` may not wait for a second


def _as_json(solved: Solved, options: argparse.Namespace) -> str:
    names = ("method", "converged", "reason", "iterations", "true_residual", "matvecs", "reductions")
    fields: dict[str, Any] = {
        name: getattr(solved.result, name)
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
    sizes = {"n": solved.n, "nnz": solved.nnz, "block_size": options.block_size, "ranks": solved.ranks}
    origin = solved.origin
    system = {"pc": options.pc, "scaling": "none", "variable": origin.variable, "rhs": options.rhs}
    system |= {"rhs_source": origin.b, "unused_rhs": origin.unused_rhs}
    return json.dumps(fields | system | sizes, allow_nan=False)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _outcome(result: Result) -> str:
    verdict = "converged in" if result.converged else f"did not converge ({result.reason}) after"
    return f"{verdict} {_counted(result.iterations, 'iteration')}"


def _as_text(solved: Solved, options: argparse.Namespace) -> str:
    result, origin = solved.result, solved.origin
    variable = f" ({origin.variable})" if origin.variable else ""
    chosen = f" ({result.preconditioner})" if options.pc == "own-auto" else ""
    blocks = f" in blocks of {options.block_size}" if options.block_size > 1 else ""
    zero = "" if solved.b_norm else ", which is zero"
    unused = (
        f"; the file has its own ({origin.unused_rhs}), which --rhs own uses" if origin.unused_rhs else ""
    )
    work = (result.matvecs, "product"), (result.reductions, "reduction"), (result.restarts, "restart")
    return (
        f"{options.file.name}{variable}: {_counted(solved.n, 'row')}{blocks}, {_counted(solved.nnz, 'nonzero')}, "
        f"{_counted(solved.ranks, 'rank')}, preconditioner {options.pc}{chosen}, scaling none\n"
        f"b = {origin.b}{zero}{unused}\n"
        f"{LABELS[result.method]} {_outcome(result)}, true residual {result.true_residual:.2e}\n"
        + ", ".join(_counted(*entry) for entry in work)
        + (
            f", {_counted(result.pipelined_iterations, 'iteration')} pipelined"
            * bool(result.pipelined_iterations)
        )
    )


def _plot(solved: Solved, options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    result, figure = solved.result, Figure(figsize=(6.4, 4.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    tolerance = relative_tolerance(options, solved.b_norm)
    # A logarithmic axis has no zero, and its ticks overflow near the ends of the range of doubles.
    shown = [value for value in (*result.residuals, result.true_residual, tolerance, 1) if value]
    low, high = max(min(shown), 1e-100) / 10, min(max(shown), 1e100) * 10
    axes.set_ylim(low, high)
    axes.set_yscale("log")
    axes.grid(color="#E4E4E4")
    axes.plot(result.residuals.clip(low, high), linewidth=1.2, label=LABELS[result.method])
    final = min(max(result.true_residual, low), high)
    axes.plot(result.iterations, final, "x", color="black", clip_on=False, label="true residual of x")
    if low < tolerance < high:
        axes.axhline(tolerance, color="grey", linestyle=":", label="tolerance")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    title = options.file.name + ("" if options.pc == "none" else f" with {options.pc}")
    axes.set(xlabel="iteration", ylabel="relative residual")
    axes.set_title(f"{title}: {_outcome(result)}", size=10, parse_math=False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    with writing(options.plot) as stream:
        figure.savefig(stream, format=options.plot.suffix[1:].lower())
