"""Files with several right-hand sides."""

import gzip

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import mirror
from formats.samples import A, B, mat, mat73, mtx, npz, petsc, written
from formats.test_harwell_boeing import boeing
from formats.test_vectors import SAVED, WRITERS
from pbicgsafe.io import MatrixFileError, read_columns, read_system, read_vector

MANY = np.array([[1.5, 0], [0, -2], [4, 0.5]])
SPARSE = scipy.sparse.csr_array(MANY)
DENSE_MAT = np.array([1211216, 3, 2, -1], ">i4").tobytes() + MANY.astype(">f8").tobytes()
VECS = petsc(MANY[:, 0]) + petsc(MANY[:, 1])
BOEING_RHS = boeing(rhs="F 2\n 1.5 0.0 4.0 0.0\n-2.0 0.5\n")
FILES = {
    "array": mtx(MANY),
    "coordinate": gzip.compress(mtx(SPARSE)),
    "npy": written(np.save, MANY.astype(">f4")),
    "npz": npz(SPARSE),
    "beside A": written(np.savez, A=A.toarray(), loads=MANY),
    "mat": mat({"A": A, "B": SPARSE, "other": 2 * MANY, "n": 3}),
    "mat v7.3": mat73({"F": MANY}),
    "octave": b"# Created by Octave\n# name: F\n# type: matrix\n# rows: 3\n# columns: 2\n 1.5 0\n 0 -2\n 4 0.5\n",
    "sparse Mat": petsc(SPARSE),
    "dense Mat": DENSE_MAT,
    "boeing": boeing("RRA", "(4F4.1)", " 1.5 4.0-2.0 0.5\n", "135\n1323\n", sizes=(3, 2, 4)).encode(),
    "text": written(np.savetxt, MANY),
    "header": b"Loads\nf;g\n1,5;0\n0;-2\n4;0,5\n",
    "index": b"node,f,g\n1,1.5,0\n2,0,-2\n3,4,0.5\n",
    "index last": b"f,g,node\n1.5,0,1\n0,-2,2\n4,0.5,3\n",
    "pandas": b",0,1\n0,1.5,0\n1,0,-2\n2,4,0.5\n",
    "numbered columns": b"0,1\n1.5,0\n0,-2\n4,0.5\n",
    "shape first": b"3 2\n1.5 0\n0 -2\n4 0.5\n",
    "entries": b"1 1 1.5\n3 1 4\n2 2 -2\n3 2 0.5\n",
    "named entries": b"col,row,value\n0,0,1.5\n0,2,4\n1,1,-2\n1,2,0.5\n",
}


def dense(array):
    return array.toarray() if scipy.sparse.issparse(array) else array


@pytest.fixture
def read(saved):
    return lambda content, length=3, **choices: dense(
        read_columns(saved(content), length, **{"may_be_complex": False} | choices)
    )


@pytest.mark.parametrize("all_columns", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_every_format(read, saved, name, all_columns):
    assert_array_equal(read(FILES[name], all_columns=all_columns), MANY, strict=True)
    with pytest.raises(MatrixFileError):
        read_vector(saved(FILES[name]), 3)


def test_a_vector_stays_a_vector(read):
    for write in WRITERS.values():
        assert_array_equal(read(write(B)), B, strict=True)
        assert_array_equal(read(write(B), all_columns=True), B, strict=True)
    for content in SAVED:
        assert read(content, 4).tolist() == [1.5, -2, 0.25, 4]


@pytest.mark.parametrize(
    ("content", "usually", "on_request"),
    [
        ("re,im\n5,2\n0,-3\n", [5 + 2j, -3j], [[5, 2], [0, -3]]),
        ("x,b\n5,2\n0,-3\n", [2, -3], [[5, 2], [0, -3]]),
        ("f,g\n1,7\n2,-3\n", [7, -3], [[1, 7], [2, -3]]),
        ("5,25\n7,5\n", [5.25, 7.5], [[5, 25], [7, 5]]),
        ("re1 im1 re2 im2\n5 2 0 1\n0 3 1 0\n", [[5 + 2j, 1j], [3j, 1]], [[5, 2, 0, 1], [0, 3, 1, 0]]),
        (petsc(B[:2]) + petsc(B[1:]), [1, 0], [[1, 0], [0, -3]]),
        (mat({"f": [1, 2], "B": [[5, 2], [0, 3]]}), [1, 2], [[5, 2], [0, 3]]),
    ],
    ids=["complex", "b", "index", "decimal comma", "complex columns", "Vecs", "mat"],
)
def test_a_file_with_two_readings(read, content, usually, on_request):
    assert read(content, 2).tolist() == usually
    assert read(content, 2, all_columns=True).tolist() == on_request


def test_entries_that_are_as_many_as_the_rows_or_hold_as_many_numbers(read):
    lines, expected = "1 1 5\n2 2 7\n", [[5, 0], [0, 7]]
    assert read(f"i j v\n{lines}", 2, all_columns=True).tolist() == expected
    assert (
        read(f"i j v\n{lines}", 6)[:2].tolist() == read(lines, 6, all_columns=True)[:2].tolist() == expected
    )
    assert read(lines, 6).tolist() == [1, 1, 5, 2, 2, 7]


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("1 0.5\n2 0.5\n3 4\n", "could number the rows"),
        ("node f\n7 0.5\n5 0.5\n3 4\n", "does not count up"),
        ("5 0.5\n2 0.5\n3 4\n", "could be one complex vector"),
        ("3 1 0.5\n1 2 0.5\n2 2 4\n", "could be lines of row, column and value"),
    ],
)
def test_a_doubtful_table_is_not_guessed(read, content, doubt):
    with pytest.raises(MatrixFileError, match=f"{doubt}.*--all-columns"):
        read(content, may_be_complex=True)
    assert read(content, may_be_complex=True, all_columns=True)[:, -1].tolist() == [0.5, 0.5, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mtx(MANY.T), "2 x 3 array, but the matrix has 3 rows: .* transpose it"),
        (written(np.savetxt, np.r_[MANY, MANY]), "6 x 2 array, but the matrix has 3 rows"),
        ("1.5 0 1\n0 -2\n4 0.5 1\n", "line 2: found 2 numbers, but line 1 has 3"),
        ("f,g,h\n1.5,0,\n0,-2,\n4,0.5,\n", "names 3 columns, but only 2 have numbers"),
        ("i,j,v\n1,1,1.5\n2,2\n", "line 3: found 2 numbers"),
        ("i,j,v\n1,1,1.5\n4,2,1.5\n", "line 3: row index 4 is not from 1 to 3"),
        ("i,j,v\n1,2,1.5\n3,3,1.5\n", "unclear whether indices count from 0 or 1"),
        (written(np.save, np.ones((3, 0))), "not a vector"),
        (written(np.save, np.ones((3, 2, 2))), "3 x 2 x 2 array"),
        (mat({"F": MANY, "G": MANY}), r"several matrices of right-hand sides \(F, G\)"),
        (mat({"F": MANY, "b": np.ones(4)}), "the vector has length 4"),
        (petsc(A) + petsc(B), "--rhs own"),
        (BOEING_RHS, "--rhs own"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_wrong_file_is_refused(read, content, message):
    with pytest.raises(MatrixFileError, match=message):
        read(content)


OWN = {
    "mat": mat({"Problem": {"A": A, "b": MANY}}),
    "archive": mirror.archive("a", A, MANY),
    "boeing": gzip.compress(BOEING_RHS.encode()),
    "sparse boeing": boeing(rhs="M 2 4\n135\n1323\n 1.5 4.0-2.0 0.5\n"),
    "Vecs": petsc(A) + VECS,
    "beside it": mtx(A),
}


@pytest.mark.parametrize("name", OWN)
def test_a_files_own_are_the_first_or_on_request_all(saved, tmp_path, name):
    (tmp_path / "a_b.mtx").write_bytes(mtx(MANY if name == "beside it" else -MANY))
    first, every = read_system(path := saved(OWN[name])), read_system(path, all_columns=True)
    assert (first.rhs.tolist(), first.has_more_rhs) == (MANY[:, 0].tolist(), True)
    assert (dense(every.rhs).tolist(), every.has_more_rhs) == (MANY.tolist(), False)


def test_a_second_mat_is_taken_only_on_request(saved):
    path = saved(petsc(A) + DENSE_MAT)
    assert read_system(path).rhs_source is None
    assert_array_equal(read_system(path, all_columns=True).rhs, MANY)
    assert not read_system(saved(petsc(A) + petsc(B))).has_more_rhs
