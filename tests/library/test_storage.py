"""The storages and the threads change the speed, and no bit of the answer."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from library.systems import convection, general, random_vector, tridiagonal
from pbicgsafe import Solver, solve
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.instruments import Instruments
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.storage import STORAGES
from pbicgsafe.storage.pattern import Pattern


def scattered(n, longest, ordered=False):
    """Rows of 0 to `longest` entries, in any columns, with repeats."""
    generator = np.random.default_rng(n)
    indptr = np.concatenate([[0], generator.integers(0, longest + 1, n).cumsum()])
    columns = generator.integers(0, n, indptr[-1])
    A = scipy.sparse.csr_array((generator.standard_normal(indptr[-1]), columns, indptr), shape=(n, n))
    return A.sorted_indices() if ordered else A


def corners(n):
    return scipy.sparse.csr_array(([1.0, 2, 3, 4], ([0, 0, n - 1, n - 1], [0, n - 1, 0, n - 1])))


PATTERNS = {
    **{f"unsorted, {n} rows": lambda n=n: scattered(n, 6) for n in (1, 7, 8, 9, 255, 257, 65_535, 65_536)},
    "sorted with repeats": lambda: scattered(13, 30, ordered=True),
    "beyond 16-bit indices": lambda: scattered(65_537, 3),
    "in several parts": lambda: scattered(140_003, 2),
    "no entries": lambda: scipy.sparse.csr_array((11, 11)),
    "corners": lambda: corners(17),
    "full": lambda: scipy.sparse.csr_array(random_vector(19 * 19).reshape(19, 19)),
    "rows too long to sort": lambda: scattered(300, 1500),
    "stencil": lambda: convection(13),
}


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("storage", STORAGES)
def test_a_product_has_scipys_bits(storage, pattern):
    A = PATTERNS[pattern]()
    n, real = A.shape[0], np.dtype(float)
    operator = Sparse(Pattern(A.indptr, A.indices), A.data.copy(), real, storage, 1.0)
    assert operator.name == storage
    vectors = Vectors(3, n, real, threads=1)
    multiply = operator.bind(vectors, 1, 2)
    for values in (np.ones(A.nnz), random_vector(A.nnz, 1), None):  # pieces come to be shared, and cease to
        vectors[0][:], vectors[1][:], vectors[2][:] = np.nan, random_vector(n), np.nan
        multiply()
        assert_array_equal(vectors[2], A @ random_vector(n))
        assert_array_equal(vectors[1], random_vector(n))
        assert not vectors.array[:, vectors.n : vectors.end + 8].any()
        if values is not None:
            A.data = values
            operator.refill(values, 1.0)


@pytest.mark.parametrize("pattern", ["unsorted, 257 rows", "beyond 16-bit indices", "corners", "stencil"])
@pytest.mark.parametrize("entries", [complex, float])
@pytest.mark.parametrize("storage", STORAGES)
def test_a_complex_product_rounds_each_real_operation(storage, entries, pattern):
    """NumPy's real operations are the same on every processor, and its complex ones are not."""
    A = PATTERNS[pattern]()
    n, kind = A.shape[0], np.dtype(complex)
    x, vectors = random_vector(n, 0, complex), Vectors(2, n, kind)
    operator = Sparse(Pattern(A.indptr, A.indices), A.data.astype(entries), kind, storage, 1.0)
    assert operator.name == storage
    alike = np.ones(A.nnz) + 1j * (np.arange(A.nnz) > A.nnz // 2)  # pieces that differ only in one part
    for values in (alike, random_vector(A.nnz, 1, complex)):
        a, picked, expected = (
            values if entries is complex else values.real.copy(),
            x[A.indices],
            np.zeros((2, n)),
        )
        operator.refill(a, 1.0)
        rows = np.repeat(np.arange(n), np.diff(A.indptr))
        np.add.at(expected[0], rows, a.real * picked.real - a.imag * picked.imag)
        np.add.at(expected[1], rows, a.real * picked.imag + a.imag * picked.real)
        vectors[0][:], vectors[1][:] = x, np.nan
        operator.bind(vectors, 0, 1)()
        assert_array_equal([vectors[1].real, vectors[1].imag], expected)
        assert not vectors.array[:, vectors.n : vectors.end + 8].any()


@pytest.mark.parametrize("dtype", [float, complex])
def test_all_storages_give_one_solution(method, dtype):
    A, b = general(dtype, side=13)
    first, *others = (solve(A, b, method, product=storage, replace_every=7) for storage in STORAGES)
    assert tuple(result.product for result in (first, *others)) == STORAGES
    for result in others:
        assert_array_equal(result.x, first.x)
        assert_array_equal(result.residuals, first.residuals)


def test_the_pattern_chooses_the_storage():
    long_row = scipy.sparse.eye_array(2000, format="lil")
    long_row[0, :] = 1
    for A, expected in ((convection(20), "diagonals"), (scattered(2000, 20), "ell"), (long_row, "csr")):
        solver = Solver(A, maxiter=0, instruments=Instruments(convert_first=True))
        assert solver.solve(np.ones(A.shape[0])).product == expected


@pytest.mark.parametrize("storage", STORAGES)
def test_threads_change_no_bit(method, storage):
    n = 2**18 + 3
    A, b = tridiagonal(n), random_vector(n)
    alone, *others = (solve(A, b, method, maxiter=3, product=storage, threads=t) for t in (1, 3))
    assert alone.true_residual == pytest.approx(alone.residuals[-1], rel=1e-10) and alone.true_residual < 0.1
    for result in others:
        assert np.array_equal(result.x, alone.x) and np.array_equal(result.residuals, alone.residuals)
