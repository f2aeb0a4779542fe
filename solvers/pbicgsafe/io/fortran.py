"""Runs of numbers laid out by a Fortran format such as (10I8) or (1P,4D20.12)."""

import re
from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from . import text
from .errors import Malformed, quoted
from .numerals import parse_number

_SCALE = re.compile(r"([+-]?\d{1,2})P,?")
_GROUP = re.compile(r"(\d{0,3})\(([^()]*)\)")
_ITEM = re.compile(r"(\d{0,4})(?:X|(I|F|D|G|E[SN]?)([1-9]\d{0,2})(?:\.(\d{1,3})(?:E\d)?)?)")
_SIGN_AFTER_EXPONENT = re.compile(rb"([ED][+-]\d+)-")
_BATCH = 1 << 16
_PLAIN_EXPONENTS = bytes.maketrans(b"dDE", b"eee")


@dataclass(frozen=True)
class Format:
    fields: tuple[slice, ...]
    letter: str
    decimals: int
    scale: int


@dataclass(frozen=True)
class Run:
    """Numbers, and where the lines that held them were."""

    values: np.ndarray
    lines: Sequence[int]
    ends: Sequence[int]

    def line_of(self, position: int) -> int:
        return self.lines[bisect_right(self.ends, position)]


def parse_format(written: str, line: int) -> Format:
    unsupported = Malformed(f"cannot use the Fortran format {quoted(written)}", line)
    items = "".join(written.upper().split())[1:-1]
    scale = int(match[1]) if (match := _SCALE.search(items)) else 0
    items = _GROUP.sub(lambda group: ",".join([group[2]] * int(group[1] or 1)), _SCALE.sub("", items))
    fields, kinds, column = [], set(), 0
    for item in items.split(","):
        if not (match := _ITEM.fullmatch(item)) or column > 1 << 16:
            raise unsupported
        repeat = int(match[1] or 1)
        if match[2] is None:
            column += repeat
            continue
        kinds.add((match[2], 0 if match[2] == "I" else int(match[4] or 0)))
        for _ in range(repeat):
            fields.append(slice(column, column := column + int(match[3])))
    if len(kinds) != 1 or not fields:
        raise unsupported
    letter, decimals = kinds.pop()
    return Format(tuple(fields), letter, decimals, scale)


class Cards:
    """The lines of a file, read run by run. Blank lines are passed over."""

    def __init__(self, lines: Iterator[tuple[int, bytes]], line: int) -> None:
        self._lines = ((number, row) for number, row in lines if row.strip(b" \t\n\f\x1a"))
        self._line = line

    def next_line(self) -> int | None:
        return next(self._lines, (None, b""))[0]

    def read(self, count: int, layout: Format, what: str, *, more_follow: bool = False) -> Run:
        """The next `count` numbers. With `more_follow`, their last line may hold others too."""
        batches, lines, ends = [np.zeros(0)], array("q"), array("q")
        words: list[bytes] = []
        word_lines: list[int] = []
        before: list[bytes] = []
        seen = 0
        while seen < count:
            self._line, row = next(self._lines, (self._line, b""))
            wanted = min(len(layout.fields), count - seen)
            found = _split(row, layout, wanted)
            if not row.endswith(b"\n") and (len(found) < wanted or _is_cut(row, before, found, layout)):
                raise Malformed(f"the file is truncated in its {count} {what}", self._line)
            if len(found) < wanted or (len(found) > wanted and not more_follow):
                fault = "too few" if len(found) < wanted else "too many"
                raise Malformed(
                    f"{fault} {what}: expected {wanted} on this line, found {len(found)}", self._line
                )
            words += found[:wanted]
            word_lines += [self._line] * wanted
            seen, before = seen + wanted, found
            lines.append(self._line)
            ends.append(seen)
            if len(words) >= _BATCH or seen == count:
                batches.append(_convert(words, word_lines, layout))
                words, word_lines = [], []
        return Run(np.concatenate(batches), lines, ends)


def _split(row: bytes, layout: Format, wanted: int) -> list[bytes]:
    """Splits at blanks if that gives the right count, since many programs miss their own columns."""
    words = row.split()
    if len(words) < wanted:
        words = _SIGN_AFTER_EXPONENT.sub(rb"\1 -", row).split()
    if row.count(b".") <= len(words) and not (b"E " in row or b"D " in row):
        crowded = len(words) > wanted and not row[layout.fields[wanted - 1].stop :].strip()
        if len(words) == wanted or crowded:
            return words
    # Fields touch, or an old compiler left a blank for the sign of the exponent.
    fields = [row[field].strip().replace(b"E ", b"E+").replace(b"D ", b"D+") for field in layout.fields]
    while fields and not fields[-1]:
        fields.pop()
    # What lies beyond column 72 may be the card's serial number.
    end = layout.fields[-1].stop
    if (beyond := row[end:]).strip() and not (end <= 72 and not row[end:72].strip() and len(row) <= 81):
        fields.append(beyond)
    return fields


def _is_cut(row: bytes, before: list[bytes], found: list[bytes], layout: Format) -> bool:
    """Whether a last line without a line feed stops short of the end of its last field."""
    if len(found) > len(layout.fields) or len(row) >= layout.fields[len(found) - 1].stop:
        return False
    in_columns = [row[field].strip() for field in layout.fields[: len(found)]] == found
    return in_columns or text.looks_cut([text.decode(word) for word in before + found])


def _convert(words: list[bytes], lines: list[int], layout: Format) -> np.ndarray:
    joined = b" ".join(words).translate(_PLAIN_EXPONENTS)
    if layout.letter == "I":
        plain = not joined.translate(None, b"0123456789 +-")
    else:
        plain = (
            not joined.translate(None, b"0123456789 +-.e")
            and joined.count(b".") == len(words)
            and (layout.scale == 0 or joined.count(b"e") == len(words))
        )
    if plain and joined.count(b" ") == len(words) - 1:
        try:
            values = np.array(list(map(float, joined.split(b" "))))
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    return np.array(
        [_convert_one(text.decode(word), line, layout) for word, line in zip(words, lines, strict=True)]
    )


def _convert_one(word: str, line: int, layout: Format) -> float:
    if not word:
        raise Malformed("a field is blank", line)
    value = parse_number(word, line)
    if layout.letter == "I":
        if not value.is_integer():
            raise Malformed(f"{quoted(word)} is not a whole number", line)
        return value
    if value and layout.decimals and "." not in word:
        raise Malformed(
            f"{quoted(word)} is ambiguous: without a decimal point, Fortran would take its last "
            f"{layout.decimals} digits as decimals",
            line,
        )
    if value and layout.scale and not re.search(r"[\d.][edqEDQ+-]", word):
        if layout.letter != "F":
            raise Malformed(
                f"{quoted(word)} is ambiguous: it has no exponent under a {layout.scale}P scale", line
            )
        return parse_number(f"{word}e{-layout.scale}", line)
    return value
