"""The entries of `methods` in the config."""

import contextlib
import re
import shlex
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe_bench.config import names
from pbicgsafe_bench.methods import LABELS, OWN_PIPELINED, Peer, label, method_name


def _petsc_options(given: dict[str, Any] | str) -> dict[str, Any]:
    """From a mapping, or from words as on a command line. The names lose their dashes."""
    if isinstance(given, dict):
        return {name.lstrip("-"): value for name, value in given.items()}
    options: dict[str, Any] = {}
    for word in shlex.split(given):
        if re.match("-[A-Za-z]", word):
            options[word[1:]] = None
        elif not options or options[last := next(reversed(options))] is not None:
            raise ValueError(f"{word!r} is not an option, and does not follow one")
        else:
            options[last] = word
    return options


def _number(value: Any) -> Any:
    """YAML 1.1 reads 1e-12 as text."""
    with contextlib.suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _custom(entry: dict[str, Any]) -> tuple[str, Peer | None]:
    """Its label and what it is. One with neither options nor a label is the plain peer."""
    if ("ksp" in entry) == ("scipy" in entry):
        raise ValueError("give either `ksp` or `scipy`")
    library, name = ("petsc", entry["ksp"].lower()) if "ksp" in entry else ("scipy", entry["scipy"])
    plain, options = method_name(f"{library}-{name}"), entry.get("options", {})
    if library == "petsc":
        options = _petsc_options(options)
        if "pc_type" in options:
            raise ValueError(
                "pc_type is for `preconditioner` to set, so that the tables can say what was solved"
            )
    elif not isinstance(options, dict):
        raise ValueError("SciPy's options are a mapping, such as {restart: 50}")
    else:
        options = {key: _number(value) for key, value in options.items()}
    if not options and "label" not in entry:
        return plain, None
    words = (key if value is None else f"{key} {value}" for key, value in options.items())
    text = entry.get("label", f"{label(plain)} ({', '.join(words)})")
    names.check(text, "label")
    if text in (*LABELS, OWN_PIPELINED, "Matrix", "System", "Cause") or text.startswith(("_", "petsc-")):
        raise ValueError(f"the label {text!r} is reserved. Set another with `label`.")
    return text, {"library": library, "name": name, "options": options}


def methods(entries: list[Any], place: str, extra: tuple[str, ...] = ()) -> tuple[list[str], dict[str, Peer]]:
    """Their names, and what those are that go by a label."""
    found: dict[str, Peer | None] = {}
    for number, entry in enumerate(entries, start=1):
        try:
            plain = isinstance(entry, str)
            name, peer = (entry if entry in extra else method_name(entry), None) if plain else _custom(entry)
            if found.setdefault(name, peer) != peer or len(set(map(label, found))) < len(found):
                raise ValueError(f"two methods have the label {label(name)!r}")
        except ValueError as error:
            raise UserError(f"{place}[{number}]: {error}") from None
    return list(found), {name: peer for name, peer in found.items() if peer}
