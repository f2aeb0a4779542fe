"""One number as a person or a Fortran program writes it."""

import math
import re

from .errors import Malformed, quoted

# Fortran drops the letter from a three-digit exponent: 1.5-300.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII | re.IGNORECASE
)


def parse_number(word: str, line: int) -> float:
    """A finite number, or the reason why `word` is not one."""
    if match := _NUMBER.fullmatch(word.replace("\N{MINUS SIGN}", "-")):
        value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
        if math.isfinite(value):
            return value
        raise Malformed(f"{quoted(word)} is infinite in double precision", line)
    if re.match(r"[+-]?(nan|1\.#(qnan|snan|ind))", word, re.IGNORECASE):
        raise Malformed(f"the value is NaN ({quoted(word)})", line)
    if re.fullmatch(r"[+-]?(inf|infinity|1\.#inf.*)", word, re.IGNORECASE):
        raise Malformed(f"the value is infinite ({quoted(word)})", line)
    if re.fullmatch(r"[+-]?[\d.]*,\d[\d,.]*([ed][+-]?\d+)?", word, re.IGNORECASE):
        raise Malformed(
            f"{quoted(word)} has a decimal comma or a comma as a separator: write numbers as 1234.5", line
        )
    raise Malformed(f"{quoted(word)} is not a number", line)


def index_fault(axis: str, index: int, size: int) -> str:
    """Why `index` is not between 1 and `size`."""
    if index == 0:
        return f"{axis} index 0: indices start at 1 in this format, and the file seems to be 0-based"
    return f"{axis} index {index} is out of range 1 to {size}"
