import gzip

import numpy as np
import pytest
import scipy.sparse

from formats.samples import A, B, mat, mat73, mtx, petsc, written
from pbicgsafe.io import (
    MatrixFileError,
    read_matrix,
    read_system,
    read_vector,
    require_real,
)

WRITERS = {
    "array": lambda b: mtx(b[:, None]),
    "row": lambda b: mtx(b[None, :]),
    "coordinate": lambda b: mtx(scipy.sparse.coo_array(b[:, None])),
    "text": lambda b: written(np.savetxt, b, header="a comment"),
    "windows text": lambda b: "\r\n".join(f"{value:+E}".replace("E", "D") for value in b).encode("utf-16"),
    "npy": lambda b: written(np.save, b.astype(">f4")),
    "mat": lambda b: mat({"rhs": b, "A": A, "n": 3}),
    "mat v7.3": lambda b: mat73({"rhs": b}),
    "petsc": petsc,
}


@pytest.fixture
def read(tmp_path):
    def read(content, length=3):
        (tmp_path / "b").write_bytes(content)
        return read_vector(tmp_path / "b", length)

    return read


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(read, name):
    write = WRITERS[name]
    np.testing.assert_array_equal(read(write(B)), B, strict=True)
    for length in (2, 4):
        with pytest.raises(MatrixFileError, match="length"):
            read(write(B), length)
    with pytest.raises(MatrixFileError, match="NaN"):
        read(write(B * np.nan))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1\n2,5\n3\n", "line 2: .*decimal comma"),
        (b"1 1\n2 2\n3 3\n", "line 1: expected 1 number"),
        (mtx(A), "3 x 3 array, not a vector"),
        (mat({"x": B, "y": B}), "several vectors"),
        (written(np.save, np.array(["1", "2", "3"])), "not numbers"),
    ],
    ids=["comma", "columns", "matrix", "two vectors", "strings"],
)
def test_a_wrong_vector_is_refused(read, content, message):
    with pytest.raises(MatrixFileError, match=message):
        read(content)


def test_a_right_hand_side_beside_the_matrix(tmp_path):
    (path := tmp_path / "a.1.mtx.gz").write_bytes(gzip.compress(mtx(A)))
    (tmp_path / "a.1_b.mtx").write_bytes(mtx(np.c_[B, B + 1]))
    assert read_system(path).rhs.tolist() == B.tolist()

    (tmp_path / "a.1_b.mtx").write_bytes(mtx(B[:2, None]))
    with pytest.raises(MatrixFileError, match=r"a\.1_b\.mtx: the vector has length 2"):
        read_system(path)
    assert read_matrix(path).nnz == A.nnz


@pytest.mark.parametrize(("array", "what"), [(A, "matrix"), (B, "vector")])
def test_require_real(array, what):
    require_real(array, "a.mtx")
    with pytest.raises(MatrixFileError, match=rf"a\.mtx: the {what} is complex, but PETSc"):
        require_real(array * 1j, "a.mtx")
