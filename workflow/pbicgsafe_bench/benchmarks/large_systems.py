"""Generated systems of the kinds and sizes that applications bring. Lengths are in cells, so no entry has an h."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
import skfem
from scipy.sparse import csr_array, diags_array, eye_array, kron
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

from pbicgsafe_bench.matrices.finite_elements import finite_elements
from pbicgsafe_bench.matrices.generate import convection_diffusion

KNOTS = 24
"""Along each axis of a smooth field, however fine the grid is. So two sizes of a system are one problem."""


def _smooth_field(side: int, dimensions: int = 2, seed: int = 0) -> np.ndarray:
    """Between −1 and 1, and linear between random values at the knots."""
    knots = np.random.default_rng(seed).uniform(-1, 1, [KNOTS] * dimensions)
    return scipy.ndimage.zoom(knots, side / KNOTS, order=1, mode="nearest")


def _finite_volumes(conductivity: np.ndarray, peclet: float = 0.0, is_held: bool = True) -> csr_array:
    """∇·(w u − k ∇u), with harmonic means of k on the faces, and upwind fluxes.

    The flow is two eddies that turn against each other, in the plane of the last two axes. `peclet` is its greatest
    speed times the domain's side. If it `is_held`, u is zero on both ends of the first axis. Other walls are insulated.
    """
    side, dimensions = len(conductivity), conductivity.ndim
    cells = np.arange(conductivity.size).reshape(conductivity.shape)
    angles = np.linspace(0, np.pi, side + 1)
    stream = peclet / (2 * np.pi) * np.outer(np.sin(angles), np.sin(2 * angles))  # at the cells' corners
    fluxes = [*[0.0] * (dimensions - 2), np.diff(stream[1:-1], axis=1), -np.diff(stream[:, 1:-1], axis=0)]
    diagonal, entries = np.zeros(conductivity.shape), []
    for axis, flux in enumerate(fluxes):
        behind, ahead = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        conductance = 2 / (1 / conductivity[behind] + 1 / conductivity[ahead])
        for source, target, outflow in ((behind, ahead, flux), (ahead, behind, -flux)):
            diagonal[source] += (rate := conductance + np.maximum(outflow, 0))
            entries.append((-rate, cells[target], cells[source]))
    if is_held:
        diagonal[[0, -1]] += 2 * conductivity[[0, -1]]
    values, rows, columns = (
        np.concatenate(each, axis=None) for each in zip(*entries, (diagonal, cells, cells), strict=True)
    )
    return csr_array((values, (rows, columns)))


def _renumbered(A: Any, order: np.ndarray) -> csr_array:
    return csr_array(A)[order][:, order]


def _at_random(A: Any) -> csr_array:
    return _renumbered(A, np.random.default_rng(0).permutation(A.shape[0]))


def transport(side: int, dimensions: int = 2, peclet: float = 20.0) -> csr_array:
    """The conductivity varies smoothly, by a factor of up to 9."""
    return _finite_volumes(3 ** _smooth_field(side, dimensions), peclet)


def contrast(side: int) -> csr_array:
    """Beds of 3 by 12 cells, whose conductivities are spread over four decades."""
    beds = 10 ** np.random.default_rng(0).uniform(-2, 2, (side // 3 + 1, side // 12 + 1))
    return _finite_volumes(np.kron(beds, np.ones((3, 12)))[:side, :side], peclet=2.0)


def triangles(nodes: int) -> csr_array:
    """−Δu + w·∇u by linear elements on a unit disc, with zero on its rim. The nodes are numbered at random.

    They lie on a sunflower's spiral, closer together towards the centre. The flow turns about the centre.
    """
    turns, rim = np.arange(nodes), round(3 * np.sqrt(nodes))
    inner = ((turns + 0.5) / (nodes + rim / 2)) ** 0.6 * np.exp(1j * np.pi * (3 - np.sqrt(5)) * turns)
    places = np.r_[inner, np.exp(2j * np.pi * np.arange(rim) / rim)]
    points = np.array([places.real, places.imag])
    mesh = skfem.MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))

    def form(u: Any, v: Any, at: Any) -> Any:
        return dot(grad(u), grad(v)) + 15 * (at.x[0] * grad(u)[1] - at.x[1] * grad(u)[0]) * v

    A = csr_array(skfem.BilinearForm(form).assemble(skfem.Basis(mesh, skfem.ElementTriP1())))
    return _at_random(A[:nodes, :nodes])


def tetrahedra(rows: int) -> csr_array:
    """Quadratic elements in a ball, numbered at random."""
    return _at_random(finite_elements(rows, 0.25))


def four_fields(side: int) -> csr_array:
    """A long implicit step of the Cahn-Hilliard equations for a stirred mixture of three, with convex splitting.

    Each cell has two concentrations and then their two potentials. Every row's largest entry is off the diagonal.
    """
    step, width, mobility = 30.0, 1.5, np.array([[2, -1], [-1, 2]]) / 3
    laplacian, stirred = (_finite_volumes(np.ones((side, side)), each, is_held=False) for each in (0.0, 5.0))
    curvature = diags_array(3 * np.r_[_smooth_field(side), _smooth_field(side, seed=1)].ravel() ** 2)
    both, identity = eye_array(2), eye_array(2 * side**2)
    blocks = [
        [identity + step * kron(both, stirred - laplacian), step * kron(mobility, laplacian)],
        [-curvature - width**2 * kron(both, laplacian), identity],
    ]
    return _renumbered(scipy.sparse.block_array(blocks), np.arange(4 * side**2).reshape(4, -1).T.ravel())


def oseen(side: int) -> csr_array:
    """Flow in a closed box on a staggered grid, about a rotating wind, at a Reynolds number of 100.

    The two velocities come first. The last cell's pressure is left out, which fixes the constant.
    """
    grids = (side - 1, side), (side, side - 1)
    momentum = scipy.sparse.block_diag([convection_diffusion(each, 50 / side, "rotating") for each in grids])
    difference = eye_array(side - 1, side, k=1) - eye_array(side - 1, side)
    parts = kron(difference, eye_array(side)), kron(eye_array(side), difference)
    gradient = csr_array(scipy.sparse.vstack(parts))[:, :-1]
    return scipy.sparse.block_array([[momentum, gradient], [gradient.T, None]], format="csr")


def bordered(side: int) -> csr_array:
    """All walls are insulated. A multiplier fixes the mean, which adds a full row and a full column."""
    singular = _finite_volumes(3 ** _smooth_field(side), 20.0, is_held=False)
    border = csr_array(np.full((1, side**2), 1 / side))
    return scipy.sparse.block_array([[singular, border.T], [border, None]], format="csr")


def helmholtz(side: int) -> csr_array:
    """Real and undamped, and so indefinite. A wave is about 40 cells long, and its speed varies by a fifth."""
    wavenumber = 2 * np.pi / 40 / (1 + 0.2 * _smooth_field(side).ravel())
    return csr_array(_finite_volumes(np.ones((side, side))) - diags_array(wavenumber**2))


KINDS: dict[str, Callable[..., csr_array]] = {
    kind.__name__: kind
    for kind in (transport, contrast, triangles, tetrahedra, four_fields, oseen, bordered, helmholtz)
}


def system(kind: str, *arguments: float) -> tuple[csr_array, np.ndarray]:
    """A has sorted indices of 32 bits, and no stored zeros. b is random and positive, so x is mostly smooth."""
    A = KINDS[kind](*arguments).sorted_indices()
    A.eliminate_zeros()
    A.indices, A.indptr = scipy.sparse.safely_cast_index_arrays(A)
    return A, np.random.default_rng(2).random(A.shape[0])
