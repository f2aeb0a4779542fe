"""Whether a matrix's graph is like a mesh. If not, orderings and coarse levels can cost far more than its size."""

import numpy as np

from pbicgsafe.engine.compiler import Array, Compiled

FEWEST_ROWS = 2**14
"""A smaller graph counts as a mesh: too little of it can be seen to tell, and nothing about it costs much."""
MOST_VISITED = 20_000
HUB = 8
"""A node with this many times the mean number of neighbours is passed over. Circuits have them, and little fill."""
MOST_SURFACE = 0.5
"""The share of a large neighbourhood that lies in its outermost layer. In a mesh it falls with the radius."""
MOST_UNEVEN = 2.0
"""The mean square of the rows' lengths over the square of their mean. Quadratic elements have about 1.3."""


@Compiled
def _surface(indptr: Array, indices: Array, longest: int, is_seen: Array, queue: Array) -> float:
    """Of the first neighbourhood that outgrows the queue, by a breadth-first search. Zero if a few tries find none."""
    n = len(is_seen)
    for attempt in range(1, 8):
        queue[0] = n * attempt // 8
        is_seen[queue[0]] = True
        layer, end, count, share = 0, 1, 1, 0.0
        while layer < end:
            for place in range(layer, end):
                first, last = np.int64(indptr[queue[place]]), np.int64(indptr[queue[place] + 1])
                for j in range(first, last if last - first <= longest else first):
                    if not is_seen[indices[j]]:
                        if count == len(queue):
                            return share
                        is_seen[indices[j]], queue[count] = True, indices[j]
                        count += 1
            layer, end, share = end, count, (count - end) / count
    return 0.0


def is_mesh(indptr: Array, indices: Array) -> bool:
    if (n := len(indptr) - 1) < FEWEST_ROWS:
        return True
    queue = np.empty(min(MOST_VISITED, n // 4), np.int64)
    indptr, indices = (each.view(f"u{each.itemsize}") for each in (indptr, indices))
    return _surface(indptr, indices, HUB * len(indices) // n, np.zeros(n, bool), queue) <= MOST_SURFACE


def has_hubs(lengths: Array) -> bool:
    """Whether a few of these rows are so long that the square of the matrix would be much fuller than a mesh's."""
    lengths = lengths[lengths > 1].astype(float)
    return bool(len(lengths) * (lengths * lengths).sum() > MOST_UNEVEN * lengths.sum() ** 2)
