"""What can be told of a user's Python file, and of those beside it that it imports, without running them."""

import ast
import contextlib
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

from pbicgsafe_bench.jobs import sources


def modules_at(folder: Path, dotted: str) -> Iterator[Path]:
    """The files that importing this name from the folder would run."""
    for part in filter(None, dotted.split(".")):
        folder /= part
        yield from filter(Path.is_file, [folder / "__init__.py", folder.with_name(f"{part}.py")])


def _parsed(path: Path) -> ast.Module:
    with contextlib.suppress(SyntaxError, ValueError):  # its job will say so
        return ast.parse(path.read_bytes())
    return ast.Module([], [])


def _imported(path: Path, home: Path) -> Iterator[Path]:
    for node in ast.walk(_parsed(path)):
        if isinstance(node, ast.Import):
            yield from (file for alias in node.names for file in modules_at(home, alias.name))
        elif isinstance(node, ast.ImportFrom):
            folder = path.absolute().parents[node.level - 1] if node.level else home
            names = (f"{node.module or ''}.{alias.name}" for alias in node.names)
            yield from (file for name in names for file in modules_at(folder, name))


def _with_imports(files: list[Path], home: Path) -> dict[Path, bytes]:
    waiting, contents = [path.resolve() for path in files], {}
    while waiting:
        if (path := waiting.pop()) not in contents:
            contents[path] = path.read_bytes()
            waiting += [each.resolve() for each in _imported(path, home)]
    return contents


def _has_reduce(node: ast.AST) -> bool:
    return isinstance(node, ast.arg) and node.arg == "reduce"


def takes_reduce(path: Path, name: str) -> bool:
    """Whether the function of this name has a parameter `reduce`.

    If no `def` in the file bears the name, it is imported or made by a call. It is then taken to have that parameter
    if any function in these files has, or if they import one of the harness's plain methods. A file with a syntax
    error is taken at the word `reduce`, so that each study gives that error as the cause, and not the function's form.
    """
    if not (statements := _parsed(path).body):
        return bool(re.search(rb"[(,]\s*reduce\b", path.read_bytes()))
    own = [node for node in statements if isinstance(node, ast.FunctionDef) and node.name == name]
    if own:
        return any(map(_has_reduce, ast.walk(own[-1].args)))
    files = _with_imports([path], path.parent)
    is_ours = any(re.search(rb"pbicgsafe_bench(\.| import )plain", text) for text in files.values())
    return is_ours or any(_has_reduce(node) for file in files for node in ast.walk(_parsed(file)))


def checksum(files: list[Path], home: Path) -> str:
    """`home` is the folder that their imports start from.

    Code that names pbicgsafe may run any part of the library, which then counts too. So may an installed Python type.
    """
    contents = _with_imports(files, home)
    digests = [hashlib.sha256(contents[path]).digest() for path in sorted(contents)]
    if not contents or any(b"pbicgsafe" in text for text in contents.values()):
        digests.append(sources.of_the_whole("pbicgsafe").encode())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]
