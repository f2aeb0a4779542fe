"""Octave's own text format, in which `save` writes by default."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from scipy.sparse import coo_array

from . import text
from .cells import Cells, Dialect
from .checks import check_claim, first
from .contents import Array, Source
from .errors import Malformed
from .numerals import index_fault
from .variables import Variable, Variables

START = re.compile(rb"[#%] name: *(\S+)\s*\n[ \t]*[#%] type: *(?:global )?([^\n]*)\n")
_KEY = re.compile(rb"\s*[#%] (\w+): *(\d{1,18})[ \t]*(?:\n|$)")
_NUMERIC = re.compile(
    r"(sparse |float |u?int\d+ )?(complex |bool )?(diagonal )?(matrix|scalar)|(double_)?range"
)
_UNPAIRED = bytes.maketrans(b"(,)", b"   ")


@dataclass(frozen=True)
class _Section:
    name: str
    type: str
    keys: dict[str, int]
    shape: tuple[int, ...]
    body: bytes
    line: int


def read_variables(source: Source) -> Variables:
    sections = dict(_named(_sections(b"".join(text.blocks(source.stream))), ""))
    arrays = {
        name: Variable(each.shape, partial(_load, each), each.keys.get("nnz"), "bool" in each.type)
        for name, each in sections.items()
        if _NUMERIC.fullmatch(each.type)
    }
    kind = sections.get("Problem.kind")
    return Variables(arrays, lambda: text.decode(kind.body).strip() or None if kind else None)


def _sections(data: bytes) -> Iterator[_Section]:
    starts, line, counted = list(START.finditer(data)), 1, 0
    for start, end in zip(starts, [*(start.start() for start in starts[1:]), len(data)], strict=False):
        keys, at, shape = {}, start.end(), None
        while key := _KEY.match(data, at, end):
            keys[key[1].decode()], at = int(key[2]), key.end()
            if key[1] == b"ndims" and (sizes := re.compile(rb"\s*\d[\d \t]*\n").match(data, at, end)):
                shape, at = tuple(map(int, sizes[0].split())), sizes.end()
        line, counted = line + data.count(b"\n", counted, at), at
        kind, body = text.decode(start[2]).strip(), data[at:end]
        if kind == "function handle" and (captured := re.search(rb"[#%] length: (\d+)", body)):
            keys["length"] = int(captured[1])
        shape = shape or (keys.get("rows", 1), keys.get("columns", 1))
        if kind.endswith("range"):
            shape = (1, _range(Dialect().read([body], line).values)[2])
        yield _Section(text.decode(start[1]), kind, keys, shape, body, line)


def _named(
    sections: Iterator[_Section], prefix: str, count: int | None = None
) -> Iterator[tuple[str, _Section]]:
    """The variables and the fields of structs. What cells, objects and functions hold is passed over."""
    for section in islice(sections, count):
        yield prefix + section.name, section
        inner = math.prod(section.shape) if section.type == "cell" else section.keys.get("length", 0)
        if "string" not in section.type:
            members = list(_named(sections, f"{prefix}{section.name}.", inner))
            yield from members if section.type == "scalar struct" else ()


def _range(numbers: np.ndarray) -> tuple[float, float, int]:
    base, limit, step = numbers[:3].tolist() if numbers.size >= 3 else (0, 0, 0)
    return base, step, max(0, math.floor((limit - base) / step * (1 + 1e-15)) + 1) if step else int(limit)


def _load(section: _Section) -> Array:
    shape, sparse, is_complex = section.shape, "sparse" in section.type, "complex" in section.type
    entries = min(shape) if "diagonal" in section.type else math.prod(shape)
    entries = section.keys.get("nnz", 0) if sparse else entries
    check_claim(shape[0], shape[-1], entries, section.line - 1)
    body = section.body.translate(_UNPAIRED) if is_complex else section.body
    cells = Dialect().read([body], section.line)
    if section.type.endswith("range"):
        base, step, count = _range(cells.values)
        return base + step * np.arange(count)
    width = 2 * sparse + 1 + is_complex
    if cells.values.size != entries * width:
        fault = "is truncated" if cells.values.size < entries * width else "has too many entries"
        raise Malformed(f"{section.name} {fault}: its header states {entries}", section.line - 1)
    if entries and not body.rstrip(b" \t").endswith(b"\n"):
        text.refuse_cut(text.decode(body[-999:]).split()[-9:], int(cells.lines[-1]))
    table = cells.values.reshape(entries, width)
    values = table[:, -2] + 1j * table[:, -1] if is_complex else table[:, -1]
    if sparse:
        return coo_array((values, _indices(table, shape, cells)), shape)
    if "diagonal" in section.type:
        return coo_array((values, (np.arange(entries),) * 2), shape)
    return values.reshape(shape, order="F" if "ndims" in section.keys else "C")


def _indices(table: np.ndarray, shape: tuple[int, ...], cells: Cells) -> tuple[np.ndarray, ...]:
    for axis, index, size in zip(("row", "column"), table.T.real, shape, strict=False):
        if (bad := first((index < 1) | (index > size) | (index != np.rint(index)))) is not None:
            line = cells.lines[np.searchsorted(cells.counts.cumsum(), bad * table.shape[1], "right")]
            raise Malformed(index_fault(axis, index[bad], size), line)
    return tuple(table.T[:2].real.astype(np.int32) - 1)
