"""NumPy's .npy, and .npz as written by `scipy.sparse.save_npz` or `numpy.savez`. Pickles are refused."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from .checks import check_claim, check_compressed, check_room
from .contents import Source
from .errors import Malformed
from .variables import Variable, Variables

MAX_DEFLATE_RATIO = 1032
_SPARSE_PARTS = {
    "format",
    "shape",
    "data",
    "indices",
    "indptr",
    "offsets",
    "row",
    "col",
    "coords",
    "_is_array",
}


def read_npy(source: Source) -> np.ndarray:
    stream = source.stream
    shape, dtype = _read_header(stream)
    if dtype.hasobject:
        raise Malformed("holds pickled Python objects, which are never loaded; use scipy.sparse.save_npz")
    entries = math.prod(shape)
    check_claim(0, 0, entries)
    check_room(entries, stream.tell() + entries * dtype.itemsize, source.capacity)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return shape, dtype


@contextmanager
def open_npz(source: Source) -> Iterator[Variables]:
    """The arrays by name. The members that make up a sparse matrix count as one, named A."""
    with zipfile.ZipFile(source.stream) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        if not members:
            advice = (
                "save the sheet as CSV" if "[Content_Types].xml" in archive.namelist() else "unpack it first"
            )
            raise Malformed(f"is a zip archive, but not a .npz file: {advice}")

        def load(name: str) -> np.ndarray:
            info = members[name]
            with archive.open(info) as stream:
                return read_npy(Source(stream, min(info.file_size, MAX_DEFLATE_RATIO * info.compress_size)))

        arrays = {}
        for name, info in members.items():
            with archive.open(info) as stream:
                shape, dtype = _read_header(stream)
            if dtype.kind in "biufcO":
                arrays[name] = Variable(shape, partial(load, name), logical=dtype.kind == "b")
        if "format" in members and {"shape", "data"} & set(members):
            parts = [name for name in members if name in _SPARSE_PARTS]
            if "shape" not in arrays or "data" not in arrays:
                raise Malformed("the array 'shape' or 'data' is missing or has the wrong type")
            matrix = Variable(
                tuple(load("shape").ravel().tolist()),
                lambda: _assemble({name: load(name) for name in parts}),
                math.prod(arrays["data"].shape),
            )
            arrays = {name: array for name, array in arrays.items() if name not in parts} | {"A": matrix}
        yield Variables(arrays)


def _assemble(arrays: dict[str, np.ndarray]) -> sparse.sparray:
    """As `scipy.sparse.load_npz`, which trusts the indices."""

    def member(name: str, kinds: str = "iu") -> np.ndarray:
        if name not in arrays or arrays[name].dtype.kind not in kinds:
            raise Malformed(f"the array '{name}' is missing or has the wrong type")
        return arrays[name]

    layout = member("format", "SU").astype(str).item()
    shape = tuple(member("shape").tolist())
    data = member("data", "biufc")
    data = data.astype(np.complex128 if data.dtype.kind == "c" else np.float64, copy=False)
    if len(shape) != 2:
        raise Malformed(f"holds a sparse array of shape {shape}, not a matrix")
    rows, columns = shape
    check_claim(rows, columns, data.size)
    if layout == "dia":
        offsets = member("offsets")
        inside = (offsets > -rows) & (offsets < columns)
        return sparse.dia_array((data[inside], offsets[inside]), shape=shape)
    if layout == "coo":
        row, column = member("coords") if "coords" in arrays else (member("row"), member("col"))
        for index, size in ((row, rows), (column, columns)):
            check_compressed(np.array([0, index.size]), index, 1, size)
        return sparse.coo_array((data, (row, column)), shape=shape)
    if layout not in ("csr", "csc", "bsr"):
        raise Malformed(f"unknown sparse format '{layout}'")
    if layout == "bsr":
        if data.ndim != 3 or 0 in data.shape[1:] or rows % data.shape[1] or columns % data.shape[2]:
            raise Malformed("the blocks do not tile the matrix")
        rows, columns = rows // data.shape[1], columns // data.shape[2]
    pointers, indices = member("indptr"), member("indices")
    check_compressed(pointers, indices, *((columns, rows) if layout == "csc" else (rows, columns)))
    return getattr(sparse, f"{layout}_array")((data, indices, pointers), shape=shape)
