"""Check what is installed, and say how to mend it."""

import argparse

from pbicgsafe_bench.stack.diagnosis import diagnose


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It exits with 1 if something is broken or mismatched. PETSc being absent is no fault."


def run(options: argparse.Namespace) -> int:
    broken = False
    for finding in diagnose():
        print(f"{finding.state:8}{finding.text}", flush=True)
        if finding.remedy:
            print(f"{'':8}-> {finding.remedy}")
        broken |= finding.state == "BROKEN"
    return int(broken)
