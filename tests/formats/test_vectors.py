import gzip
import re

import numpy as np
import pytest
import scipy.sparse

from formats.samples import A, B, mat, mat73, mtx, petsc, written
from pbicgsafe.io import (
    MatrixFileError,
    files_read,
    read_matrix,
    read_system,
    read_vector,
    require_real,
    text,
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
        (b"1\n2,500\n3\n", "line 2: .*decimal comma"),
        (b"1,5\n2,5\n3,5\n", "decimal comma, or an index and a value"),
        (b"1 1\n2 2\n3 3\n", "line 1: holds 2 columns"),
        (b"0\n1\n2\n3\n", "line 4: .*length 4.*first line is a title"),
        (b"oops\n1\n2\n", "too short.*line 1, 'oops', was taken as a title"),
        (b"1\n#####\n2\n", "too short.*line 2 is blank or a comment"),
        (b"node,load\n1,\n2,\n3,\n", "line 2: .*only one has numbers"),
        (b"1,,2,3\n", "line 1: a cell is empty"),
        (b"1\n2\n50%\n", "line 3: '50%' is not a number"),
        (b"1.25e+00 1.25e+00\n" * 3 + b"1.25e+00 1.2", "line 4: .*truncated in its last number"),
        (mtx(A), "3 x 3 array, not a vector"),
        (mat({"x": B, "y": B}), "several vectors"),
        (written(np.save, np.array(["1", "2", "3"])), "not numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_vector_is_refused(read, content, message):
    with pytest.raises(MatrixFileError, match=message):
        read(content)


SAVED = [
    "1.5 -2 0.25 4",
    "1.5,-2,0.25,4\n",
    "1.5, -2,\n0.25, 4\n",
    "1.5\t-2\t0.25\r4\r",
    "[ 1.5  -2.\n  0.25  4.  ]",
    "b = [\n1.5;\n-2;\n.25;\n4];",
    "1,5;-2;0,25;4",
    "1,5 -2 0,25 4",
    "Last in kN\n1,5\n-2\n0,25\n4\n",
    "1,5\n-2,0\n0,25\n4,0\n",
    '"b"\n"1.5"\n"-2"\n"0.25"\n"4"\n',
    '"1,5","-2","0,25","4"',
    "'1.5' '-2' '0.25' '4'",
    "Run 7 of 2024,,\n,,\nb,,\n1.5,,\n-2,,\n0.25,,\n4,,\n,,\n",
    ",1.5\n,-2\n,0.25\n,4\n",
    ",0\n0,1.5\n1,-2\n2,0.25\n3,4\n",
    '"","x"\n"1",1.5\n"2",-2\n"3",0.25\n"4",4\n',
    '"x"\n"1" 1.5\n"2" -2\n"3" 0.25\n"4" 4\n',
    "node;load\n1;1,5\n2;-2\n3;0,25\n4;4\n",
    "b,note\n1.5,fixed end\n-2,checked\n0.25,\n4,ok\n",
    "name;load\nn1;1,5\nn2;-2\nn3;0,25\nn4;4\n",
    "x,b\n9,1.5\n9,-2\n9,0.25\n9,4\n",
    "4\n1.5\n-2\n0.25\n4\n",
    "#b\n1.5 # first\n% more\n-2% second\n0.25\n4\n",
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("content", SAVED)
def test_vectors_as_people_save_them(read, content, encoding):
    assert read(content.encode(encoding), 4).tolist() == [1.5, -2, 0.25, 4]


@pytest.mark.parametrize("content", [b"re,im\n1,2\n0,-3\n", b"1+2i,-3i", b" (1.0e+00+2.0e+00j)\n (0-3j)\n"])
def test_a_complex_vector(read, content):
    assert read(content, 2).tolist() == [1 + 2j, -3j]


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "#NV", "#ДЕЛ/0!", "Err:502", "NA"])
@pytest.mark.parametrize("line", [1, 2, 3])
def test_a_spreadsheets_error_is_named_with_its_line(read, error, line):
    rows = ["1", "2"]
    rows.insert(line - 1, error)
    with pytest.raises(MatrixFileError, match=rf"line {line}: '{re.escape(error)}' is"):
        read("\n".join(rows).encode())


@pytest.mark.parametrize(
    "content",
    [b"f,g\n7,1\n7,0\n7,-3\n", mat({"b": B + 1, "g": B}), written(np.savez, f=-B, g=B)],
    ids=["csv", "mat", "npz"],
)
def test_a_vector_by_name(tmp_path, content):
    (path := tmp_path / "b").write_bytes(content)
    assert read_vector(path, 3, variable="g").tolist() == B.tolist()
    with pytest.raises(MatrixFileError, match=r"has no .*'h'"):
        read_vector(path, 3, variable="h")


def test_the_files_that_a_system_depends_on(tmp_path):
    path = tmp_path / "a.csv.gz"
    assert files_read(path) == []
    path.write_bytes(gzip.compress(mtx(A)))
    for name in ("a_b.txt", "ab_b.mtx", "a_x.mtx"):
        np.savetxt(tmp_path / name, B)
    assert files_read(str(path)) == [path, tmp_path / "a_b.txt"]
    assert read_system(path).rhs.tolist() == B.tolist()
    (tmp_path / "a_b.mtx").write_bytes(mtx(2 * B[:, None]))
    assert files_read(path) == [path, tmp_path / "a_b.mtx", tmp_path / "a_b.txt"]
    assert (read_system(path).rhs[0], read_system(path, read_rhs=False).rhs_source) == (2, "a_b.mtx")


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


def test_a_row_may_be_as_long_as_its_vector(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1 << 17)
    assert read(b"0.25 " * 40_000, 40_000).tolist() == [0.25] * 40_000


def test_indices_do_not_make_up_a_vectors_length(read):
    with pytest.raises(MatrixFileError, match="length 2, but the matrix has 4 rows"):
        read(b"i,b\n1,0.5\n2,0.25\n", 4)
