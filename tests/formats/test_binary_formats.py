import gzip
import struct
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from formats.samples import DENSE, A, B, mat, mat73, mtx, npz, petsc, written
from mirror import archive, tar_gz
from pbicgsafe.io import MatrixFileError, read_matrix, read_system

PROBLEM = {"Problem": {"A": A, "Zeros": A * 0, "b": np.c_[B, B + 1], "kind": "thermal problem"}}
WRITERS = {
    **{
        layout: lambda a, layout=layout: npz(a.asformat(layout))
        for layout in ("csr", "csc", "coo", "dia", "bsr")
    },
    "npy": lambda a: written(np.save, a.toarray()),
    "mat": lambda a: mat({"K": a, "b": 2, "title": "text", "notes": np.array(["a", 1], object)}),
    "mat compressed": lambda a: mat({"K": a}, do_compression=True),
    "mat dense": lambda a: mat({"K": a.toarray()}),
    "mat v4": lambda a: mat({"K": a}, format="4"),
    "mat v7.3": lambda a: mat73({"K": a, "title": "text"}),
    "mat v7.3 dense": lambda a: mat73({"K": a.toarray()}),
    "petsc": petsc,
    "petsc 64-bit": lambda a: petsc(a, ">i8"),
    "petsc gzip": lambda a: gzip.compress(petsc(a)),
    "renamed archive": lambda a: archive("other", a),
}


@pytest.mark.parametrize("scale", [1.0, 1 + 2j])
@pytest.mark.parametrize("name", WRITERS)
def test_a_matrix_is_known_by_its_content(saved, name, scale):
    system = read_system(saved(WRITERS[name](A * scale)))
    np.testing.assert_array_equal(system.matrix.toarray(), DENSE * scale, strict=True)
    assert (system.matrix.indices.dtype, system.rhs, system.kind) == (np.int32, None, None)


@pytest.mark.parametrize("name", WRITERS)
def test_nan_a_wrong_shape_and_a_cut_are_refused(saved, name):
    write = WRITERS[name]
    for content, cause in (
        (write(A * np.nan), "NaN"),
        (write(A[:2]), "not square"),
        (write(A)[:-9], "truncated"),
    ):
        with pytest.raises(MatrixFileError, match=rf"a\.tar\.gz.*{cause}"):
            read_matrix(saved(content))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (mat(PROBLEM), "thermal problem"),
        (mat73(PROBLEM), "thermal problem"),
        (mat({"A": A, "b": B}), None),
        (archive("a", A, np.c_[B, B + 1]), None),
        (petsc(A) + petsc(B) + petsc(B + 1), None),
    ],
    ids=["mat", "mat v7.3", "plain mat", "archive", "petsc"],
)
def test_the_files_own_right_hand_side(saved, content, kind):
    system = read_system(saved(content))
    assert (system.rhs.tolist(), system.kind) == (B.tolist(), kind)


def test_small_integers_do_not_wrap_when_duplicates_are_summed(saved):
    matrix = scipy.sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))
    assert read_matrix(saved(npz(matrix)))[0, 0] == 200


def test_only_the_expected_member_of_an_archive_is_read(saved, tmp_path):
    members = {"../escape.mtx": b"x", "a/a_coord.mtx": b"x", "b/b.mtx": mtx(2 * A), "a/a.mtx": mtx(A)}
    np.testing.assert_array_equal(read_matrix(saved(tar_gz(members))).toarray(), DENSE)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tar.gz"]
    assert not (tmp_path.parent / "escape.mtx").exists()


def test_a_pickle_is_not_run(saved, tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    with pytest.raises(MatrixFileError, match="pickled"):
        read_matrix(saved(npz(A, data=np.array([Touch()]))))
    assert not (tmp_path / "ran").exists()


WRONG = {
    "several matrices .K, M.": mat({"K": A, "M": A}),
    "holds no matrix": mat({"title": "text"}),
    "MATLAB file is damaged": mat({"K": A}).replace(struct.pack("<II", 9, 40), struct.pack("<II", 99, 40)),
    "index 7 is out of range": mat({"K": A}).replace(
        struct.pack("<3i", 1, 0, 2), struct.pack("<3i", 1, 0, 7)
    ),
    "index 3 is out of range": npz(A, indices=A.indices + 1),
    "pointers are damaged": npz(A, indptr=np.array([0, 9, 1, 5])),
    "'indices' is missing or has the wrong type": npz(A, indices=A.indices + 0.5),
    "over the limit": npz(A.tocoo(), shape=np.array([2**40, 2**40])),
    "more than the file could hold": written(np.save, DENSE).replace(
        b"(3, 3), }        ", b"(40000, 40000), }"
    ),
    "claims 2000000000 entries": struct.pack(">4i", 1211216, 3, 3, 2 * 10**9),
    "not in double precision": petsc(A.astype(np.float32)),
    "vector, not a matrix": petsc(B),
    "no member a/a.mtx": tar_gz({"README": b"x"}),
    "several matrices .b/b.mtx": tar_gz({"b/b.mtx": mtx(A), "c/c.mtx": mtx(A)}),
    r"\(a/a.mtx\), line 9: too many entries": tar_gz({"a/a.mtx": mtx(A) + b"1 1 1\n"}),
    "CRC": archive("a", A)[:-8] + bytes(8),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_file_is_refused(saved, message):
    with pytest.raises(MatrixFileError, match=message):
        read_matrix(saved(WRONG[message]))


def quadruple(values):
    """Big-endian, from doubles that are not zero."""
    bits = (int(word) for word in np.asarray(values, ">f8").view(">u8"))
    return b"".join(
        (word >> 63 << 127 | (word % 2**63 << 60) + (16383 - 1023 << 112)).to_bytes(16) for word in bits
    )


RANDOM = np.random.default_rng(0).standard_normal((2, 40))
VALUES = {
    "stencil": np.tile([4.0, -1], 20),
    "decimals": np.tile([4.3, -1.3, -0.7, -1], 10),
    "random": RANDOM[0],
    "large": 1e9 * RANDOM[0],
}


@pytest.mark.parametrize("name", VALUES)
def test_petscs_other_precisions_are_refused_by_name(saved, name):
    values = VALUES[name]
    mixed = values + 1j * values[::-1] * RANDOM[1]
    head = petsc(scipy.sparse.csr_array(np.diag(values)))[: -8 * len(values)]
    for double in (values, values + 0j, mixed):
        content = head + double.astype(double.dtype.newbyteorder(">")).tobytes()
        assert read_matrix(saved(content)).diagonal().tolist() == double.tolist()
    others = [
        ("single", values.astype(">f4").tobytes()),
        ("complex single", mixed.astype(">c8").tobytes()),
        ("quadruple", quadruple(values)),
        ("complex quadruple", quadruple(mixed.view(float))),
        *[("complex single", values.astype(">c8").tobytes())] * (name != "large"),
    ]
    for precision, data in others:
        with pytest.raises(MatrixFileError, match=f"in {precision} precision"):
            read_matrix(saved(head + data + struct.pack(">2i", 1211214, 40) + data))


HOLLOW = scipy.sparse.coo_array(([1.0], ([0], [0])), (4_000_000, 4_000_000))
HOLLOW_FILES = {
    "mtx": lambda: mtx(HOLLOW),
    "symmetric": lambda: "%%MatrixMarket matrix coordinate real symmetric\n4000000 4000000 2\n1 2 1\n2 1 1\n",
    "triplets": lambda: "1 1 1\n4000000 4000000 0\n",
    "octave": lambda: (
        "# name: A\n# type: sparse matrix\n# nnz: 1\n# rows: 4000000\n# columns: 4000000\n1 1 1\n"
    ),
    "archive": lambda: archive("a", HOLLOW),
    "coo": lambda: npz(HOLLOW),
    "csr": lambda: npz(HOLLOW.tocsr()),
    "mat v4": lambda: mat({"A": HOLLOW}, format="4"),
    "mat": lambda: mat({"Problem": {"A": HOLLOW, "kind": "x"}}, do_compression=True),
    "mat v7.3": lambda: mat73({"A": HOLLOW}),
    "petsc": lambda: petsc(scipy.sparse.csr_array(np.eye(1)))[:4] + struct.pack(">3i", *HOLLOW.shape, 1),
}


@pytest.mark.parametrize("name", HOLLOW_FILES)
def test_empty_rows_are_refused_before_they_are_allocated(saved, name):
    path = saved(HOLLOW_FILES[name]())
    tracemalloc.start()
    try:
        with pytest.raises(MatrixFileError, match=r"empty rows.* 4,000,000 rows"):
            read_system(path, solvable=True)
        assert tracemalloc.get_traced_memory()[1] < 3 * HOLLOW.shape[0]
    finally:
        tracemalloc.stop()


def test_empty_rows_are_refused_only_for_a_solver_and_mirrored_entries_count(saved):
    content = "%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 5\n"
    assert read_matrix(saved(content), solvable=True).nnz == 2
    assert read_matrix(saved(content.replace("symmetric", "general"))).nnz == 1


def test_a_file_written_by_petsc(tmp_path):
    pytest.importorskip("petsc4py")
    script = """
from petsc4py import PETSc
A = PETSc.Mat().createAIJ((3, 3), csr=([0, 2, 4, 5], [0, 2, 0, 1, 2], [150, 3, -2, 0.25, 4]))
b = PETSc.Vec().createWithArray([1, 0, -3])
for name, items in {"system": (A, b), "dense": (A.convert("dense", PETSc.Mat()), b)}.items():
    viewer = PETSc.Viewer().createBinary(name, "w")
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    for item in items:
        item.view(viewer)
    viewer.destroy()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for name in ("system", "dense"):
        system = read_system(tmp_path / name)
        assert (system.matrix.toarray().tolist(), system.rhs.tolist()) == (DENSE.tolist(), B.tolist())
