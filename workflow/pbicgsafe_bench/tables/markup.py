"""Markdown and LaTeX, in which every cell stays text."""

import re
import textwrap
import unicodedata

_LATEX = {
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
    "–": "--",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "µ": r"$\mu$",
    **{
        sign: f"$\\{name}$"
        for sign, name in zip(
            "≤≥±≈→∇∂∞", ["le", "ge", "pm", "approx", "to", "nabla", "partial", "infty"], strict=True
        )
    },
    **{sign: f"$\\{unicodedata.name(sign).split()[-1].lower()}$" for sign in "αβγδεζηθικμνξπρστυφχψω"},
    **{sign: f"$\\{unicodedata.name(sign).split()[-1].title()}$" for sign in "ΓΔΘΞΠΣΥΦΨΩ"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
    "ς": r"$\varsigma$",
    "°": r"$^\circ$",
    "—": "---",
    "’": "'",
}
_DIGITS, _RAISED = "0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LATEX_ACCENTS = {"\u0300", "\u0301", "\u0302", "\u0303", "\u0307", "\u0308", "\u030a", "\u030c", "\u0327"}
PROSE_LETTERS = 40
"""A column with a longer cell is wrapped."""
PAGE_ROWS = 50


def number(value: object, form: str) -> str:
    """As `format`, but with a power of ten as a journal prints it."""
    written = format(value, form)
    if not (isinstance(value, float) and (parts := re.fullmatch(r"(.*)e([+-]\d+)", written))):
        return written
    power = "10" + str(int(parts[2])).translate(str.maketrans(_DIGITS, _RAISED))
    return power if parts[1] == "1" else f"{parts[1]} × {power}"


def _latex_letter(letter: str) -> str:
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    accented = ord(letter) < 0x180 and unicodedata.normalize("NFD", letter)[-1] in _LATEX_ACCENTS
    # pdfLaTeX stops at any other letter, unless the document loads a font for it.
    return letter if accented or letter in "ßæÆøØłŁœŒ" else f"{{[}}U+{ord(letter):04X}{{]}}"


def escape_latex(text: str) -> str:
    lowered = str.maketrans(_RAISED, _DIGITS)
    pieces = re.findall(f"([{_RAISED}]+)|(.)", unicodedata.normalize("NFC", text), re.S)
    escaped = (f"$^{{{power.translate(lowered)}}}$" if power else _latex_letter(one) for power, one in pieces)
    return re.sub(r"-\{\}(?!-)", "-", "".join(escaped))


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def _numeric(body: list[list[str]], place: int) -> bool:
    cells = [row[place] for row in body if row[place]]
    return place > 0 and all(len(cell) < 24 for cell in cells) and any(cell[0].isdigit() for cell in cells)


def markdown(title: str, caption: str, header: list[str], body: list[list[str]], stamp: str) -> str:
    lines = [f"| {' | '.join(map(escape_markdown, row))} |" for row in (header, *body)]
    sides = ("--:" if _numeric(body, place) else ":--" for place in range(len(header)))
    lines.insert(1, f"|{'|'.join(sides)}|")
    return "\n".join([f"<!-- {stamp} -->", f"**{title}.** {escape_markdown(caption)}", "", *lines, ""])


def latex(title: str, caption: str, header: list[str], body: list[list[str]], stamp: str) -> str:
    layout, stacked = "", []
    for place, heading in enumerate(header):
        longest = max((len(row[place]) for row in body), default=0)
        side = "r" if _numeric(body, place) else "l"
        layout += "p{17em}" if longest > PROSE_LETTERS else side
        lines = textwrap.wrap(heading, max(longest, 8), break_long_words=False, break_on_hyphens=False)
        stacked.append(rf"\shortstack[{side}]{{" + r"\strut\\".join(map(escape_latex, lines)) + r"\strut}")
    parts = [f"% {stamp}", r"% Needs \usepackage{booktabs}. With graphicx too, a wide table shrinks to fit."]
    for first in range(0, len(body) or 1, PAGE_ROWS):
        words = f"{title}, continued." if first else f"{title}. {caption}"
        parts += [r"\begin{table}", rf"\caption{{{escape_latex(words)}}}", r"\smallskip\scriptsize"]
        parts += [r"\setlength{\tabcolsep}{3pt}\setbox0=\hbox{%", rf"\begin{{tabular}}{{{layout}}}"]
        parts += [r"\toprule", " & ".join(stacked) + r" \\", r"\midrule"]
        parts += [" & ".join(map(escape_latex, row)) + r" \\" for row in body[first : first + PAGE_ROWS]]
        parts += [r"\bottomrule", r"\end{tabular}}"]
        parts += [
            r"\ifdefined\resizebox\ifdim\wd0>\linewidth\setbox0=\hbox{\resizebox{\linewidth}{!}{\box0}}\fi\fi"
        ]
        parts += [r"\centerline{\box0}", r"\end{table}"]
    return "\n".join([*parts, ""])
