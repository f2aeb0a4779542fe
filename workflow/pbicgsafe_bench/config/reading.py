"""Reading a config file as its author meant it, and telling which line each setting is on."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from pbicgsafe.errors import UserError
from pbicgsafe.files import read_text

Lines = dict[str, str]
"""For a place such as `matrices[2].rhs`: its file and line."""


class Bare(str):
    """A word without quotes. Where text is wanted it stays as written, and elsewhere it is YAML's `value`."""

    value: Any


class _Loader(yaml.SafeLoader):
    def construct_object(self, node: Any, deep: bool = False) -> Any:
        if not isinstance(node, yaml.ScalarNode) or node.tag.endswith(":str") or not node.value:
            return super().construct_object(node, deep)
        word = Bare(node.value)
        try:
            word.value = super().construct_object(node, deep)
        except ValueError:  # such as 2020-13-45
            word.value = node.value
        return word


def _locate(node: Any, place: str, path: Path, lines: Lines, above: tuple[Any, ...] = ()) -> None:
    if node in above:
        raise UserError(f"{path}, line {node.start_mark.line + 1}: {place} contains itself")
    if isinstance(node, yaml.SequenceNode):
        inner = [(f"{place}[{number}]", item, item) for number, item in enumerate(node.value, 1)]
    elif isinstance(node, yaml.MappingNode):
        pairs = [(key, item) for key, item in node.value if key.value != "<<"]
        inner = [(f"{place}.{key.value}".lstrip("."), key, item) for key, item in pairs]
    else:
        return
    seen: dict[str, int] = {}
    for name, start, item in inner:
        lines[name] = f"{path}, line {start.start_mark.line + 1}"
        if name in seen:
            raise UserError(f"{lines[name]}: {name} is given twice, first on line {seen[name]}")
        seen[name] = start.start_mark.line + 1
        _locate(item, name, path, lines, (*above, node))


def _explain(error: Any, rows: list[str]) -> str:
    """The line and the cause."""
    mark = error.problem_mark or error.context_mark
    row = rows[min(mark.line, len(rows) - 1)]
    earlier = [each for each in rows[: mark.line] if each.partition("#")[0].strip()]
    entry = re.fullmatch(r"\s*-\s+([^:{#]+?)\s*(#.*)?", earlier[-1]) if earlier else None
    if "\t" in row[: mark.column + 1]:
        cause = "YAML takes spaces, and no tabs"
    elif word := re.search(r"(?:^\s*-|[:,[{])\s*([*&@%`!][^\s,\]}]*)", row):
        cause = f"YAML gives {word[1][0]} a meaning of its own at the start of a word. Quote it: '{word[1]}'"
    elif entry and re.match(r"\s+\w+:", row):
        cause = f"a plain entry takes no settings. Write `- source: {entry[1]}` above them."
    elif error.context_mark and error.context:
        cause = f"{error.problem} ({error.context} from line {error.context_mark.line + 1})"
    else:
        cause = error.problem
    return f"line {mark.line + 1}: {cause}"


def doubt(path: Path) -> str | None:
    """A file that is in no form of Unicode is taken as Windows-1252, which garbles any other code page."""
    try:
        (data := path.read_bytes()).decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        for number, row in enumerate(read_text(path).split("\n"), start=1):
            if not (setting := re.sub(r"(^|\s)#.*", "", row).strip()).isascii():
                return (
                    f"{path} is not in UTF-8, so it is read as Windows-1252. If line {number} is not "
                    f"“{setting}”, save the file as UTF-8."
                )
    return None


def read(path: Path) -> tuple[dict[str, Any], Lines]:
    lines: Lines = {}
    try:
        text = read_text(path)
        if re.search(r"^__use_yte__:", text, re.M):  # Snakemake's templates
            import yte

            return yte.process_yaml(text), lines
        _locate(yaml.compose(text, yaml.SafeLoader), "", path, lines)
        settings = yaml.load(text, _Loader) or {}
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    except RecursionError:
        raise UserError(f"{path}: its lists or mappings are nested too deeply") from None
    except yaml.MarkedYAMLError as error:
        raise UserError(f"{path}, {_explain(error, text.split(chr(10)))}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UserError(f"{path}, line {line}: a character that YAML does not take") from None
    if not isinstance(settings, dict):
        raise UserError(f"{path} must hold lines of `key: value`")
    return settings, lines


def as_yaml_reads(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: as_yaml_reads(item) for key, item in value.items()}
    return list(map(as_yaml_reads, value)) if isinstance(value, list) else getattr(value, "value", value)


def _merge(settings: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(settings.get(key), dict):
            _merge(settings[key], value)
        else:
            settings[key] = value


def combined(main: Path, others: list[Path], given: dict[str, Any]) -> tuple[dict[str, Any], Lines]:
    """The files in turn, and then the rest of what Snakemake was `given`. It has read the `others` itself."""
    settings, lines = read(main) if main.exists() or not others else ({}, {})
    theirs: dict[str, Any] = {}
    for path in others:
        more, more_lines = read(path)
        _merge(theirs, as_yaml_reads(more))
        _merge(settings, more)
        lines |= more_lines
    changes = {key: value for key, value in given.items() if theirs.get(key, ...) != value}
    _merge(settings, changes)
    return settings, {place: at for place, at in lines.items() if re.split(r"[.[]", place)[0] not in changes}


def with_lines(message: str, lines: Lines) -> str:
    """Each line of a message that starts with a place, after that place's line in the file."""

    def located(row: str) -> str:
        parts = re.match(r"(?:([\w.[\]]+): )?(?:unknown key '(.*?)'|(\w+): )?", row)
        place, key = (parts[1] or "", parts[2] or parts[3]) if parts else ("", "")
        at = lines.get(f"{place}.{key}".lstrip(".")) or lines.get(place) or lines.get(key)
        return f"{at}: {row}" if at else row

    return "\n".join(map(located, message.splitlines()))
