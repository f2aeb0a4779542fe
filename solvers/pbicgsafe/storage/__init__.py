"""Ways to store a rank's square block of a sparse matrix, and the rule that picks one.

All of them add a row's terms in the order of its columns, so they give the same bits.
"""

import math

from pbicgsafe.storage import diagonals, ell
from pbicgsafe.storage.csr import Stored
from pbicgsafe.storage.pattern import Pattern

STORAGES = ("diagonals", "ell", "csr")
# Most numbers stored per nonzero, padding included, at which a storage still beats the next one.
DIAGONALS_FILL = 2.75
ELL_FILL = 1.5


def faster_than_csr(pattern: Pattern, storage: str = "auto") -> Stored | None:
    """A storage for real numbers, yet to be filled. The choice depends on the pattern alone."""
    for name, module, fill in (("diagonals", diagonals, DIAGONALS_FILL), ("ell", ell, ELL_FILL)):
        limit = fill * len(pattern.indices) if storage == "auto" else math.inf
        if storage in (name, "auto") and (stored := module.store(pattern, limit)):
            return stored
    return None
