"""One number as a person or a Fortran program writes it."""

import math
import re

from .errors import Malformed, quoted

# Fortran drops the letter from a three-digit exponent: 1.5-300.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII | re.IGNORECASE
)
_COMPLEX = re.compile(
    r"\(?(.*?[\d.])?? *([+-]?) *((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)[ij]\)?", re.ASCII | re.IGNORECASE
)
SPREADSHEET_ERROR = (
    r"(?:#[¡¿]?[^\sa-z,;#!?]+[!?]|#N/?[A-Z]\b|#(?:DIV/0|ERROR|NAME|NULL|NUM|REF|VALUE)\b|Err:\d+)"
)
"""#DIV/0!, #N/A and their kin in any language, which are not comments."""
_MISSING = re.compile(rf"{SPREADSHEET_ERROR}|(?i:[+-]?(nan|inf|infinity|1\.#.*)|n/?a|null|none)")


def looks_numeric(word: str) -> bool:
    """Whether a word is a number, or stands where one went wrong."""
    word = word.replace("\N{MINUS SIGN}", "-")
    return bool(_NUMBER.fullmatch(word) or _MISSING.fullmatch(word) or _complex_parts(word))


def parse_cell(cell: str, line: int, decimal_comma: bool) -> complex:
    """As `parse_number`, for a table, which may also hold 1,5 or 1+2i."""
    if not cell:
        raise Malformed("a cell is empty: write 0 for a zero", line)
    word = cell.replace(",", ".") if decimal_comma and cell.count(",") == 1 else cell
    if parts := _complex_parts(word):
        return complex(*(parse_number(part, line) for part in parts))
    return parse_number(word, line)


def _complex_parts(word: str) -> tuple[str, str] | None:
    if word[-1] not in "ijIJ)" or len(word) > 200:
        return None
    match = _COMPLEX.fullmatch(word.replace("+-", "-"))
    if not match or (match[1] and not (match[2] and _NUMBER.fullmatch(match[1]))):
        return None
    return match[1] or "0", match[2] + match[3]


def parse_number(word: str, line: int) -> float:
    """A finite number, or the reason why `word` is not one."""
    if match := _NUMBER.fullmatch(word.replace("\N{MINUS SIGN}", "-")):
        value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
        if math.isfinite(value):
            return value
        raise Malformed(f"{quoted(word)} is infinite in double precision", line)
    if re.fullmatch(SPREADSHEET_ERROR, word):
        raise Malformed(f"{quoted(word)} is a spreadsheet's error, not a number", line)
    if re.match(r"[+-]?(nan|1\.#(qnan|snan|ind))", word, re.IGNORECASE):
        raise Malformed(f"the value is NaN ({quoted(word)})", line)
    if re.fullmatch(r"[+-]?(inf|infinity|1\.#inf.*)", word, re.IGNORECASE):
        raise Malformed(f"the value is infinite ({quoted(word)})", line)
    if re.fullmatch(r"[+-]?[\d.]*,\d[\d,.]*([ed][+-]?\d+)?", word, re.IGNORECASE):
        raise Malformed(
            f"{quoted(word)} has a decimal comma or a comma as a separator: write numbers as 1234.5", line
        )
    raise Malformed(f"{quoted(word)} is not a number", line)


def index_fault(axis: str, index: float, size: int) -> str:
    """Why `index` is not between 1 and `size`."""
    if index == 0:
        return f"{axis} index 0: indices start at 1 in this format, and the file seems to be 0-based"
    if index % 1:
        return f"{axis} index {index} is not a whole number"
    return f"{axis} index {index:.0f} is out of range 1 to {size}"
