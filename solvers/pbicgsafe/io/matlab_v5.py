"""MATLAB files of versions 4 to 7, through SciPy, which is given only the variables that are wanted."""

import io
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .checks import check_compressed
from .contents import Array, Source
from .matlab_tags import CHAR, HEADER_BYTES, NUMERIC, Stored, stored_variables
from .variables import Variable, Variables


def read_v5(source: Source) -> Variables:
    data = memoryview(source.stream.read())

    @cache
    def whole(stored: Stored) -> Any:
        return _load(io.BytesIO(b"".join([data[:HEADER_BYTES], stored.repaired()])))[stored.name]

    def load(stored: Stored, field: str | None) -> Any:
        return _checked(whole(stored)[field].item() if field else whole(stored))

    arrays, kind = {}, None
    for stored in stored_variables(data):
        for field, tag in [(None, stored.tag), *stored.tag.fields.items()]:
            name = f"{stored.name}.{field}" if field else stored.name
            if stored.name and tag.kind in NUMERIC:
                arrays[name] = Variable(tag.shape, partial(load, stored, field), tag.entries, tag.logical)
            elif name == "Problem.kind" and tag.kind == CHAR:
                kind = partial(load, stored, field)
    return Variables(arrays, lambda: "".join(kind().ravel()) or None if kind else None)


def read_v4(source: Source) -> Variables:
    found = _load(source.stream).items()
    numeric = {
        name: value for name, value in found if hasattr(value, "dtype") and value.dtype.kind in "biufc"
    }
    return Variables(
        {name: Variable(value.shape, partial(_checked, value)) for name, value in numeric.items()}
    )


def _load(stream: Any) -> dict[str, Any]:
    from scipy.io import loadmat

    return loadmat(stream, spmatrix=False)


def _checked(array: Array) -> Array:
    if not isinstance(array, np.ndarray) and issparse(array) and array.format == "csc":
        check_compressed(array.indptr, array.indices, array.shape[1], array.shape[0])
    return array
