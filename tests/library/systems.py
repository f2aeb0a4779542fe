"""Small systems, and the residual by which every answer is judged."""

import sys

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator


def tridiagonal(n=50, below=-1.0, on=4.0, above=-2.0):
    return scipy.sparse.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def convection(side=12, wind=0.4):
    """Convection and diffusion on a square mesh. With no wind it is the Poisson matrix."""
    line = tridiagonal(side, -1 - wind, 2.0, -1 + wind)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def oscillators(count=100, damping=0.02):
    """Its eigenvalues lie near the imaginary axis, where minimising the residual stalls."""
    frequencies = scipy.sparse.diags_array(np.linspace(1, 100, count))
    return scipy.sparse.csr_array(scipy.sparse.kron(frequencies, [[damping, 1], [-1, damping]]))


def random_vector(n, seed=0, dtype=float):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, n))
    return real + 1j * imaginary if dtype is complex else real


def general(dtype=float, side=12):
    """A matrix with no symmetry and uneven entries, and a right-hand side."""
    A = convection(side)
    A = scipy.sparse.csr_array(A + scipy.sparse.diags_array(0.1 * random_vector(side**2, 1, dtype) + 0.1))
    return A, random_vector(side**2, 2, dtype)


def coupled(block, dtype=float, side=7, seed=3):
    """In BSR, with no two values equal. The diagonal blocks dominate, but their own diagonals are zero."""
    cells = convection(side)
    noise = random_vector(cells.nnz * block**2, seed, dtype).reshape(-1, block, block)
    blocks = cells.data[:, None, None] * (np.roll(np.eye(block), 1, 0) + 0.2 / block * noise)
    is_diagonal = cells.data > 0
    blocks[is_diagonal] *= 1.2 * (1 - np.eye(block))
    return scipy.sparse.bsr_array((blocks, cells.indices, cells.indptr))


def norm(vector):
    """BLAS's norm, which neither overflows nor underflows."""
    return float(scipy.linalg.norm(vector, check_finite=False)) if len(vector) else 0.0


def residual(A, b, x):
    return norm(b - A @ x) / norm(b)


def neumann(side, wind=0.0):
    """The same with rows that add up to zero. It is singular."""
    A = convection(side, wind)
    return scipy.sparse.csr_array(A - scipy.sparse.diags_array(A.sum(axis=1)))


class Counted(LinearOperator):
    """A function as an operator, which counts its calls."""

    def __init__(self, n, function, dtype=float):
        super().__init__(dtype, (n, n))
        self.function, self.calls = function, 0

    def _matvec(self, x):
        self.calls += 1
        return self.function(x)


def indefinite(side=32):
    """No method solves it in a few hundred iterations."""
    return scipy.sparse.csr_array(convection(side, 0.3) - 1.1 * scipy.sparse.eye_array(side**2))


def python_calls(function):
    """How many functions Python calls while this one runs."""
    events = []
    sys.setprofile(lambda frame, event, _: events.append(event))
    try:
        function()
    finally:
        sys.setprofile(None)
    return events.count("call")


def mesh(side, dimensions=2, wind=0.02):
    """Mild convection, with no two values alike. The inner rows add up to zero."""
    A = line = tridiagonal(side, -1 - wind, 2.0, -1 + wind)
    for _ in range(dimensions - 1):
        A = scipy.sparse.csr_array(scipy.sparse.kronsum(A, line))
    sums = A.sum(axis=1)
    A.data *= np.random.default_rng(0).uniform(0.99, 1.01, A.nnz)
    return scipy.sparse.csr_array(A + scipy.sparse.diags_array(sums - A.sum(axis=1)))


def shuffled(A, block=1):
    """The same mesh, with its cells numbered at random."""
    cells = np.random.default_rng(0).permutation(A.shape[0] // block)
    order = (block * cells[:, None] + np.arange(block)).ravel()
    moved = scipy.sparse.csr_array(A)[order][:, order].sorted_indices()
    return moved.tobsr((block, block)).sorted_indices() if block > 1 else moved


def stokes(side):
    """A saddle point whose zero block comes first, so that no rank's square part need be regular."""
    K, step, same = convection(side, 0.05), tridiagonal(side, 0.0, 1.0, -1.0), scipy.sparse.eye_array(side)
    D = scipy.sparse.hstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)])
    A = scipy.sparse.block_array([[None, D], [D.T, scipy.sparse.block_diag([K, K])]], format="csr")
    A.eliminate_zeros()
    return A


def with_a_border(A, place=None):
    """A dense row and a dense column, with nothing on the diagonal, as a constraint on the mean gives."""
    n = A.shape[0]
    border = scipy.sparse.csr_array(np.random.default_rng(0).uniform(1, 2, (1, n)) / n)
    whole = scipy.sparse.block_array([[A, border.T], [border, None]], format="csr")
    order = np.insert(np.arange(n), n if place is None else place, n)
    return whole[order][:, order].sorted_indices()
