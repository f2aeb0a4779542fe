"""Fills in the triangle that a symmetric, skew-symmetric or Hermitian file leaves out."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array, sparray

from .checks import first
from .errors import Malformed

_MIRRORS: dict[str, Callable] = {
    "symmetric": lambda values: values,
    "skew-symmetric": lambda values: -values,
    "hermitian": lambda values: values.conj(),
}
SYMMETRIES = ("general", *_MIRRORS)


def expand(stored: coo_array, symmetry: str, line_of: Callable[[int], int | None]) -> sparray:
    """The whole matrix. `line_of` gives the line of a stored entry, for messages.

    An entry may be in either triangle. A file that lists both is taken as it stands if they agree.
    """
    if symmetry == "general":
        return stored
    mirror = _MIRRORS[symmetry]
    row, column, values = stored.row, stored.col, stored.data
    off = row != column
    if (bad := first(~off & (mirror(values) != values))) is not None:
        raise Malformed(f"a {symmetry} matrix cannot have {values[bad]} on its diagonal", line_of(bad))

    if (bad := _first_in_both_triangles(stored)) is not None:
        whole = stored.tocsr()
        if (whole != mirror(whole.T)).nnz == 0:
            return whole
        raise Malformed(
            f"the file says {symmetry} but has entries in both triangles, such as "
            f"({row[bad] + 1}, {column[bad] + 1}), and the triangles differ: list one, or declare it general",
            line_of(bad),
        )
    coordinates = np.concatenate([row, column[off]]), np.concatenate([column, row[off]])
    return coo_array((np.concatenate([values, mirror(values[off])]), coordinates), shape=stored.shape)


def _first_in_both_triangles(stored: coo_array) -> int | None:
    """The first entry above the diagonal whose mirror image is stored too."""
    upper, lower = stored.row < stored.col, stored.row > stored.col
    if not (upper.any() and lower.any()):
        return None
    n = np.int64(stored.shape[0])
    twins = np.isin(stored.row[upper] * n + stored.col[upper], stored.col[lower] * n + stored.row[lower])
    return int(np.flatnonzero(upper)[twins.argmax()]) if twins.any() else None
