import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pbicgsafe.io import MatrixFileError, read_matrix, survey, table, text

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = BANNER + "% Müller's matrix\n3 3 4\n1 1 1.5e+02\n2 1 -2\n2 2 .25\n3 3 4.\n"
EXPECTED = [[150, 0, 0], [-2, 0.25, 0], [0, 0, 4]]


@pytest.fixture(params=[7, text.BLOCK_BYTES], ids=["tiny blocks", "one block"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", request.param)

    def read(content):
        path = tmp_path / "a b$é%{}.mtx"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_matrix(path)

    return read


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "upper case": CLEAN.upper(),
    "one percent sign": CLEAN[1:],
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "padding": CLEAN.replace("\n", "  \n  "),
    "wide padding": CLEAN.replace("2 1 ", "2 1" + " " * 200),
    "no final line feed": CLEAN[:-1],
    "no final line feed after a space": CLEAN[:-1] + " ",
    "dos end of file": CLEAN + "\x1a",
    "fortran exponent": CLEAN.replace("1.5e+02", "1.5D+02"),
    "exponent without a letter": CLEAN.replace("1.5e+02", "0.15+003"),
    "plus sign": CLEAN.replace("1.5e+02", "+150"),
    "typeset": CLEAN.replace(" -2", "\N{NO-BREAK SPACE}\N{MINUS SIGN}2"),
    "indices saved as floats": CLEAN.replace("2 1 -2", "2.000e+00 1.0 -2"),
    "comments in the body": CLEAN.replace("-2\n", "-2 % why\n% more\n") + "% end",
    "duplicates": CLEAN.replace("3 3 4\n", "3 3 5\n").replace("2 1 -2", "2 1 -5\n2 1 3"),
    "zeros": CLEAN.replace("3 3 4\n", "3 3 8\n1 3 0\n1 2 1\n1 2 -1\n3 1 1e-999\n"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "gzip twice": gzip.compress(gzip.compress(CLEAN.encode())),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, name):
    matrix = read(SAVED[name])
    assert matrix.toarray().tolist() == EXPECTED
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert (matrix.nnz, matrix.dtype, matrix.indices.dtype, matrix.indptr.dtype) == (4, "f8", "i4", "i4")
    assert matrix.has_canonical_format


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
def test_every_layout(read, sparse, symmetry, field):
    real, imaginary = np.random.default_rng(0).integers(-9, 9, (2, 4, 4))
    a = {"real": real / 7, "integer": real, "complex": real + 1j * imaginary}[field]
    a = a + {"general": 0, "symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.conj().T}[symmetry]
    if sparse:
        scipy.io.mmwrite(file := io.BytesIO(), scipy.sparse.coo_array(a), symmetry=symmetry)
        content = file.getvalue()
    else:
        skip = {"general": -4, "skew-symmetric": 1}.get(symmetry, 0)
        values = [a[i, j] for j in range(4) for i in range(4) if i >= j + skip]
        rows = [f"{v.real} {v.imag}\n" if field == "complex" else f"{v}\n" for v in values]
        content = f"%%MatrixMarket matrix array {field} {symmetry}\n4 4\n" + "".join(rows)
    np.testing.assert_array_equal(read(content).toarray(), a)


def test_pattern(read):
    matrix = read("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n")
    assert matrix.toarray().tolist() == [[1, 1], [1, 0]]


@pytest.mark.parametrize(
    "content", [BANNER + "1 1 0\n", "%%MatrixMarket matrix array real skew-symmetric\n1 1"]
)
def test_no_entries(read, content):
    assert read(content).toarray().tolist() == [[0]]


@pytest.mark.parametrize(
    "entries", ["2 1 5;3 1 7", "1 2 5;1 3 7", "2 1 5;1 3 7", "2 1 5;1 2 5;3 1 7;1 3 7", "2 1 2;2 1 3;3 1 7"]
)
def test_symmetric_entries_in_either_triangle_or_both(read, entries):
    rows = ["1 1 9", *entries.split(";")]
    matrix = read(BANNER.replace("general", "symmetric") + f"3 3 {len(rows)}\n" + "\n".join(rows))
    assert matrix.toarray().tolist() == [[9, 5, 7], [5, 0, 0], [7, 0, 0]]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("0 1 -2", "0-based"),
        ("2 4 -2", "column index 4 is out of range"),
        ("-2 1 -2", "row index -2 is out of range"),
        ("4294967298 1 -2", "out of range"),
        ("2" * 30 + " 1 -2", "out of range"),
        ("1.5 1 -2", "not a whole number"),
        ("2 1 NaN", "NaN"),
        ("2 1 -inf", "infinite"),
        ("2 1 1e999", "infinite"),
        ("2 1 1,5", "decimal comma"),
        ("2,1,5", "commas"),
        ("2 1.5", "expected 3 numbers"),
        ("2 1 1.5 2.5", "expected 3 numbers"),
        *((f"2 1 {word}", "not a number") for word in ("1.5.2", "1e", "1-2", "0x10", "1_0", ".", "1\0", "٣")),
    ],
)
@pytest.mark.parametrize("first", ["1 1 ", "1.0000000e+00 1.0000000e+00 "])
def test_a_wrong_entry_is_refused_with_its_line(read, entry, cause, first):
    with pytest.raises(MatrixFileError, match=rf"\.mtx, line 6: .*{cause}") as error:
        read(CLEAN.replace("1 1 ", first).replace("2 1 -2", "\n" + entry))
    assert str(error.value).isprintable()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3 3 4\n", "3 3 5\n"), "line 7: .*truncated.* after 4 entries"),
        (CLEAN[:-4], "line 7: .*truncated"),
        (CLEAN[:-1] + "e-", "line 7: .*truncated"),
        (BANNER + "2 2 4\n1 1 1.25e+00\n1 2 -1.25e-03\n2 1 1.25e+00\n2 2 1.25", "line 6: .*truncated"),
        (CLEAN + "\n1 1 1\n", "line 9: too many entries"),
        (CLEAN.replace("3 3 4\n", "3 4 4\n"), "line 3: .*3 x 4, not square"),
        (CLEAN.replace("real", "integer"), "line 6: .*integer.*0.25"),
        (CLEAN.replace("real", "pattern"), "line 4: expected 2 numbers"),
        (CLEAN.replace("real", "complex"), "line 4: expected 4 numbers"),
        (CLEAN.replace("general", "skew-symmetric"), "line 4: .*diagonal"),
        (CLEAN.replace("general", "symmetric").replace("2 2 ", "1 2 "), "line 6: .*both triangles"),
        (CLEAN.replace("general", "symetric"), "line 1: .*'symetric'"),
        (CLEAN.replace(" general", ""), "line 1: .*nothing where it needs general"),
        (CLEAN.removeprefix(BANNER), "line 2: .*the sizes.*%%MatrixMarket banner"),
        (CLEAN.replace("Market", "Markt"), "line 3: expected the %%MatrixMarket banner"),
        (CLEAN.replace("2 1 -2", "2 1 #N/A"), "line 5: .#N/A. is a spreadsheet"),
        (BANNER.replace("real general", "complex hermitian") + "1 1 1\n1 1 2 3\n", "line 3: .*diagonal"),
        (BANNER, "line 1: .*truncated"),
        (BANNER + "3 3\n", "line 2: expected the numbers of rows, columns and entries"),
        (BANNER + "0 0 0\n", "line 2: .*empty"),
        (BANNER + "3 3 -1\n", "line 2: .*negative"),
        (BANNER + "1 1 2\n1 1 1e308\n1 1 1e308\n", "row 1, column 1 is infinite"),
        (BANNER + "2000000000 2000000000 1\n1 1 1\n", "line 2: .*limit of 250,000,000"),
        (BANNER + "9 9 99999999999\n1 1 1\n", "line 2: .*limit of 2,147,483,647"),
        (BANNER + "9 9 2000000000\n1 1 1\n", "line 2: .*more than the file could hold"),
        (bz2.compress((BANNER + "9 9 2000000000\n").encode()), "line 2: .*more than the file could hold"),
        (
            BANNER.replace("coordinate", "array") + "40000 40000\n1\n",
            "line 2: .*more than the file could hold",
        ),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        ("", "empty"),
        ("<html>Not found</html>", "HTML"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (bytes(range(256)), "unknown format"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_wrong_file_is_refused(read, content, message):
    with pytest.raises(MatrixFileError, match=message):
        read(content)


def test_a_fault_deep_in_a_large_compressed_file(tmp_path):
    rows = [f"{i} {i} 1.2345678901234567\n" for i in range(1, 200_001)]
    rows[190_000] = "0 1 1\n"
    path = tmp_path / "a.mtx.gz"
    path.write_bytes(gzip.compress((BANNER + "200000 200000 200000\n" + "".join(rows)).encode(), 1))
    with pytest.raises(MatrixFileError, match="line 190003: row index 0"):
        read_matrix(path)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("70 70 70.5\n", None),
        ("70 70 7.05D+01\n", None),
        ("70 70 70,5\n", "line 72: .*decimal comma"),
        ("70 700 70.5\n", "line 72: .*out of range"),
        ("70 70 1e999\n", "line 72: .*infinite"),
        ("70 70 70.5\n" * 2, "line 102: too many"),
        ("", "line 100: .*truncated"),
    ],
)
def test_a_file_large_enough_to_be_checked_in_parallel(read, monkeypatch, row, message):
    monkeypatch.setattr(survey, "PART_BYTES", 64)
    content = BANNER + "99 99 99\n" + "".join(row if i == 70 else f"{i} {i} {i}.5\n" for i in range(1, 100))
    if message:
        with pytest.raises(MatrixFileError, match=message):
            read(content)
        return
    if "D" not in row:
        monkeypatch.delattr(table.Table, "_plain_blocks")
    np.testing.assert_array_equal(read(content).toarray(), np.diag(np.arange(1, 100) + 0.5))


@pytest.mark.parametrize(("field", "width"), [("pattern", 2), ("real", 3), ("complex", 4)])
@pytest.mark.parametrize("form", ["%16.7e", "%.1f", "%.18E"])
def test_indices_written_as_reals_need_no_rewriting(read, monkeypatch, field, width, form):
    monkeypatch.delattr(table.Table, "_rewrite")
    rows = np.array([[1, 2, -1.5, 2], [12, 1, 4, 0.5]])
    np.savetxt(body := io.StringIO(), rows[:, :width], form, "\t", "\r\n\r\n")
    matrix = read(BANNER.replace("real", field) + "12 12 2\n" + body.getvalue())
    expected = {2: [1, 1], 3: [-1.5, 4], 4: [-1.5 + 2j, 4 + 0.5j]}[width]
    assert (matrix.nnz, [matrix[0, 1], matrix[11, 0]]) == (2, expected)
