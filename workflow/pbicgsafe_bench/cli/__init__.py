"""The `pbicgsafe` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from pbicgsafe import __version__
from pbicgsafe.errors import CompilerOff
from pbicgsafe_bench.errors import UserError

COMMANDS = {
    "solve": "solve the system in a matrix file, serially or under mpiexec",
    "reproduce": "reproduce the paper in a folder",
    "setup": "install MPI, PETSc and their Python bindings",
    "doctor": "check what is installed, and say how to mend it",
}
BAD_INPUT, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    parser = argparse.ArgumentParser(prog="pbicgsafe", description="Pipelined BiCGSafe solvers.")
    parser.add_argument("--version", action="version", version=f"pbicgsafe {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if arguments[:1] == [name]:
            module = import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run, takes_more=getattr(module, "TAKES_MORE", False))
    options, more = parser.parse_known_args(arguments)
    if more and not options.takes_more:
        parser.error(f"unrecognized arguments: {' '.join(more)}")
    options.more = more
    try:
        return options.run(options)
    except (UserError, CompilerOff) as error:
        print(f"pbicgsafe: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("pbicgsafe: interrupted", file=sys.stderr)
        return INTERRUPTED
