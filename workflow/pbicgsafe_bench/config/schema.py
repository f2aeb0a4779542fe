"""Checking a config against workflow/schemas/config.schema.yaml."""

import copy
import difflib
import math
from collections.abc import Iterable
from typing import Any

import jsonschema

from pbicgsafe.errors import UserError
from pbicgsafe_bench.config.reading import Bare
from pbicgsafe_bench.project import read_yaml

_WORDS: dict[str, dict[str, bool | None]] = {
    "boolean": {"true": True, "false": False},
    "null": {"null": None, "none": None, "~": None},
}
_TYPES = {
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "string": "text",
    "array": "a list",
    "object": "a mapping of keys to values",
    "null": "null",
}
_PAPERS_LETTERS = {"m": "replace_every", "M": "replace_until"}


def schema() -> dict[str, Any]:
    return read_yaml("workflow/schemas/config.schema.yaml")


def _types(rule: dict[str, Any]) -> list[str]:
    kinds = rule.get("type", [])
    return [kinds] if isinstance(kinds, str) else kinds


def _typed(value: Any, rule: dict[str, Any]) -> Any:
    """Text as the type that the schema wants. YAML 1.1 reads `1e-8` as text, and so does `--config`."""
    kinds = _types(rule)
    if isinstance(value, Bare):
        is_null = value.value is None and "null" in kinds
        value = str(value) if "string" in kinds and not is_null else value.value
    if "enabled" in rule.get("properties", ()) and not isinstance(value, dict | list | None):
        value = {"enabled": value}
    if isinstance(value, dict):
        return {key: _typed(item, rule.get("properties", {}).get(key, {})) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_typed(item, rule.get("items", {})) for item in value]
    if isinstance(value, bool) or value is None:
        return value
    for kind in kinds:
        if isinstance(value, str) and value.lower() in _WORDS.get(kind, {}):
            return _WORDS[kind][value.lower()]
    if "number" in kinds or "integer" in kinds:
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            return value
        if not math.isfinite(number):
            return str(value)
        return int(number) if "integer" in kinds and number.is_integer() else number
    return str(value) if "string" in kinds and isinstance(value, int) else value


def _fill(values: dict[str, Any], rule: dict[str, Any]) -> None:
    for key, inner in rule["properties"].items():
        if inner.get("type") == "object" and "default" not in inner:
            _fill(values.setdefault(key, {}), inner)
        elif "default" in inner:
            values.setdefault(key, _typed(copy.deepcopy(inner["default"]), inner))


def nearest(word: Any, known: Iterable[Any]) -> str:
    choices = [str(choice) for choice in known]
    close = difflib.get_close_matches(str(word).lower(), choices, n=1)
    if _PAPERS_LETTERS.get(str(word)) in choices:
        close = [_PAPERS_LETTERS[word]]
    return f"Did you mean {close[0]!r}?" if close else f"The choices are {', '.join(choices)}."


def _explain(error: Any) -> str:
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in error.absolute_path)
    place = "".join(steps).lstrip(".")
    if error.validator == "additionalProperties":
        known = error.schema["properties"]
        unknown = {key: value for key, value in error.instance.items() if key not in known}
        message = " ".join(f"unknown key {key!r}. {nearest(key, known)}" for key in unknown)
        if "source" in known and len(unknown) == 1 and not {"source", "generator"} & error.instance.keys():
            (key,) = unknown
            message = f"unknown key {key!r}. If that is the matrix, write `source:` before it."
    elif place == "version":
        message = f"{error.instance!r} is not a version of the config that this release of pbicgsafe reads"
    elif error.validator == "enum":
        message = f"{error.instance!r} is not valid. {nearest(error.instance, error.validator_value)}"
    elif error.validator == "type":
        wanted = " or ".join(_TYPES[kind] for kind in _types(error.schema))
        message = f"must be {wanted}, not {error.instance!r}"
    else:
        message = error.message
    return f"{place}: {message}" if place else message


def fitted(raw: dict[str, Any], definition: str | None = None) -> dict[str, Any]:
    """Checked against the schema, or against one of its definitions."""
    rule = schema()["definitions"][definition] if definition else schema()
    values = _typed(raw, rule)
    if errors := list(jsonschema.Draft202012Validator(rule).iter_errors(values)):
        raise UserError("\n".join(dict.fromkeys(map(_explain, errors))))
    return values


def checked(raw: dict[str, Any]) -> dict[str, Any]:
    _fill(config := fitted(raw), schema())
    return config
