"""A user's name for a matrix or a method: what it may be, and what stands for it in paths."""

import hashlib
import re
import unicodedata

from pbicgsafe.errors import UserError


def check(name: str, key: str = "name") -> None:
    remedy = f"Set another with `{key}`."
    if not name.strip() or any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name):
        raise UserError(f"the {key} {name!r} is blank or holds a control character. {remedy}")
    if name.lstrip()[0] in "=+-@":
        raise UserError(f"a spreadsheet would take the {key} {name!r} for a formula. {remedy}")


def slug(name: str, letters: re.RegexFlag = re.UNICODE) -> str:
    if re.fullmatch(r"[^\W_][\w.-]*", name, letters) and len(name.encode()) <= 160:
        return name
    readable = re.sub(r"[\W_]+", "-", name, flags=letters).strip("-")[:40] or "matrix"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
