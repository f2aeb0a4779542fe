"""Text from outside, such as an exception's message or a file's name, made fit to show."""

import re

from pbicgsafe.errors import petsc_cause

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_UNFIT = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def _spelled_out(found: re.Match[str]) -> str:
    code = ord(found[0])
    if 0xDC80 <= code <= 0xDCFF:  # Python's stand-in for a byte of a file's name that is not UTF-8
        return f"\\x{code - 0xDC00:02x}"
    return " " if found[0].isspace() else ascii(found[0])[1:-1]


def printable(text: str) -> str:
    """A terminal's colours are dropped. Other control characters, and bytes that are no letters, are spelled out."""
    return _UNFIT.sub(_spelled_out, _COLOURS.sub("", text))


def last_line(error: BaseException) -> str:
    """Of the exception that began it, as PETSc wraps those of a Python KSP in its own."""
    while type(error).__module__.startswith("petsc4py"):
        if not (inner := error.__cause__ or error.__context__):
            return printable(petsc_cause(error))
        error = inner
    try:
        words = str(error)
    except Exception:
        words = ""
    return " ".join(printable(f"{type(error).__name__}: {words}").split()).removesuffix(":")[:300]
