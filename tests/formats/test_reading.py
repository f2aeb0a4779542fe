import subprocess
import sys

import numpy as np
import pytest

from formats.samples import A, mtx
from pbicgsafe.io import MatrixFileError, read_matrix, read_system, read_vector
from pbicgsafe_bench.benchmarks import reader


@pytest.mark.parametrize(
    "names",
    [
        ("sherman3.mat", "sherman3.mtx", "sherman3.rua"),
        ("lund_a.mtx", "lund_a.rsa"),
        ("utm300.mtx", "utm300.rua"),
    ],
)
def test_the_formats_of_one_matrix_agree(real_matrix, names):
    first, *others = (read_matrix(real_matrix(name)) for name in names)
    for other in others:
        np.testing.assert_array_equal(other.indptr, first.indptr)
        np.testing.assert_array_equal(other.indices, first.indices)
        # utm300.mtx has one digit fewer than utm300.rua.
        np.testing.assert_allclose(other.data, first.data, rtol=1e-13)


def test_the_right_hand_sides_of_sherman3_agree(real_matrix):
    matlab, boeing = (read_system(real_matrix(name)).rhs for name in ("sherman3.mat", "sherman3.rua"))
    assert matlab.any()
    np.testing.assert_array_equal(matlab, boeing)


@pytest.mark.parametrize(
    ("name", "n", "nnz", "has_rhs", "kind"),
    [
        ("add32.mat", 4960, 19848, True, "circuit simulation problem"),
        ("collins_15NN.mat", 1000, 16492, False, "undirected weighted graph"),
        ("cavity14.tar.gz", 2597, 76258, True, "subsequent computational fluid dynamics problem"),
        ("bcsstk18.mtx", 11948, 149090, False, "structural problem"),
        ("bcsstk01.rb", 48, 400, False, None),
        ("nos5.mtx.gz", 468, 5172, False, None),
        ("young1c.mtx", 841, 4089, False, "acoustics problem"),
        ("bcspwr10.mtx", 5300, 21842, False, "power network problem"),
        ("Ragusa16.mtx", 24, 81, False, "directed weighted graph"),
        ("plsk1919.mtx", 1919, 9662, False, None),
    ],
)
def test_real_files_match_the_index(real_matrix, name, n, nnz, has_rhs, kind):
    system = read_system(real_matrix(name))
    assert (system.matrix.shape, system.matrix.nnz) == ((n, n), nnz)
    assert (system.rhs is not None, system.kind) == (has_rhs, kind)


@pytest.mark.parametrize("read", [read_matrix, read_system, lambda path: read_vector(path, 3)])
def test_a_missing_file_and_a_folder(tmp_path, read):
    with pytest.raises(MatrixFileError, match=r"two\\nlines: no such file"):
        read(tmp_path / "two\nlines")
    with pytest.raises(MatrixFileError, match="is a folder"):
        read(str(tmp_path))


def test_reading_a_pipe_prints_nothing_and_imports_nothing_heavy():
    script = """
import sys, pbicgsafe_bench
assert pbicgsafe_bench.read_matrix("/dev/stdin").nnz == 5
assert not {"petsc4py", "mpi4py", "h5py", "numba", "requests", "pandas"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], input=mtx(A), capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_the_benchmark_reads_a_file_of_the_size_asked_for():
    result = reader.measure(7000, repeats=1)
    assert 6500 < result["entries"] <= 7000
    assert result["ratio"] == pytest.approx(result["read_matrix_seconds"] / result["mmread_seconds"])
