"""Ways to store a rank's square block of a sparse matrix, and the rule that picks one.

All of them add a row's terms in the order of its columns, so they give the same bits.
"""

import numpy as np

from pbicgsafe.storage import blocks, diagonals, ell
from pbicgsafe.storage.csr import Stored
from pbicgsafe.storage.pattern import Pattern

STORAGES = ("diagonals", "ell", "csr")
# Most numbers stored per nonzero, padding included, at which a storage still beats the next one.
DIAGONALS_FILL = 2.75
ELL_FILL = 1.8
BLOCKS_FILL = 1.5
MESH_FILL = 1.35
"""Up to this, diagonals are as quick to make as sliced ELL. With more gaps they take four times as long."""
_KINDS = {"diagonals": (diagonals, DIAGONALS_FILL), "ell": (ell, ELL_FILL), "blocks": (blocks, BLOCKS_FILL)}


def candidates(pattern: Pattern) -> list[list[str]]:
    """For a short solve, and perhaps then for a long one: the storages to try, best first."""
    fill = diagonals.sampled_fill(pattern)
    if fill <= MESH_FILL:
        return [["diagonals", "ell"]]
    return [["ell"], ["diagonals"]] if fill <= DIAGONALS_FILL else [["ell"]]


def store(pattern: Pattern, dtype: np.dtype, name: str, forced: bool = False) -> Stored | None:
    """A storage yet to be filled. None if it needs too much padding, and is not `forced`."""
    module, fill = _KINDS[name]
    return module.store(pattern, dtype, float("inf") if forced else fill * len(pattern.indices))
