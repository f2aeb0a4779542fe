"""A hook for hatchling, which writes the commit into a wheel or a source archive."""

import json
import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "workflow/pbicgsafe_bench/report"


class Stamp(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """An editable install asks git each time, and a source archive has its stamp already."""
        self.scratch, root = tempfile.TemporaryDirectory(), Path(self.root)
        if version != "editable" and not (root / FOLDER / "commit.json").exists():
            commit = runpy.run_path(str(root / FOLDER / "commit.py"))["commit"](root)
            (stamp := Path(self.scratch.name, "commit.json")).write_text(json.dumps(commit), encoding="utf-8")
            build_data["force_include"][str(stamp)] = f"{FOLDER}/commit.json"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
