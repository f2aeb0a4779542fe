"""The entries in each column of a Cholesky factor, from the graph alone and in nearly linear time.

The elimination tree is Liu's, and the counts are those of Gilbert, Ng and Peyton (SIAM J. Matrix Anal. Appl. 15, 1994).
"""

import numpy as np
import scipy.sparse

from pbicgsafe.engine.compiler import Array, Compiled

NO_NODE = -1


@Compiled
def _tree(indptr: Array, indices: Array, order: Array, number: Array, parent: Array, ancestor: Array) -> None:
    """Node `order[k]` of the graph is eliminated at step k, which is its `number`. The tree is of those numbers."""
    for k in range(len(order)):
        parent[k] = ancestor[k] = NO_NODE
        for j in range(indptr[order[k]], indptr[order[k] + 1]):
            node = number[indices[j]]
            while node != NO_NODE and node < k:
                following, ancestor[node] = ancestor[node], k
                if following == NO_NODE:
                    parent[node] = k
                node = following


@Compiled
def _postorder(parent: Array, size: Array, first: Array, place: Array) -> None:
    """A `place` for each node, straight after its descendants, of which the earliest has the place `first`."""
    n = free = len(parent)
    for k in range(n):
        if parent[k] != NO_NODE:
            size[parent[k]] += size[k]
    for done in range(n):  # each subtree takes the last places that its parent has left
        k = n - 1 - done
        if parent[k] == NO_NODE:
            place[k], free = free - 1, free - size[k]
        else:
            place[k] = first[parent[k]] - 1
            first[parent[k]] -= size[k]
        first[k] = place[k]


@Compiled
def _count(indptr: Array, indices: Array, order: Array, number: Array, tree: Array, counts: Array) -> None:
    """For nodes that are numbered in a postorder.

    Row i of the factor is a subtree. Each of its leaves adds one to the columns from there to the root, and the
    common ancestor of two successive leaves takes one away, as does the parent of i.
    """
    parent, first, ancestor, last_leaf = tree[0], tree[1], tree[2], tree[3]
    for k in range(len(order)):
        counts[k] += first[k] == k
        for j in range(indptr[order[k]], indptr[order[k] + 1]):
            row = number[indices[j]]
            if row > k and last_leaf[row] < first[k]:
                counts[k] += 1
                node = root = last_leaf[row]
                last_leaf[row] = k
                if node != NO_NODE:
                    while ancestor[root] != root:
                        root = ancestor[root]
                    while node != root:
                        following, ancestor[node] = ancestor[node], root
                        node = following
                    counts[root] -= 1
        if parent[k] != NO_NODE:
            ancestor[k] = parent[k]
            counts[parent[k]] += counts[k] - 1


def column_counts(graph: scipy.sparse.csr_array, order: Array) -> tuple[Array, Array]:
    """For a symmetric graph: an order with the same fill that keeps subtrees together, and its columns' entries."""
    n, order = len(order), order.astype(np.int64)
    steps, (number, parent, first, place) = np.arange(n), np.empty((4, n), np.int64)
    number[order] = steps
    _tree(graph.indptr, graph.indices, order, number, parent, first)
    _postorder(parent, np.ones(n, np.int64), first, place)
    tree, counts = np.full((4, n), NO_NODE), np.zeros(n, np.int64)
    tree[0, place], tree[1, place], tree[2] = (
        np.where(parent == NO_NODE, NO_NODE, place[parent]),
        first,
        steps,
    )
    number[order] = place
    order[number] = steps
    _count(graph.indptr, graph.indices, order, number, tree, counts)
    return order, counts
