"""Modules that earlier releases had under other names can still be imported by those."""

import importlib
import importlib.util
import sys
from typing import Any

MOVED = {
    **{name: f"control.{name}" for name in ("driver", "pipelining", "system", "workspace")},
    **{name: f"engine.{name}" for name in ("reductions", "vectors", "watcher")},
    **{f"kernels.{name}": f"engine.{name}" for name in ("compiler", "norms", "packs", "sweeps")},
    "kernels": "engine",
    "kernels.polling": "engine.header",
    **dict.fromkeys(("stopping", "control.stopping"), "control.criterion"),
    **dict.fromkeys(("checkpoints", "control.watch"), "control.progress"),
    **dict.fromkeys(("cycle", "record", "control.referee", "control.best"), "control.cycle"),
    "control.patience": "control.attempts",
    "frontends.ksp": "ksp",
    "frontends.petsc_test": "frontends.petsc_criterion",
    "frontends.petsc_preconditioner": "frontends.petsc",
    "methods.breakdowns": "methods.status",
    "preconditioners.ladder": "_pickles",
    "preconditioners.threshold": "preconditioners.direct.superlu",
    "space": "methods.space",
}


class Finder:
    """It is also the loader, which puts the module itself under the old name."""

    def __init__(self, package: str, moved: dict[str, str]) -> None:
        self.new_names = {f"{package}.{old}": f"{package}.{new}" for old, new in moved.items()}

    def find_spec(self, name: str, *unused: Any) -> Any:
        loader: Any = self
        return importlib.util.spec_from_loader(name, loader) if name in self.new_names else None

    def create_module(self, spec: Any) -> None:
        """Python's own will do until it is replaced."""

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(self.new_names[module.__name__])
