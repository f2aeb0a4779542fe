"""The checksums of the values refuse a changed matrix, and never a true copy."""

import io

import numpy as np
import pytest
import scipy.io

from mirror import archive, serve
from pbicgsafe.io import read_matrix
from pbicgsafe_bench.jobs import task
from pbicgsafe_bench.matrices import prepare
from pbicgsafe_bench.matrices.collection import Entry, wrong_values
from pbicgsafe_bench.matrices.download import download
from pbicgsafe_bench.matrices.mirror import Unavailable
from pbicgsafe_bench.project import published

COPIES = ("sherman3.mat", "sherman3.mtx", "sherman3.rua", "bcsstk18.mtx", "epb3.mat", "utm5940.mtx")


def entry(file):
    name = file.partition(".")[0]
    row = published()["matrices"][name]
    assert f"{row['group']}/{name}" in published()["checksums"]
    return Entry(row["group"], name, row["n"], row["nnz"], "")


def with_values(A, values):
    return type(A)((values, A.indices, A.indptr), A.shape)


@pytest.mark.parametrize("file", COPIES)
def test_a_copy_passes_with_14_digits_or_more(real_matrix, file):
    A = read_matrix(real_matrix(file))
    distinct, places = np.unique(A.data, return_inverse=True)
    assert wrong_values(entry(file), A) is None
    for digits in (14, 15):
        printed = np.array([float(f"{value:.{digits}g}") for value in distinct.tolist()])
        assert wrong_values(entry(file), with_values(A, printed[places])) is None


@pytest.mark.parametrize("file", ["utm5940.mtx", "epb3.mat", "sherman3.mat"])
def test_digits_beyond_those_of_our_copy_cannot_change_the_checksum(real_matrix, file):
    """Of these three, our copy is not the collection's own Matrix Market file. Rounding is monotone."""
    A = read_matrix(real_matrix(file))
    for factor in (1 - 1e-13, 1 + 1e-13):
        assert wrong_values(entry(file), A * factor) is None


@pytest.mark.parametrize("change", ["one value", "transposed"])
def test_a_download_with_other_entries_is_refused(tmp_path, real_matrix, change):
    A, path = read_matrix(real_matrix("sherman3.mat")), "/MM/HB/sherman3.tar.gz"
    changed = (
        A.T if change == "transposed" else with_values(A, A.data * (1 + 2e-7 * (np.arange(A.nnz) == 9000)))
    )
    with serve(files := {path: archive("sherman3", changed)}) as mirror:
        with pytest.raises(Unavailable, match=f"{mirror.url}{path}.*HB/sherman3, but its entries differ"):
            download(entry("sherman3"), tmp_path, mirror.url)
        assert not list(tmp_path.iterdir())
        files[path] = archive("sherman3", A)
        assert download(entry("sherman3"), tmp_path, mirror.url).is_file()


@pytest.mark.parametrize(("digits", "warned"), [(5, True), (14, False)])
def test_a_file_at_hand_with_few_digits_is_used_with_a_warning(
    tmp_path, monkeypatch, real_matrix, digits, warned
):
    A = read_matrix(real_matrix("sherman3.mat"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(task, "job_log", log := io.StringIO())
    scipy.io.mmwrite("sherman3.mtx", A, precision=digits)
    source = {"origin": "collection", "group": "HB", "name": "sherman3"}
    found = prepare.obtain({"source": source, "paper_name": "sherman3", "files": [{"path": "sherman3.mtx"}]})
    assert found["matrix"].nnz == A.nnz
    assert ("entries differ" in log.getvalue()) == warned
