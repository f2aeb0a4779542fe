"""The harness's subcommands of `pbicgsafe`. They load with none of the `workflow` extra's packages."""

from pbicgsafe.cli import main as main  # what the scripts of earlier installs call
