"""A list that compiled code appends to."""

import numpy as np

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.steps import Routine, Slot
from pbicgsafe.engine.vectors import Vectors

ROOM = 1024


@Routine
def _append(pending: Array, empty: Slot, entry: Scalar) -> None:
    """The first of `pending` counts the others."""
    count = np.int64(pending[0]) + 1
    pending[0], pending[count] = count, entry.real
    if count == ROOM:
        empty()


class Log:
    """Compiled code calls the slot `append` with a real number."""

    def __init__(self, vectors: Vectors) -> None:
        entries: list[float] = []
        pending = np.empty(ROOM + 1)
        pending[0] = 0

        def read() -> list[float]:
            if count := int(pending[0]):
                entries.extend(pending[1 : count + 1].tolist())
                pending[0] = 0
            return entries

        self.read = read
        """Returns the list itself, brought up to date."""
        self.append = vectors.slot(vectors.call(_append, pending, Slot(python_step(read))))
