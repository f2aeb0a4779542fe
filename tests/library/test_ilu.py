"""ILU(0) on arrays: its factors, each storage of them, and its errors."""

import pickle
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import spsolve_triangular

from library.systems import random_vector, tridiagonal
from mpi_support import run_python
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import ZeroPivot
from pbicgsafe.preconditioners.ilu import ILU
from pbicgsafe.preconditioners.ilu import factored as factored_again
from pbicgsafe.preconditioners.triangular.schedule import WINDOW
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe_bench import read_matrix

SOURCE, TARGET = 2, 1
KINDS = {"real": (float, float), "complex": (complex, complex), "mixed": (float, complex)}
"""The types of the matrix and of the vectors."""


def filled(pattern, dtype=float, seed=0):
    """A matrix with this pattern and a diagonal, which dominates, and with no two values equal."""
    A = scipy.sparse.csr_array(abs(pattern) + scipy.sparse.eye_array(pattern.shape[0]))
    A.eliminate_zeros()
    A.data = random_vector(A.nnz, seed, dtype)
    A = scipy.sparse.csr_array(A + scipy.sparse.diags_array(2 * abs(A).sum(axis=1) + 1))
    A.sort_indices()
    return A


def band(n, *offsets):
    return scipy.sparse.csr_array(sum((np.eye(n, k=offset) for offset in offsets), np.eye(n)))


def mesh(*sides):
    return reduce(scipy.sparse.kronsum, map(tridiagonal, sides))


def scattered(n, per_row=5):
    places = np.random.default_rng(n).integers(max(n, 1), size=(2, per_row * n))
    return scipy.sparse.csr_array((np.ones(per_row * n), tuple(places)), shape=(n, n))


def arrow(n):
    pattern = scipy.sparse.lil_array(scattered(n, 1))
    pattern[[0, -1], :] = pattern[:, [0, -1]] = 1
    return pattern.tocsr()


PATTERNS = {
    "tridiagonal": (band(61, -1, 1), "diagonals"),
    "square mesh": (mesh(13, 11), "diagonals"),
    "box mesh": (mesh(9, 5, 4), "diagonals"),
    "nine points": (scipy.sparse.kron(band(7, -1, 1), band(11, -1, 1)), "diagonals"),
    "a pack away": (band(100, -8, -1, 8, 21), "diagonals"),
    "periodic": (band(99, -98, -1, 1, 98), "diagonals"),
    "within a pack, below": (band(100, -7, -1, 1, 8), "levels"),
    "within a pack, above": (band(100, -1, 1, 2), "levels"),
    "far but scattered": (band(150, -1, 1) + scipy.sparse.triu(scattered(150, 8), 8), "levels"),
    "scattered": (scattered(203), "levels"),
    "blocks": (scipy.sparse.kron(mesh(6, 6), np.ones((3, 3))), "levels"),
    "arrow": (arrow(120), "levels"),
    "dense": (scipy.sparse.csr_array(np.ones((19, 19))), "levels"),
    "lower": (scipy.sparse.tril(scattered(90)), "levels"),
    "upper": (scipy.sparse.triu(scattered(90)), "levels"),
    "diagonal": (band(40), "levels"),
}
BOTH_STORAGES = pytest.mark.parametrize("name", ["box mesh", "scattered"])


def factored(A, **options):
    return ILU(Pattern(A.indptr, A.indices), A.data, **options)


def converted(ilu):
    if ilu.conversion:
        ilu.convert()


def applied(stored, b):
    """The result of one application, which must write nothing but its target, and need nothing that was there."""
    vectors = Vectors(4, len(b), b.dtype)
    vectors[SOURCE][:], vectors[0][:], vectors[3][:] = b, np.nan, np.nan
    expected = vectors.array.copy()
    vectors.array[TARGET, : vectors.end] = np.nan
    vectors.bind_span(stored.multiply, (*stored.arrays, SOURCE, TARGET), 0, vectors.end)()
    expected[TARGET, : len(b)] = vectors[TARGET]
    assert_array_equal(vectors.array, expected)
    return vectors[TARGET].copy()


def both_ways(ilu, b):
    """The result, which a conversion must not change by a bit."""
    x = applied(ilu.stored, b)
    converted(ilu)
    assert applied(ilu.stored, b).tobytes() == x.tobytes()
    return x


def textbook(A, b):
    """Saad's Algorithm 10.4, on a dense copy."""
    F, kept = A.toarray(), A.toarray() != 0
    for i in range(len(b)):
        for k in np.flatnonzero(kept[i, :i]):
            F[i, k] /= F[k, k]
            F[i, k + 1 :] -= F[i, k] * F[k, k + 1 :] * kept[i, k + 1 :]
    return np.linalg.solve(np.triu(F), np.linalg.solve(np.tril(F, -1) + np.eye(len(b)), b))


def assert_close(x, expected, tolerance=1e-13):
    assert np.abs(x - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", PATTERNS)
def test_each_pattern_gets_its_storage_and_the_textbook_factors(name, kind):
    (pattern, storage), (entries, vectors) = PATTERNS[name], KINDS[kind]
    A, b = filled(pattern, entries), random_vector(pattern.shape[0], 1, vectors)
    ilu = factored(A)
    by_diagonals = storage == "diagonals"
    assert ilu.stored.name == ("diagonals" if by_diagonals else "rows")
    assert_close(both_ways(ilu, b), textbook(A, b))
    assert ilu.stored.name == ("diagonals" if by_diagonals else "levels")


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@BOTH_STORAGES
def test_the_transpose_comes_from_the_same_factors_and_follows_them(name, kind, prepared):
    pattern, (entries, vectors) = PATTERNS[name][0], KINDS[kind]
    old, new = filled(pattern, entries), filled(pattern, entries, seed=5)
    ilu, b = factored(old), random_vector(old.shape[0], 1, vectors)
    if prepared:
        converted(ilu)
    assert_close(both_ways(first := ilu.transposed(), b), textbook(old.T, b))
    factored_again(ilu, ilu.pattern, new.data, 0)
    assert ilu.transposed() is first
    assert_close(both_ways(first, b), textbook(new.T, b))


def test_levels_have_slices_and_single_rows():
    ilu = factored(filled(PATTERNS["arrow"][0]))
    converted(ilu)
    _, steps, *_ = ilu.stored.arrays
    assert steps.max() > 0
    assert steps.min() == -119, "a row far longer than the rest must not pad a slice"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [0, 1, 2, 7, 8, 9, 15, 16, 17])
def test_small_sizes(n, kind):
    entries, vectors = KINDS[kind]
    for pattern in (band(n, -1, 1), band(n, -8, -1, 1, 8), scattered(n, 2)):
        A, b = filled(pattern, entries), random_vector(n, 1, vectors)
        assert_close(both_ways(factored(A), b), textbook(A, b))


@pytest.mark.parametrize("n", [WINDOW, WINDOW + 1, 65_528, 65_529, 65_536, 70_001])
@pytest.mark.parametrize("side", [scipy.sparse.tril, scipy.sparse.triu])
def test_sizes_around_a_window_and_the_last_short_index(side, n):
    """The ILU of a triangular matrix is exact."""
    A, x = filled(side(scattered(n, 4))), random_vector(n)
    assert_close(both_ways(factored(A), A @ x), x)


def test_a_large_stencil():
    """On such a mesh ILU(0) changes the diagonal alone, so the pivots follow from a recurrence."""
    A = filled(mesh(41, 43, 39))
    b, lower, upper = random_vector(A.shape[0]), scipy.sparse.tril(A, -1), scipy.sparse.triu(A, 1)
    pivots, couplings = A.diagonal(), lower.multiply(upper.T).tocsr()
    for _ in range(30):
        pivots = A.diagonal() - couplings @ (1 / pivots)
    D = scipy.sparse.diags_array(pivots)
    y = spsolve_triangular((lower + D).tocsr(), b)
    ilu = factored(A)
    assert ilu.stored.name == "diagonals"
    assert_close(both_ways(ilu, b), spsolve_triangular((upper + D).tocsr(), pivots * y, lower=False))


def assert_as_petsc(matrices, folder, tolerance):
    paths = [folder / f"{number}.npz" for number in range(len(matrices))]
    for A, path in zip(matrices, paths, strict=True):
        np.savez(path, indptr=A.indptr, indices=A.indices, values=A.data, b=random_vector(A.shape[0]))
    finished = run_python(1, Path(__file__).parent / "programs" / "petsc_ilu.py", *paths)
    assert finished.returncode == 0, finished.stderr
    for A, path in zip(matrices, paths, strict=True):
        with np.load(path) as system:
            assert_close(both_ways(factored(A), system["b"]), system["x"], tolerance)


@pytest.mark.ranks
def test_as_petsc_on_generated_matrices(tmp_path):
    patterns = [pattern for pattern, _ in PATTERNS.values()] + [mesh(30, 30, 30), scattered(40_000)]
    assert_as_petsc([filled(pattern) for pattern in patterns], tmp_path, 1e-13)


@pytest.mark.ranks
def test_as_petsc_on_real_matrices(real_matrix, tmp_path):
    names = ("add32", "epb3", "poisson3Da", "raefsky1", "sherman3", "sherman5")
    matrices = [scipy.sparse.csr_array(read_matrix(real_matrix(f"{name}.mat"))) for name in names]
    assert_as_petsc([A.sorted_indices() for A in matrices], tmp_path, 1e-11)


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@BOTH_STORAGES
def test_an_update_is_a_fresh_start_in_the_same_arrays(name, kind, prepared):
    pattern, (entries, vectors) = PATTERNS[name][0], KINDS[kind]
    old, new = filled(pattern, entries), filled(pattern, entries, seed=5)
    ilu, b = factored(old), random_vector(old.shape[0], 1, vectors)
    if prepared:
        converted(ilu)
    stored = ilu.stored
    with pytest.raises(ZeroPivot):
        factored_again(ilu, ilu.pattern, old.data * np.nan, 0)
    assert applied(ilu.stored, b).tobytes() == applied(factored(old).stored, b).tobytes()
    assert factored_again(ilu, ilu.pattern, new.data, 0) is ilu
    assert ilu.stored is stored
    assert both_ways(ilu, b).tobytes() == applied(factored(new).stored, b).tobytes()


@BOTH_STORAGES
def test_the_padding_stays_zero_when_the_result_is_not_finite(name):
    A = filled(PATTERNS[name][0])
    ilu, b = factored(A), np.full(A.shape[0], np.inf)
    assert not np.isfinite(applied(ilu.stored, b)).any()
    converted(ilu)
    assert not np.isfinite(applied(ilu.stored, b)).any()


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
@pytest.mark.parametrize("dtype", [float, complex])
@BOTH_STORAGES
def test_the_scale_of_the_matrix_changes_no_digit(name, dtype, scale):
    A = filled(PATTERNS[name][0], dtype)
    b = random_vector(A.shape[0], 1, dtype)
    assert_array_equal(both_ways(factored(A * scale), b) * scale, both_ways(factored(A), b))


@pytest.mark.parametrize("scale", [1, 1e-200, 0.7, 1e200, 0.3 + 0.9j])
@pytest.mark.parametrize(
    "rows",
    [
        [[3, 1, 0], [1, 2, 7], [0, 5, 21]],
        [[3, 0, 1], [0, 7, 1], [3, -7, 1e-30]],
    ],
    ids=["against the diagonal", "between two updates"],
)
def test_a_pivot_that_cancels_is_zero_at_any_scale(rows, scale):
    A = scipy.sparse.csr_array(np.array(rows, float) * scale)
    with pytest.raises(ZeroPivot, match=r"row 102 \(counted from 0\) has a zero pivot"):
        factored(A, first_row=100)


def test_a_small_pivot_and_a_zero_that_fills_in_are_accepted():
    A = scipy.sparse.csr_array(np.array([[1, 1, 0], [1, 9, 1], [0, -1, 1 + 2.0**-40]]))
    A.data[3] = 0
    assert_array_equal(both_ways(factored(A), A @ np.ones(3)), np.ones(3))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("value", "fault"),
    [(0, "zero pivot"), (1e-320, "zero pivot"), (np.nan, "not finite"), (np.inf, "not finite")],
)
def test_a_bad_pivot_is_named_with_what_to_try(value, fault, dtype):
    A = filled(band(20, 1), dtype)
    A.data[A.indptr[13]] = value
    with pytest.raises(ZeroPivot, match=f"row 13 .*{fault}.*Try Jacobi") as caught:
        factored_again(None, Pattern(A.indptr, A.indices), A.data, 0)
    assert isinstance(caught.value, ValueError)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("row", [[0, 0, 0], [1, 0, 0], [0, 0, 1], [1, 0, 1]])
def test_a_missing_diagonal_entry_is_named(row):
    A = scipy.sparse.csr_array(np.array([[1.0, 0, 0], row, [0, 1, 1]]))
    with pytest.raises(ZeroPivot, match=r"row 8 .*no diagonal entry"):
        factored(A, first_row=7)
