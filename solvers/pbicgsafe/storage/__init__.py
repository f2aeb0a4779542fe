"""Ways to store a rank's square block of a sparse matrix, and the rule that picks one.

All of them add a row's terms in the order of its columns, so they give the same bits.
"""

import numpy as np

from pbicgsafe.storage import blocks, diagonals, ell, numbering
from pbicgsafe.storage.csr import Stored
from pbicgsafe.storage.pattern import Pattern

STORAGES = ("diagonals", "ell", "csr")
# Most numbers stored per nonzero, padding included, at which a storage still beats the next one.
DIAGONALS_FILL = 2.75
ELL_FILL = 1.8
BLOCKS_FILL = 1.5
MESH_FILL = 1.35
"""Up to this, diagonals are as quick to make as sliced ELL. With more gaps they take four times as long."""
_KINDS = {
    "diagonals": (diagonals.store, DIAGONALS_FILL),
    "ell": (ell.store, ELL_FILL),
    "renumbered": (ell.store_renumbered, ELL_FILL),
    "blocks": (blocks.store, BLOCKS_FILL),
}
OUT_OF_CACHE = 2**16
"""Rows. A product gains from a better numbering only if x is about this long."""


def candidates(pattern: Pattern) -> list[list[str]]:
    """For a short solve, and perhaps then for a long one: the storages to try, best first."""
    fill = diagonals.sampled_fill(pattern)
    if fill <= MESH_FILL:
        return [["diagonals", "ell"]]
    if fill <= DIAGONALS_FILL:
        return [["ell"], ["diagonals"]]
    if pattern.n < OUT_OF_CACHE or not numbering.is_scattered(pattern):
        return [["ell"]]
    return [["renumbered", "ell"]] if numbering.is_known(pattern) else [["ell"], ["renumbered"]]


def store(pattern: Pattern, dtype: np.dtype, name: str, forced: bool = False) -> Stored | None:
    """A storage yet to be filled. None if it needs too much padding, and is not `forced`."""
    make, fill = _KINDS[name]
    return make(pattern, dtype, float("inf") if forced else fill * len(pattern.indices))
