"""Proves that lines of numbers are in the plain form that SciPy's fast reader reads rightly.

That reader stops at the first character it does not expect and drops the rest of the line, so it
must only see text that has been checked. A regular expression would take far longer than the
read. Here each class of characters is a bit mask, 64 characters to a word, and one cursor per line
moves through the grammar: adding a cursor to a mask carries it to the end of a run.
"""

import numpy as np

_ONE, _LAST = np.uint64(1), np.uint64(63)


def count_plain_lines(text: bytes, indices: int, values: int) -> tuple[int, int] | None:
    """The numbers of plain lines and of all lines, or None if one is neither plain nor blank.

    A plain line is `indices` unsigned integers, then `values` numbers such as -1.5e+02, with spaces
    between them. `text` ends with a line feed.
    """
    digit, space, newline, point, minus, plus, exponent = _masks(text)
    after_newline, after_space = _step(newline), _step(space)
    after_newline[0] |= _ONE
    # Most files have single spaces and none at the ends of a line, and a step is cheaper than a skip.
    padded = ((after_newline | after_space) & space | after_space & newline).any()

    cursors = _skip(after_newline, space) if padded else after_newline
    blank = cursors & newline
    for column in range(indices + values):
        if column:
            cursors = _skip(cursors & space, space) if padded else _step(cursors & space)
        if column < indices:
            cursors = _skip(cursors & digit, digit)
            continue
        cursors = _optional(cursors, minus)
        whole = _skip(cursors & digit, digit)
        cursors = _skip(_optional(whole, point) | _step(cursors & point) & digit, digit)
        power = _optional(_step(cursors & exponent), minus | plus)
        cursors = cursors & ~exponent | _skip(power & digit, digit)
    plain = (_skip(cursors, space) if padded else cursors) & newline
    if not np.array_equal(plain | blank, newline):
        return None
    lines = _count(newline)
    return _count(plain) if blank.any() else lines, lines


def _masks(text: bytes) -> list[np.ndarray]:
    """Where the digits, spaces, line feeds, points, minus signs, plus signs and exponent letters are."""
    chars = np.frombuffer(text, np.uint8)
    padded = np.empty((chars.size // 64 + 1) * 64, bool)
    padded[chars.size :] = False
    flags = padded[: chars.size]

    def packed() -> np.ndarray:
        return np.packbits(padded, bitorder="little").view("<u8")

    def mask(char: int) -> np.ndarray:
        if char not in text:
            return np.zeros(padded.size // 64, "<u8")
        np.equal(chars, char, out=flags)
        return packed()

    np.less(np.subtract(chars, ord("0"), out=flags.view(np.uint8)), 10, out=flags)
    return [packed(), *map(mask, b" \n.-+"), mask(ord("e")) | mask(ord("E"))]


def _count(cursors: np.ndarray) -> int:
    return int(np.bitwise_count(cursors).sum())


def _step(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _LAST
    return moved


def _optional(cursors: np.ndarray, mask: np.ndarray) -> np.ndarray:
    matched = cursors & mask
    return cursors ^ matched | _step(matched)


def _skip(cursors: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Moves each cursor past its run. One whose run fills a whole word is lost: its line is not plain."""
    total = cursors + mask
    total[1:] += total[:-1] < mask[:-1]
    return total & ~mask
