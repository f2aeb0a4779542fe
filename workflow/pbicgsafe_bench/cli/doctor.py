"""Check what is installed, and say how to mend it."""

import argparse

from pbicgsafe_bench.stack.diagnosis import diagnose


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It exits with 1 if something is broken or mismatched. PETSc being absent is no fault."


def run(options: argparse.Namespace) -> int:
    broken = False
    for finding in diagnose():
        print(f"{finding.state:8}{finding.text}", flush=True)
        for place, line in enumerate(finding.remedy.splitlines()):
            print(f"{'':8}{'  ' if place or finding.state == 'ok' else '->'} {line}")
        broken |= finding.state == "BROKEN"
    return int(broken)
