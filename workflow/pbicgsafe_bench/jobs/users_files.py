"""A checksum of a user's Python file, with those beside it that it imports. None of them is run for it."""

import ast
import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path

from pbicgsafe_bench.jobs import sources


def modules_at(folder: Path, dotted: str) -> Iterator[Path]:
    """The files that importing this name from the folder would run."""
    for part in filter(None, dotted.split(".")):
        folder /= part
        yield from filter(Path.is_file, [folder / "__init__.py", folder.with_name(f"{part}.py")])


def _imported(path: Path, home: Path) -> Iterator[Path]:
    with contextlib.suppress(SyntaxError, ValueError):  # its job will say so
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (file for alias in node.names for file in modules_at(home, alias.name))
            elif isinstance(node, ast.ImportFrom):
                folder = path.absolute().parents[node.level - 1] if node.level else home
                names = (f"{node.module or ''}.{alias.name}" for alias in node.names)
                yield from (file for name in names for file in modules_at(folder, name))


def checksum(files: list[Path], home: Path) -> str:
    """`home` is the folder that their imports start from.

    Code that names pbicgsafe may run any part of the library, which then counts too. So may an installed Python type.
    """
    waiting, contents = [path.resolve() for path in files], {}
    while waiting:
        if (path := waiting.pop()) not in contents:
            contents[path] = path.read_bytes()
            waiting += [each.resolve() for each in _imported(path, home)]
    digests = [hashlib.sha256(contents[path]).digest() for path in sorted(contents)]
    if not contents or any(b"pbicgsafe" in text for text in contents.values()):
        digests.append(sources.of_the_whole("pbicgsafe").encode())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]
