"""What `solve` takes on the SciPy path, and what it refuses."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pbicgsafe
from library.systems import general, random_vector, residual, tridiagonal
from pbicgsafe import solve

N = 13
SPARSE = tridiagonal(N)
DENSE = SPARSE.toarray()
X = np.arange(1.0, N + 1)
B = DENSE @ X


def strided(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def csr_of(change_values, change_indices):
    A = SPARSE.copy()
    A.data, A.indices, A.indptr = change_values(A.data), change_indices(A.indices), change_indices(A.indptr)
    return A


def jumbled():
    """Each row backwards, and each entry as two halves."""
    order = np.concatenate([np.arange(*SPARSE.indptr[row : row + 2])[::-1] for row in range(N)]).repeat(2)
    return scipy.sparse.csr_array((SPARSE.data[order] / 2, SPARSE.indices[order], 2 * SPARSE.indptr))


MATRICES = {
    **{name: SPARSE.asformat(name) for name in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")},
    "csr_matrix": scipy.sparse.csr_matrix(SPARSE),
    **{f"sparse {name}": SPARSE.astype(name) for name in ("int8", "int64", "float32", "longdouble")},
    "sparse complex64": SPARSE.astype("complex64"),
    "sparse read-only": csr_of(read_only, read_only),
    "sparse strided": csr_of(strided, strided),
    "sparse with 64-bit indices": csr_of(np.copy, lambda indices: indices.astype(np.int64)),
    "sparse jumbled": jumbled(),
    "dense": DENSE,
    "dense int": DENSE.astype(int),
    "dense float32": DENSE.astype("float32"),
    "dense big-endian": DENSE.astype(">f8"),
    "dense by columns": np.asfortranarray(DENSE),
    "dense strided": strided(DENSE),
    "dense read-only": read_only(DENSE),
    "np.matrix": DENSE.view(np.matrix),
    "lists": DENSE.tolist(),
}
VECTORS = {
    "list": lambda v: v.tolist(),
    "tuple": tuple,
    "int": lambda v: v.astype(int),
    "float32": lambda v: v.astype("float32"),
    "complex": lambda v: v.astype(complex),
    "column": lambda v: v[:, None],
    "np.matrix": lambda v: v[:, None].view(np.matrix),
    "sparse column": lambda v: scipy.sparse.csr_array(v[:, None]),
    "strided": strided,
    "backwards": lambda v: v[::-1].copy()[::-1],
    "read-only": read_only,
}


def contents(value):
    if scipy.sparse.issparse(value) and value.format in ("csr", "csc", "bsr"):
        return pickle.dumps([value.data, value.indices, value.indptr])
    return pickle.dumps(value)


@pytest.mark.parametrize("kind", MATRICES)
def test_kinds_of_matrix(kind):
    A = MATRICES[kind]
    before = contents(A)
    for result in (solve(A, B, rtol=1e-12), solve(SPARSE, B, M=A, rtol=1e-12)):
        assert result.converged and result.x.dtype == (complex if "complex" in kind else float)
        assert_allclose(result.x, X, rtol=1e-10)
    assert contents(A) == before


@pytest.mark.parametrize("kind", VECTORS)
def test_kinds_of_vector(kind):
    b, x0 = VECTORS[kind](B), VECTORS[kind](X[::-1].copy())
    before = contents(b), contents(x0)
    result = solve(SPARSE, b, x0=x0, rtol=1e-12)
    assert type(result.x) is np.ndarray and result.x.shape == (N,) and result.x.flags.writeable
    assert_allclose(result.x, X, rtol=1e-10)
    assert result.residuals[0] == pytest.approx(residual(SPARSE, B, X[::-1]))
    assert (contents(b), contents(x0)) == before


def test_boolean_input():
    assert_array_equal(solve(scipy.sparse.eye_array(2, dtype=bool), [True, False]).x, [1, 0])


def overwrites_its_argument(x):
    y = DENSE @ x
    x[:] = np.nan
    return y


OPERATORS = {
    "wrapped matrix": aslinearoperator(SPARSE),
    "duck": SimpleNamespace(shape=(N, N), dtype=float, matvec=SPARSE.dot),
    "duck with no dtype": SimpleNamespace(shape=(N, N), matvec=SPARSE.dot),
    "returns a column": LinearOperator((N, N), lambda x: DENSE @ x.reshape(N, 1), dtype=float),
    "overwrites its argument": LinearOperator((N, N), overwrites_its_argument, dtype=float),
    "reuses its result": LinearOperator((N, N), lambda x, y=B.copy(): np.dot(DENSE, x, out=y), dtype=float),  # noqa: B008
}


@pytest.mark.parametrize("factor", [1, 1 + 2j], ids=["real b", "complex b"])
@pytest.mark.parametrize("kind", OPERATORS)
def test_kinds_of_operator(kind, factor):
    A, b = OPERATORS[kind], factor * B
    for result in (solve(A, b, rtol=1e-12), solve(SPARSE, b, M=A, rtol=1e-12)):
        assert_allclose(result.x, factor * X, rtol=1e-10)


def test_a_complex_preconditioner_or_guess_makes_the_solve_complex():
    for extra in ({"M": 1j * np.eye(N)}, {"x0": random_vector(N, dtype=complex)}):
        result = solve(SPARSE, B, rtol=1e-12, **extra)
        assert result.x.dtype == complex
        assert_allclose(result.x, X, rtol=1e-10)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("P_BICGSAFE_RR", "p-bicgsafe-rr"), ("ssBiCGSafe2", "ssbicgsafe2"), ("GPBi-CG", "gpbicg")],
)
def test_spellings_of_a_method(spelling, name):
    assert solve(SPARSE, B, spelling).method == name


def test_the_default_method():
    assert solve(SPARSE, B).method == "p-bicgsafe-auto"


@pytest.mark.parametrize("M", [None, tridiagonal(144, 0.05, 0.25, 0.02)], ids=["plain", "preconditioned"])
def test_callback_and_monitor_watch_without_disturbing(method, M):
    A, b = general()
    seen, entries = [], []

    def callback(x):
        seen.append(residual(A, b, x))
        x[:] = np.nan

    result = solve(A, b, method, M=M, callback=callback, monitor=lambda *entry: entries.append(entry))
    assert_array_equal(result.x, solve(A, b, method, M=M).x)
    assert entries == list(enumerate(result.residuals))
    assert_allclose(seen, result.residuals[1:], rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("error", [KeyboardInterrupt, StopIteration, OverflowError])
def test_a_callback_can_end_the_solve(error):
    def callback(x):
        raise error

    with pytest.raises(error):
        solve(SPARSE, B, callback=callback)


def holding(array, value):
    array = array.astype(np.result_type(value, float))
    array.flat[1] = value
    return array


def index_out_of_range():
    A = SPARSE.copy()
    A.indices[-1] = N
    return A


REFUSED = [
    ({"A": DENSE[:, 1:]}, ValueError, r"A must be a square matrix, but has shape \(13, 12\)"),
    ({"A": SPARSE[:, 1:]}, ValueError, "A must be a square"),
    ({"A": aslinearoperator(SPARSE[:, 1:])}, ValueError, "A must be a square"),
    ({"A": B}, ValueError, "A must be a square"),
    ({"A": scipy.sparse.coo_array(B)}, ValueError, "A must be a square"),
    ({"A": [[1, 2], [3]]}, ValueError, "A is not a regular array"),
    ({"A": None}, TypeError, "A must hold numbers"),
    ({"A": "sherman3.mtx"}, TypeError, "A must hold numbers"),
    ({"A": index_out_of_range()}, ValueError, "ind"),
    ({"A": holding(DENSE, np.nan)}, ValueError, "A contains NaN or infinity"),
    ({"A": scipy.sparse.csr_array(holding(DENSE, -np.inf))}, ValueError, "A contains NaN or infinity"),
    ({"A": holding(DENSE, complex(0, np.nan))}, ValueError, "A contains NaN or infinity"),
    ({"A": aslinearoperator(holding(DENSE, np.nan))}, ValueError, "A .*NaN or infinity"),
    ({"A": LinearOperator((N, N), lambda x: 1j * x, dtype=float)}, TypeError, "A returned complex"),
    ({"b": B[1:]}, ValueError, r"b has shape \(12,\), which does not fit"),
    ({"b": np.ones((N + 1, 2))}, ValueError, "b has shape"),
    ({"b": np.ones((N, 2, 2))}, ValueError, "b has shape"),
    ({"b": np.ones((N, 2)), "x0": B}, ValueError, "x0 has shape"),
    ({"b": np.ones((N, 2)), "x0": "zero"}, ValueError, "x0 must be"),
    ({"memory_budget": "4 GB"}, ValueError, "memory_budget, in bytes, must be"),
    ({"b": 1.0}, ValueError, "b has shape"),
    ({"b": None}, TypeError, "b must hold numbers"),
    ({"b": holding(B, np.nan)}, ValueError, "b contains NaN or infinity"),
    ({"b": holding(B, np.inf)}, ValueError, "b contains NaN or infinity"),
    ({"b": np.full(N, 1e308)}, ValueError, "b .*too large"),
    ({"x0": B[1:]}, ValueError, "x0 has shape"),
    ({"x0": holding(B, np.nan)}, ValueError, "x0 contains NaN or infinity"),
    ({"x0": np.full(N, 1e308)}, ValueError, "x0 .*too large"),
    ({"x0": "zero"}, ValueError, "x0 must be a vector"),
    ({"M": np.eye(N - 1)}, ValueError, "M has shape"),
    ({"M": holding(DENSE, np.nan)}, ValueError, "M contains NaN or infinity"),
    ({"M": aslinearoperator(holding(DENSE, np.nan))}, ValueError, "preconditioner.*NaN or infinity"),
    (
        {"M": "sor"},
        ValueError,
        "Unknown preconditioner 'sor'. Ours are jacobi, block-jacobi, ilu, ilut, amg, lu, auto",
    ),
    ({"M": ["ilu"]}, TypeError, "M must hold numbers"),
    ({"method": "p-bicgsave"}, ValueError, "Unknown method 'p-bicgsave'. Did you mean 'p-bicgsafe'"),
    ({"method": None}, ValueError, "The methods are bicgstab, "),
    *(({"rtol": bad}, ValueError, "rtol must be") for bad in (-1, np.nan, np.inf, None, "1e-8", 1j, 10**400)),
    ({"atol": -1}, ValueError, "atol must be"),
    *(({"maxiter": bad}, ValueError, "maxiter must be") for bad in (-1, 2.5, np.nan, np.inf, None)),
    ({"replace_every": 0}, ValueError, "replace_every must be"),
    ({"replace_until": -1}, ValueError, "replace_until must be"),
    *(({"pipeline": bad}, ValueError, "pipeline must be 'auto', True or False") for bad in ("no", None, 2)),
    ({"trust_recurrence": "yes"}, ValueError, "trust_recurrence must be"),
    ({"threads": 0}, ValueError, "threads must be"),
    ({"product": "coo"}, ValueError, "product must be one of"),
    ({"product": "petsc"}, ValueError, "needs a PETSc matrix"),
    ({"callback": 1}, TypeError, "callback must be a function"),
    ({"monitor": True}, TypeError, "monitor must be a function"),
]


@pytest.mark.parametrize(("change", "error", "message"), REFUSED, ids=[next(iter(row[0])) for row in REFUSED])
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        solve(**{"A": SPARSE, "b": B} | change)


@pytest.mark.parametrize("maxiter", [1e4, np.int32(100), 10**400], ids=["float", "int32", "huge"])
def test_kinds_of_count(maxiter):
    assert solve(SPARSE, B, maxiter=maxiter).converged


def test_the_packages_names():
    assert {"solve", "Solver", "pbicgsafe", "Result", "Reason", "METHODS"} <= set(dir(pbicgsafe))
    assert isinstance(solve(SPARSE, B), pbicgsafe.Result)
    with pytest.raises(AttributeError, match="no attribute 'gmres'"):
        pbicgsafe.gmres  # noqa: B018


@pytest.mark.parametrize("name", ["A", "b", "x0", "M"])
def test_a_masked_entry_is_refused_and_an_empty_mask_is_not(name):
    given = {"A": np.array([[4.0, 1], [2, 3]]), "b": np.array([5.0, 5]), "x0": np.zeros(2), "M": np.eye(2)}
    masked = np.ma.masked_array(given[name], False)
    assert np.allclose(solve(**given | {name: masked}).x, 1)
    masked[0] = np.ma.masked
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        solve(**given | {name: masked})
