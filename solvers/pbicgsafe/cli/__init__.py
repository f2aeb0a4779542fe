"""The `pbicgsafe` command.

A subcommand is a module with `add_arguments` and `run`, and a docstring that sums it up. Other packages add
theirs as entry points in the group `pbicgsafe.commands`.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from pbicgsafe import __version__
from pbicgsafe.errors import CompilerOff, UserError

BAD_INPUT, INTERRUPTED = 2, 130


def _commands(wanted: str | None) -> dict[str, ModuleType]:
    commands = {"solve": import_module(f"{__name__}.solve")}
    if wanted not in commands:
        from importlib.metadata import entry_points

        commands |= {entry.name: entry.load() for entry in entry_points(group="pbicgsafe.commands")}
    return commands


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    parser = argparse.ArgumentParser(prog="pbicgsafe", description="Pipelined BiCGSafe solvers.")
    parser.add_argument("--version", action="version", version=f"pbicgsafe {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in _commands(next(iter(arguments), None)).items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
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
