"""Numbers as in print, and Markdown in which every cell stays text."""

import re

DIGITS, RAISED = "0123456789-+", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"


def number(value: object, form: str) -> str:
    """As `format`, but with a power of ten as a journal prints it."""
    written = format(value, form)
    if not (isinstance(value, float) and (parts := re.fullmatch(r"(.*)e([+-]\d+)", written))):
        return written
    power = "10" + str(int(parts[2])).translate(str.maketrans(DIGITS, RAISED))
    return power if parts[1] == "1" else f"{parts[1]} × {power}"


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def is_numeric(body: list[list[str]], place: int) -> bool:
    cells = [row[place] for row in body if row[place]]
    return place > 0 and all(len(cell) < 24 for cell in cells) and any(cell[0].isdigit() for cell in cells)


def markdown(title: str, caption: str, header: list[str], body: list[list[str]], stamp: str) -> str:
    lines = [f"| {' | '.join(map(escape_markdown, row))} |" for row in (header, *body)]
    sides = ("--:" if is_numeric(body, place) else ":--" for place in range(len(header)))
    lines.insert(1, f"|{'|'.join(sides)}|")
    return "\n".join([f"<!-- {stamp} -->", f"**{title}.** {escape_markdown(caption)}", "", *lines, ""])
