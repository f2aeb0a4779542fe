"""Files of several named arrays."""

import struct

import numpy as np
import pytest
import scipy.sparse

from formats.samples import DENSE, A, B, mat, mat73, written
from pbicgsafe.io import MatrixFileError, read_matrix, read_system


def section(name, kind, body, **keys):
    return (
        f"# name: {name}\n# type: {kind}\n"
        + "".join(f"# {k}: {v}\n" for k, v in keys.items())
        + f"{body}\n\n\n"
    )


def octave(variables):
    text = "# Created by Octave 9.2.0\n"
    for name, value in variables.items():
        table = value.reshape(len(value), -1)
        kind = "bool matrix" if value.dtype == bool else "matrix"
        body = "\n".join(" ".join(map(str, row)) for row in table * 1)
        text += section(name, kind, body, rows=table.shape[0], columns=table.shape[1])
    return text


WRITERS = {"mat": mat, "mat v7.3": mat73, "npz": lambda arrays: written(np.savez, **arrays), "octave": octave}


@pytest.mark.parametrize("name", WRITERS)
def test_a_workspace(saved, name):
    path = saved(WRITERS[name]({"M": 2 * DENSE, "x": B + 1, "A": DENSE, "b": B}))
    system = read_system(path)
    assert (system.matrix.toarray().tolist(), system.rhs.tolist()) == (DENSE.tolist(), B.tolist())
    assert (system.variable, system.rhs_source) == ("A", "b in a.tar.gz")
    other = read_system(path, variable="M", rhs_variable="x")
    assert (other.matrix[0, 0], other.rhs[0]) == (300, 2)
    for choice in ("variable", "rhs_variable"):
        with pytest.raises(MatrixFileError, match=r"no numeric variable 'K'; it has .*M"):
            read_system(path, **{choice: "K"})
    with pytest.raises(MatrixFileError, match=r"several matrices .K, M.: set variable \(--variable\)"):
        read_matrix(saved(WRITERS[name]({"K": DENSE, "M": DENSE})))


@pytest.mark.parametrize("name", ["mat", "npz", "octave"])
def test_a_mask_is_not_taken_for_the_matrix(saved, name):
    assert read_matrix(saved(WRITERS[name]({"mask": DENSE > 0, "K": DENSE})))[0, 0] == 150


def test_octaves_sparse_logical_which_it_labels_as_full(saved):
    flags = struct.pack("<3I", 6, 8, 5)
    mask = mat({"L": (A != 0) * 1.0}).replace(flags, struct.pack("<3I", 6, 8, 0x209))
    path = saved(mask + mat({"K": A})[128:])
    assert flags not in mask and read_matrix(path)[0, 0] == 150
    assert read_matrix(path, variable="L").toarray().tolist() == (DENSE != 0).tolist()


def test_no_other_array_stands_in_for_a_pickled_matrix(saved):
    with pytest.raises(MatrixFileError, match="pickled"):
        read_matrix(saved(written(np.savez, A=scipy.sparse.csr_matrix(A), M=DENSE)))


SPARSE = section("K", "sparse matrix", "1 1 4\n2 1 -1\n2 2 0.5", nnz=3, rows=2, columns=2)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (SPARSE, [[4, 0], [-1, 0.5]]),
        (SPARSE.replace("\n", "\r\n").encode("utf-16"), [[4, 0], [-1, 0.5]]),
        (
            section("K", "sparse complex matrix", "1 2 (1,-2)", nnz=1, rows=2, columns=2),
            [[0, 1 - 2j], [0, 0]],
        ),
        (
            section("K", "global complex matrix", " (1,2) (3,0)\n (0,0) (0,4)", rows=2, columns=2),
            [[1 + 2j, 3], [0, 4j]],
        ),
        (section("K", "diagonal matrix", "2\n3", rows=2, columns=2), [[2, 0], [0, 3]]),
        (section("K", "int32 matrix", " 2 2\n 1\n 2\n 3\n 4", ndims=2), [[1, 3], [2, 4]]),
    ],
)
def test_octaves_types(saved, content, expected):
    assert read_matrix(saved(content)).toarray().tolist() == expected


def test_octaves_nested_variables(saved):
    content = (
        section("c", "cell", SPARSE.replace("K", "<cell-element>"), rows=1, columns=1)
        + section(
            "f", "function handle", "@<anonymous>\n@(x) A * x\n# length: 1\n" + SPARSE.replace("K", "A")
        )
        + "# name: Problem\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 3\n"
        + section("kind", "string", "thermal problem", elements=1, length=15)
        + SPARSE.replace("K", "A")
        + section("b", "double_range", "# base, limit, increment\n3 5 2")
        + section("n", "scalar", "2")
    )
    system = read_system(saved(content))
    assert (system.matrix.nnz, system.rhs.tolist(), system.kind) == (3, [3, 5], "thermal problem")
    with pytest.raises(MatrixFileError, match=r"it has Problem\.A, Problem\.b, n$"):
        read_matrix(saved(content), variable="A")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SPARSE.replace("2 2 0.5", ""), "line 5: K is truncated"),
        (SPARSE.replace("2 1 -1", "3 1 -1"), "line 7: row index 3 is out of range"),
        (SPARSE.replace("-1", "NaN"), "line 7: the value is NaN"),
    ],
)
def test_a_wrong_octave_file(saved, content, message):
    with pytest.raises(MatrixFileError, match=message):
        read_matrix(saved(content))
