"""What was solved, in words: which b, preconditioner and scaling."""

from pathlib import Path
from typing import Any

from pbicgsafe_bench.project import published
from pbicgsafe_bench.terms.methods import OURS, REPLACEMENT

PLAIN = {"rhs": "ones", "preconditioner": "none", "scaling": "none"}


def system(protocol: dict[str, Any]) -> dict[str, str]:
    """The fields of a table's row."""
    fields = {key: protocol.get(key, default) for key, default in PLAIN.items()}
    return fields | ({"rhs": f"random, seed {protocol['seed']}"} if fields["rhs"] == "random" else {})


def as_run(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's protocol, with the options that one of the library's methods had in its place."""
    solver = settings.get("peer") or {}
    is_ours = solver.get("library") == OURS or solver.get("name") == REPLACEMENT
    return settings["protocol"] | (solver["options"] if is_ours else {})


def in_words(fields: dict[str, Any], briefly: bool = False) -> str:
    """`briefly` leaves out what is as in the paper."""
    rhs, preconditioner, scaling = (fields[key] for key in PLAIN)
    named = {"ones": "b = A·1", "own": "the file's own b"}
    words = {
        "rhs": named.get(rhs) or (f"b {rhs}" if rhs.startswith("random, ") else f"b from {Path(rhs).name}"),
        "preconditioner": f"{'no' if preconditioner == 'none' else preconditioner} preconditioner",
        "scaling": f"{'no' if scaling == 'none' else scaling} scaling",
    }
    return ", ".join(text for key, text in words.items() if not briefly or fields[key] != PLAIN[key])


def follows_paper(protocol: dict[str, Any]) -> bool:
    return not protocol["safeguards"] and protocol.items() >= published()["protocol"].items()
