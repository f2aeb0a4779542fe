"""Which commit this code is. It imports nothing of ours, as the build of a wheel runs it too."""

import json
import subprocess
from pathlib import Path
from typing import Any

STAMP = Path(__file__).with_name("commit.json")
"""A wheel or a source archive has it, from workflow/stamp_build.py."""
UNKNOWN = {"commit": None, "modified": None}


def _git(root: Path, *words: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(root), *words]
    return subprocess.run(command, capture_output=True, check=True, timeout=30).stdout.decode(
        errors="replace"
    )


def commit(root: Path, stamp: Path = STAMP) -> dict[str, Any]:
    """The `commit`, and whether any file had been `modified` since. Both are None if that is unknown.

    Only a repository at `root` itself is asked, since an installed copy may lie inside someone else's.
    """
    try:
        if not (root / ".git").exists():
            stamped = json.loads(stamp.read_bytes())
            return {key: stamped[key] for key in UNKNOWN}
        # A user's own matrices or solvers in the checkout do not change this software.
        changes = _git(root, "status", "--porcelain", "--untracked-files=no")
        changes += _git(root, "status", "--porcelain", "--", "solvers", "workflow")
        return {"commit": _git(root, "rev-parse", "HEAD").strip(), "modified": bool(changes)}
    except (OSError, ValueError, KeyError, TypeError, subprocess.SubprocessError):
        return dict(UNKNOWN)
