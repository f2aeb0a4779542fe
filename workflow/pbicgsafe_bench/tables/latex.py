"""A table in LaTeX, in which every cell stays text, and which fits the page of a standard article."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator

from pbicgsafe_bench.tables.markup import DIGITS, RAISED, is_numeric

_MATHEMATICS = (
    "≤le ≥ge ±pm ≈approx →to ∇nabla ∂partial ∞infty ≠ne ≪ll ≫gg ←gets ↔leftrightarrow ⇒Rightarrow ∈in ∑sum ∏prod ∫int "
    "∼sim ≡equiv ∝propto ÷div ⋅cdot ⌈lceil ⌉rceil ⌊lfloor ⌋rfloor ⟨langle ⟩rangle ℓell ϑvartheta ϕphi ϱvarrho"
)
_TYPOGRAPHY = (
    "“textquotedblleft ”textquotedblright ‘textquoteleft ’textquoteright –textendash —textemdash …dots ‡ddag §S ¶P "
    "•textbullet"
)
"""Each word is a sign and its command."""
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "-{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "†": r"\dag{}",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "µ": r"$\mu$",
    **{word[0]: f"$\\{word[1:]}$" for word in _MATHEMATICS.split()},
    **{sign: f"$\\{unicodedata.name(sign).split()[-1].lower()}$" for sign in "αβγδεζηθικμνξπρστυφχψω"},
    **{sign: f"$\\{unicodedata.name(sign).split()[-1].title()}$" for sign in "ΓΔΘΞΠΣΥΦΨΩ"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
    "ς": r"$\varsigma$",
    "°": r"$^\circ$",
    **{word[0]: f"\\{word[1:]}{{}}" for word in _TYPOGRAPHY.split()},
    **dict(
        zip("\u00a0\u202f\u2009\u2010\u2011„‚", ["~", r"\,", r"\,", "-{}", "-{}", ",{},", ","], strict=True)
    ),
    "−": "$-$",
    "‖": r"$\|$",
    "′": "$'$",
    "√": r"$\surd$",
    "⁄": "/",
}
_LOWERED = "₀₁₂₃₄₅₆₇₈₉₋₊"
_ACCENTS = {"\u0300", "\u0301", "\u0302", "\u0303", "\u0307", "\u0308", "\u030a", "\u030c", "\u0327"}
PAGE_WIDTH, PAGE_LINES, GAP = 86, 62, 1.5
"""In digits and lines of the table's type. The gap is that between two columns."""
WIDEST = 1.3 * PAGE_WIDTH
"""A table up to this wide is shrunk to fit the page. A wider one is split."""
LONGEST_WORD, PROSE_WIDTH = 22, 16
"""A longer word may be broken anywhere. A column of sentences is no narrower."""
Cells = list[list[str]]


def _letter(letter: str) -> str:
    if letter in _SIGNS or letter.isascii():
        return _SIGNS.get(letter, letter)
    if letter in "ßæÆøØłŁœŒ" or (
        ord(letter) < 0x180 and unicodedata.normalize("NFD", letter)[-1] in _ACCENTS
    ):
        return letter
    plain = [each for each in unicodedata.normalize("NFKD", letter) if not unicodedata.combining(each)]
    if plain and all(each in _SIGNS or each.isascii() for each in plain):
        return "".join(map(_letter, plain))
    return f"{{[}}U+{ord(letter):04X}{{]}}"  # pdfLaTeX stops at it, unless the document loads a font for it


def escape(text: str) -> str:
    text = re.sub(r"(?<![^\s\[(])-(?=\d)", "−", unicodedata.normalize("NFC", text))
    digits = str.maketrans(RAISED + _LOWERED, 2 * DIGITS)
    escaped = (
        _letter(one) if one else f"${'^' if raised else '_'}{{{(raised or lowered).translate(digits)}}}$"
        for raised, lowered, one in re.findall(f"([{RAISED}]+)|([{_LOWERED}]+)|(.)", text, re.S)
    )
    return re.sub(r"-\{\}(?!-)", "-", "".join(escaped))


def _breakable(text: str) -> str:
    pieces = re.split(rf"(\S{{{LONGEST_WORD + 1},}})", unicodedata.normalize("NFC", text))
    return "".join(
        r"\allowbreak{}".join(map(escape, textwrap.wrap(piece, 6))) if place % 2 else escape(piece)
        for place, piece in enumerate(pieces)
    )


def _width(text: str) -> float:
    """An estimate, in digits."""
    return sum(
        0.65
        if each in " \u00a0.,;:'[]()-iljtf"
        else 1.6
        if each.isupper() or each in "mw%×∞−"
        else 1.1
        if ord(each) < 0x2E80
        else 8
        for each in text
    )


def _narrowest(cells: list[str]) -> float:
    pieces = (word for cell in cells for word in re.split(r" |(?<=\w{4}-)(?=\w{2})", cell))
    words = (word if len(word) <= LONGEST_WORD else word[:10] for word in pieces)
    prose = PROSE_WIDTH * any(len(cell) > 2 * PROSE_WIDTH for cell in cells[1:])
    return max([1, prose, *map(_width, words)])


def _widths(columns: Cells) -> list[float]:
    """Each column has its heading first. If they are too wide for the page, those with long cells give way."""
    least = list(map(_narrowest, columns))
    wanted = [max([low, *map(_width, cells[1:])]) for low, cells in zip(least, columns, strict=True)]
    needed = sum(least) + GAP * len(columns)
    spare = max(0.0, min(max(PAGE_WIDTH, 1.1 * needed), WIDEST) - needed)
    widths, waiting = list(least), sorted(range(len(columns)), key=lambda at: wanted[at] - least[at])
    for done, at in enumerate(waiting):
        share = wanted[at] ** 0.5 / sum(wanted[each] ** 0.5 for each in waiting[done:])
        widths[at] += (more := min(wanted[at] - least[at], share * spare))
        spare -= more
    return widths


def _bands(columns: Cells) -> Iterator[list[int]]:
    """The places of as many columns at a time as fit a page. Each band repeats those that name the row."""
    distinct = [len(set(zip(*columns[:count], strict=True))) for count in (1, 2, 3)]
    keys = list(range(min(len(columns), distinct.index(max(distinct)) + 1)))
    band = list(keys)
    for place in range(len(keys), len(columns)):
        if band != keys and sum(_narrowest(columns[at]) + GAP for at in (*band, place)) > WIDEST:
            yield band
            band = list(keys)
        band.append(place)
    yield band


def _height(row: list[str], widths: list[float]) -> int:
    lines = (
        len(textwrap.wrap(cell, max(1, int(width * len(cell) / _width(cell))))) if _width(cell) > width else 1
        for cell, width in zip(row, widths, strict=True)
    )
    return max(lines, default=1)


def _pages(header: list[str], body: Cells, widths: list[float], caption: str) -> Iterator[Cells]:
    page: Cells = []
    used = 1.5 * len(caption) / 65
    for row in body:
        if page and used + _height(header, widths) + _height(row, widths) > PAGE_LINES:
            yield page
            page, used = [], 0
        page.append(row)
        used += _height(row, widths) + 0.2
    yield page


def _line(row: list[str], widths: list[float], sides: list[str], align: str = "t") -> str:
    def cell(text: str, width: float, side: str) -> str:
        if _width(text) <= width:
            return escape(text)
        ragged = r"\raggedleft" if side == "r" else r"\raggedright"
        return rf"\parbox[{align}]{{{width / 2:.1f}em}}{{{ragged}\strut {_breakable(text)}\strut}}"

    return " & ".join(map(cell, row, widths, sides)) + r" \\"


def table(name: str, title: str, caption: str, header: list[str], body: Cells, stamp: str) -> str:
    """Its label is tab:NAME. What does not fit one page is continued under the same number."""
    parts = [
        f"% {stamp}",
        r"% Needs \usepackage{booktabs,graphicx}. Without graphicx, a wide table is not shrunk to fit.",
    ]
    words, label = f"{title}. {caption}", rf"\label{{tab:{name}}}"
    # An interval stays on one line.
    body = [[re.sub(r"(\[\S{1,8},) (\S{1,8}\])", "\\1\u00a0\\2", cell) for cell in row] for row in body]
    columns = [list(cells) for cells in zip(header, *body, strict=True)]
    for band in _bands(columns):
        widths = _widths([columns[at] for at in band])
        sides = ["r" if is_numeric(body, at) else "l" for at in band]
        headings, *rows = ([row[at] for at in band] for row in (header, *body))
        for page in _pages(headings, rows, widths, words):
            opening = rf"\caption[{{{escape(title)}}}]" if label else r"\addtocounter{table}{-1}\caption[]"
            parts += [r"\begin{table}", f"{opening}{{{_breakable(words)}}}{label}"]
            parts += [r"\smallskip\scriptsize\setlength{\tabcolsep}{3pt}\setbox0=\hbox{%"]
            parts += [rf"\begin{{tabular}}{{{''.join(sides) or 'l'}}}", r"\toprule"]
            parts += [_line(headings, widths, sides, "b"), r"\midrule"]
            parts += [_line(row, widths, sides) for row in page]
            parts += [r"\bottomrule", r"\end{tabular}}"]
            parts += [
                r"\ifdefined\resizebox\ifdim\wd0>\linewidth\setbox0=\hbox{\resizebox{\linewidth}{!}{\box0}}\fi\fi"
            ]
            parts += [r"\centerline{\box0}", r"\end{table}"]
            words, label = f"{title}, continued.", ""
    return "\n".join([*parts, ""])
