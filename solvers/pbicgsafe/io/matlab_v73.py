"""MATLAB files of version 7.3, which are HDF5 files with transposed arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .checks import check_claim, check_compressed, check_room
from .contents import Array, Source
from .errors import Malformed
from .numpy_files import MAX_DEFLATE_RATIO
from .variables import Variable, Variables

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextmanager
def open_v73(source: Source) -> Iterator[Variables]:
    import h5py

    capacity = source.capacity and source.capacity * MAX_DEFLATE_RATIO
    with h5py.File(source.stream, "r") as file:
        nodes = _children(file)
        for name, node in list(nodes.items()):
            if isinstance(node, h5py.Group) and _class(node) == "struct":
                nodes |= {f"{name}.{field}": child for field, child in _children(node).items()}
        full = {name: node for name, node in nodes.items() if not node.attrs.get("MATLAB_empty")}
        arrays = {
            name: Variable(
                _shape(node), partial(_load, node, capacity), _entries(node), _class(node) == "logical"
            )
            for name, node in full.items()
            if _class(node) in _NUMERIC
        }
        kind = None
        if "Problem.kind" in full and _class(full["Problem.kind"]) == "char":
            kind = (
                _values(full["Problem.kind"], capacity).astype("<u2").tobytes().decode("utf-16-le", "replace")
            )
        yield Variables(arrays, lambda: kind)


def _children(group: Any) -> dict[str, Any]:
    """Leaves out links, which may lead to other files."""
    import h5py

    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(np.asarray(node.attrs["MATLAB_sparse"]).item()), _children(node)["jc"].size - 1
    return node.shape[::-1]


def _entries(node: Any) -> int | None:
    return _children(node).get("ir", np.zeros(0)).size if "MATLAB_sparse" in node.attrs else None


def _load(node: Any, capacity: int | None) -> Array:
    if "MATLAB_sparse" not in node.attrs:
        return _values(node, capacity).T
    rows, columns = _shape(node)
    check_claim(rows, columns, 0)
    parts = {name: _values(part, capacity).ravel() for name, part in _children(node).items()}
    # A matrix of zeros has only its pointers.
    pointers, indices = parts["jc"].astype(np.int64), parts.get("ir", np.zeros(0)).astype(np.int64)
    check_compressed(pointers, indices, columns, rows)
    return csc_array((parts.get("data", np.zeros(0)), indices, pointers), shape=(rows, columns))


def _values(dataset: Any, capacity: int | None) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise Malformed("keeps its values in other files, which are not read")
    check_claim(0, 0, dataset.size)
    check_room(dataset.size, dataset.nbytes, capacity)
    if dataset.size and not dataset.id.get_storage_size():
        raise Malformed(f"the header claims {dataset.size} entries, but the file holds none of them")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
