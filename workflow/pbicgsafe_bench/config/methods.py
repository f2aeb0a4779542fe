"""The solvers and preconditioners of the config."""

import contextlib
import re
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.names import METHODS, ONLY_OURS
from pbicgsafe_bench.config import names, schema
from pbicgsafe_bench.jobs import users_files
from pbicgsafe_bench.terms import methods as known
from pbicgsafe_bench.terms.methods import (
    OWN,
    PETSC,
    PLAIN,
    PYTHON,
    REPLACEMENT,
    Peer,
    label,
    method_name,
)

_ONLY_FOR = {
    "replace_every": [REPLACEMENT],
    "replace_until": [REPLACEMENT],
    "pipeline": [OWN],
    "s": ["idr", OWN],
}
_HEADINGS = ("Matrix", "System", "Cause")


def _petsc_options(given: dict[str, Any] | str) -> dict[str, Any]:
    """From a mapping, or from words as on a command line. The names lose their dashes."""
    options: dict[str, Any] = {}
    if isinstance(given, dict):
        options = {name.lstrip("-"): value for name, value in given.items()}
    for word in shlex.split(given) if isinstance(given, str) else ():
        if re.match("-[A-Za-z]", word):
            options[word[1:]] = None
        elif not options or options[last := next(reversed(options))] is not None:
            raise ValueError(f"{word!r} is not an option, and does not follow one")
        else:
            options[last] = word
    if "pc_type" in options:
        raise ValueError("pc_type is for `preconditioner` to set, so that the tables can say what was solved")
    return options


def _number(value: Any) -> Any:
    """YAML 1.1 reads 1e-12 as text."""
    with contextlib.suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _keywords(given: dict[str, Any] | str) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ValueError("these options are a mapping, such as {restart: 50}")
    return {key: _number(value) for key, value in given.items()}


def _file_checksum(place: str) -> str:
    written, _, name = place.rpartition(":")
    if not (written.endswith(".py") and name.isidentifier()):
        raise ValueError(f"{place!r} must name a file and a function in it, such as mine.py:solve")
    if not (path := Path(written).expanduser()).is_file():
        raise ValueError(f"there is no file {written!r}")
    return users_files.checksum([path], path.parent)


def _on_petsc(name: str, given: dict[str, Any] | str) -> Peer:
    """A Python type is a `FILE:CLASS`, or a `MODULE.CLASS` that may be in the workflow's folder."""
    options = _petsc_options(given)
    places = [str(value) for key, value in options.items() if key.endswith("python_type")]
    peer: Peer = {"library": PETSC, "name": name.lower(), "options": options}
    checksums = [
        _file_checksum(place)
        if ":" in place
        else users_files.checksum([*users_files.modules_at(Path(), place)], Path())
        for place in places
    ]
    return peer | {"sha256": " ".join(checksums)} if places else peer


def _of_a_file(place: str, given: dict[str, Any] | str) -> Peer:
    return {"library": PYTHON, "name": place, "options": _keywords(given), "sha256": _file_checksum(place)}


def _users_solver(place: str, given: dict[str, Any] | str) -> Peer:
    solver, (path, _, name) = _of_a_file(place, given), place.rpartition(":")
    is_plain = "reduce" not in solver["options"] and users_files.takes_reduce(Path(path).expanduser(), name)
    return solver | {"library": PLAIN if is_plain else PYTHON}


def _ours(spelling: str, given: dict[str, Any] | str) -> Peer:
    """A compiled or a plain one."""
    if (name := method_name(spelling)) not in (choices := (*METHODS, *known.PLAIN_METHODS)):
        raise ValueError(f"`method` is one of {', '.join(choices)}. For {spelling}, write `ksp` or `scipy`.")
    solver = known.described(name)
    options = schema.fitted(given if isinstance(given, dict) else _keywords(given), "our_options")
    for key in options:
        if solver["name"] not in _ONLY_FOR.get(key, [name]):
            owners = " and ".join(_ONLY_FOR.get(key, ["the compiled methods"]))
            raise ValueError(f"{key} is an option of {owners} only")
    return solver | {"options": options}


def _one_of(entry: dict[str, Any], *keys: str) -> str:
    if len(given := [key for key in keys if key in entry]) != 1:
        *first, last = (f"`{key}`" for key in keys)
        raise ValueError(f"give either {' or '.join([', '.join(first), last])}")
    return given[0]


def _labelled(entry: dict[str, Any], plain: str, words: list[str]) -> str:
    text = entry.get("label", f"{plain} ({', '.join(words)})" if words else plain)
    names.check(text, "label")
    return text


def _in_words(options: dict[str, Any]) -> list[str]:
    return [key if value is None else f"{key} {value}" for key, value in options.items()]


def preconditioner(entry: str | dict[str, Any]) -> Peer:
    """With its `label`."""
    if isinstance(entry, str):
        if entry not in (choices := known.PRECONDITIONERS):
            hint = schema.nearest(entry, choices)
            raise ValueError(f"{entry!r} is not valid. {hint} Any other is {{pc: NAME}}.")
        return known.preconditioner(entry)
    if _one_of(entry, "pc", "python") == "python":
        found, plain = _of_a_file(entry["python"], entry.get("options", {})), entry["python"]
    elif (plain := entry["pc"].lower()) in ("none", *ONLY_OURS) or plain.startswith("own-"):
        if entry.get("options"):
            raise ValueError(f"{plain} takes no options")
        found = preconditioner(plain)
    else:
        found, plain = _on_petsc(plain, entry.get("options", {})), f"PETSc {plain}"
    return found | {"label": _labelled(entry, plain, _in_words(found["options"]))}


def _custom(entry: dict[str, Any]) -> tuple[str, Peer | None]:
    """Its label and what it is. One with nothing but a name is the plain solver."""
    key, given = _one_of(entry, "method", "python", "ksp", "scipy"), entry.get("options", {})
    if key == "python":
        plain, solver = "", _users_solver(entry[key], given)
    elif key == "method":
        solver, plain = _ours(entry[key], given), method_name(entry[key])
    elif key == "ksp":
        plain, solver = method_name(f"petsc-{entry[key]}"), _on_petsc(entry[key], given)
    else:
        solver = known.described(plain := method_name(f"scipy-{entry[key]}")) | {"options": _keywords(given)}
    words = _in_words(solver["options"])
    if "preconditioner" in entry:
        solver["preconditioner"] = preconditioner(entry["preconditioner"])
        words.append(solver["preconditioner"]["label"])
    if plain and not words and "label" not in entry:
        return plain, None
    text = _labelled(entry, known.LABELS.get(plain) or label(plain) or entry[key], words)
    if text in (*known.LABELS, *known.FORMS, *_HEADINGS) or text.startswith(("_", "petsc-")):
        raise ValueError(f"the label {text!r} is reserved. Set another with `label`.")
    return text, solver


def methods(entries: list[Any], place: str, extra: tuple[str, ...] = ()) -> tuple[list[str], dict[str, Peer]]:
    """Their names, and what those are that go by a label."""
    found: dict[str, Peer | None] = {}
    for number, entry in enumerate(entries, start=1):
        try:
            plain = isinstance(entry, str)
            name, peer = (entry if entry in extra else method_name(entry), None) if plain else _custom(entry)
            if found.setdefault(name, peer) != peer or len(set(map(label, found))) < len(found):
                raise ValueError(f"two methods have the label {label(name)!r}")
        except (ValueError, OSError) as error:
            raise UserError(f"{place}[{number}]: {error}") from None
    return list(found), {name: peer for name, peer in found.items() if peer}


def preconditioners(entries: list[Any], place: str, own: Iterable[Peer] = ()) -> dict[str, Peer]:
    """By their labels. Those that solvers have for their `own` are added."""
    found: dict[str, Peer] = {}
    for number, entry in enumerate([*entries, *own], start=1):
        try:
            kind = entry if number > len(entries) else preconditioner(entry)
            if found.setdefault(kind["label"], kind) != kind:
                raise ValueError(f"two preconditioners have the label {kind['label']!r}")
        except (ValueError, OSError) as error:
            raise UserError(f"{place}[{min(number, len(entries))}]: {error}") from None
    return found


def _add(found: dict[str, Peer], method: str, solver: Peer, kind: Peer | None) -> None:
    """The method, under a label that names this preconditioner if one is given."""
    if kind:
        method = f"{known.LABELS.get(method) or label(method)} ({kind['label']})"
        solver = solver | {"preconditioner": kind}
    if found.setdefault(method, solver) != solver:
        raise UserError(f"methods: two methods have the label {label(method)!r}. Set another with `label`.")


def with_each(solvers: dict[str, Peer], kinds: Iterable[Peer], usual: Peer | None) -> dict[str, Peer]:
    """Each solver with each preconditioner, unless it has its own. With the `usual` one it keeps its name."""
    found: dict[str, Peer] = {}
    each: list[Peer | None] = [*kinds] or [usual]
    for kind in each:
        for method, solver in solvers.items():
            own = solver.get("preconditioner")
            if solver["library"] == PLAIN and own == usual == known.preconditioner("none"):
                # It then shares the baseline of the methods that name no preconditioner.
                _add(found, method, {key: solver[key] for key in solver if key != "preconditioner"}, None)
            else:
                _add(found, method, solver, None if own or kind == usual else kind)
    return found


def with_baselines(solvers: dict[str, Peer]) -> dict[str, Peer]:
    """With the plain ssBiCGSafe2 that each plain method is timed against, where that is not among them."""
    found, name = dict(solvers), f"plain-{known.BASELINE}"
    for solver in solvers.values():
        if solver["library"] == PLAIN and known.baseline_of(solver) not in found.values():
            _add(found, name, known.described(name), solver.get("preconditioner"))
    return found
