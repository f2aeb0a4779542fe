"""Records: the JSON file that each task leaves, with all that is needed to tell where it came from."""

import base64
import json
import math
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pbicgsafe.errors import UserError
from pbicgsafe.files import write_text
from pbicgsafe_bench.jobs.provenance import provenance

FORMAT_VERSION = 1
Record = dict[str, Any]


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def packed(numbers: Iterable[float]) -> str:
    """Every bit of them, as little-endian doubles in base64. Processors differ in their NaNs, so all are made one."""
    doubles = (struct.pack("<d", math.nan if math.isnan(each) else each) for each in numbers)
    return base64.b64encode(b"".join(doubles)).decode()


def make(kind: str, settings: dict[str, Any], fingerprint: str | None = None, **contents: Any) -> Record:
    """The `fingerprint` of its task stands near the start, where it is found without reading the rest."""
    header = {"format_version": FORMAT_VERSION, "kind": kind, "fingerprint": fingerprint}
    return _strict(header | {"settings": settings, **provenance()} | contents)


def write(path: Path, kind: str, settings: dict[str, Any], **contents: Any) -> None:
    write_text(path, json.dumps(make(kind, settings, **contents), allow_nan=False) + "\n")


def read(path: str | Path) -> Record:
    try:
        record = json.loads(Path(path).read_bytes())
        version = record["format_version"]
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged. Delete it, and the workflow makes it again.") from None
    if version != FORMAT_VERSION:
        raise UserError(f"{path} has format version {version}, which needs a newer release of pbicgsafe")
    return record


def subject(matrix: Record) -> dict[str, Any]:
    """What a result says about its matrix."""
    blocks = ["block_size"] if matrix.get("block_size", 1) > 1 else []
    return {key: matrix.get(key) for key in ("name", "paper_name", "origin", "n", "nnz", "sha256", *blocks)}
