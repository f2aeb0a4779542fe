"""A function in a user's file."""

import functools
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError

_WORKFLOW = Path.cwd()
_current: list[Path] = []
_set_aside: dict[Path, dict[str, Any]] = {}


def _is_from(folder: Path, name: str, module: Any) -> bool:
    file, first = Path(str(getattr(module, "__file__", ""))), name.partition(".")[0]
    return file == folder / f"{first}.py" or folder / first in file.parents


def _enter(folder: Path) -> None:
    """Let imports find its files. Those of another folder step aside, as two versions of a solver share their names."""
    if _current == [folder]:
        return
    for other in _current:
        names = [name for name, module in list(sys.modules.items()) if _is_from(other, name, module)]
        _set_aside[other] = {name: sys.modules.pop(name) for name in names}
        sys.path.remove(str(other))
    _current[:] = [folder]
    sys.path.insert(0, str(folder))
    sys.modules.update(_set_aside.get(folder, {}))


@functools.cache
def _module(path: Path) -> tuple[Any, Path]:
    """With the working folder that importing it left, which its functions expect."""
    name = f"{path.stem}_of_the_user" if path.stem in sys.modules else path.stem
    spec: Any = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module, Path.cwd()


def function(place: str) -> Callable[..., Any]:
    """From `FILE:NAME`."""
    path, _, name = place.rpartition(":")
    _enter((file := _WORKFLOW / Path(path).expanduser()).parent)
    module, folder = _module(file)
    os.chdir(folder)
    found = getattr(module, name, None)
    if not callable(found):
        raise UserError(f"{path} has no function {name}")
    return found
