"""Generated matrices with the size, the nonzeros and the kind of pattern of the paper's eight large ones."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

# For each: its own name, the pattern, the unknowns at a node, the spread of the coefficients' logarithms, and by
# how much the diagonal outweighs the rest of its row. A negative weight makes it indefinite: it never converges.
STAND_INS = {
    "atmosmodd": ("generated-box", "stencil-3d", 1, 0.1, 2e-3),
    "poisson3Db": ("generated-tets", "scattered mesh", 1, 0.3, 1e-3),
    "water_tank": ("generated-tank", "mesh", 4, 0.3, -0.5),
    "s3dkq4m2": ("generated-shell", "mesh", 6, 0.3, -0.5),
    "sme3Dc": ("generated-solid", "scattered mesh", 3, 0.3, -0.5),
    "thermomech_dK": ("generated-heat", "scattered mesh", 2, 0.3, -0.5),
    "tmt_unsym": ("generated-sheet", "stencil-2d", 1, 1.0, 1e-6),
    "xenon2": ("generated-lattice", "mesh", 3, 0.3, 4e-3),
}


def _upper_triangle(pattern, n, nnz, block, rng):
    """With at least half of the entries that are off the diagonal."""
    if pattern.startswith("stencil"):
        side = round(n ** (1 / int(pattern[-2])))
        offsets = [side**axis for axis in range(int(pattern[-2]))]
        return sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n)).tocoo()
    points = rng.random((-(-n // block), 3))
    if pattern == "mesh":
        points = points[KDTree(points).indices]
    _, near = KDTree(points).query(points, math.ceil(nnz / n / block))
    nodes = sp.coo_array((np.ones(near.size), (np.indices(near.shape)[0].ravel(), near.ravel())))
    return sp.triu(sp.kron(nodes + nodes.T, np.ones((block, block)), "csr")[:n, :n], 1).tocoo()


def stand_in(paper_name, n, nnz):
    _, pattern, block, spread, weight = STAND_INS[paper_name]
    rng = np.random.default_rng(0)
    upper = _upper_triangle(pattern, n, nnz, block, rng)
    kept = np.argsort(upper.row // block * 7919 % 10007 + upper.col // block * 31 % 10007, kind="stable")
    kept = kept[: (nnz - n + 1) // 2]
    rows, columns, values = upper.row[kept], upper.col[kept], rng.lognormal(0, spread, len(kept))
    entries = np.r_[values, 1.002 * values], (np.r_[rows, columns], np.r_[columns, rows])
    off = sp.coo_array((entries[0][: nnz - n], tuple(each[: nnz - n] for each in entries[1])), shape=(n, n))
    diagonal = np.maximum(off.sum(axis=1), 1e-3) * (1 + weight * rng.uniform(0.5, 1.5, n))
    A = (sp.diags_array(diagonal) - off).tocsc()
    assert A.nnz == nnz, (paper_name, A.nnz)
    return A
