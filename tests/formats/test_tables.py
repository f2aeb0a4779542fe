"""Matrices as bare text: lines of row, column and value, or dense."""

import gzip

import numpy as np
import pytest

from formats.samples import A, mtx
from pbicgsafe.io import MatrixFileError, read_matrix, text

EXPECTED = [[1.5, 0, 0], [-2, 0.25, 0], [0, 0, 4]]
TRIPLETS = "1 1 1.5\n2 1 -2\n2 2 0.25\n3 3 4\n"
DENSE = "1.5 0 0\n-2 0.25 0\n0 0 4\n"
SAVINGS = {
    "spaces": lambda table: table,
    "tabs": lambda table: table.replace(" ", "\t"),
    "commas": lambda table: table.replace(" ", ", "),
    "semicolons": lambda table: "sep=;\n" + table.replace(" ", ";").replace(".", ","),
    "tabs and decimal commas": lambda table: table.replace(" ", "\t").replace(".", ","),
    "quoted": lambda table: "".join('"' + row.replace(" ", '","') + '"\n' for row in table.splitlines()),
    "quoted decimal commas": lambda table: (
        table.replace(" ", ",").replace("1.5", '"1,5"').replace("0.25", '"0,25"')
    ),
    "titles": lambda table: f"3 x 3 Größe\n\nsaved 21.12.2026\nx y z\n{table}\n% end".encode("cp1252"),
    "a sheet": lambda table: (
        "My matrix,,,,\n,,,,\n" + "".join(f",{row},\n" for row in table.splitlines()).replace(" ", ",")
    ),
    "row labels": lambda table: (
        ",0,1,2\n" + "".join(f"{i} {row}\n" for i, row in enumerate(table.splitlines())).replace(" ", ",")
    ),
    "windows": lambda table: table.replace("\n", "\r\n").rstrip().encode("utf-16"),
    "fortran": lambda table: table.replace("1.5", "+0.15D+01").replace("0.25", "0.25+000"),
    "gzip": lambda table: gzip.compress(table.encode()),
}


@pytest.mark.parametrize("block", [7, text.BLOCK_BYTES])
@pytest.mark.parametrize("table", [TRIPLETS, DENSE], ids=["triplets", "dense"])
@pytest.mark.parametrize("name", SAVINGS)
def test_tables_as_people_save_them(saved, monkeypatch, name, table, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    assert read_matrix(saved(SAVINGS[name](table))).toarray().tolist() == EXPECTED


@pytest.mark.parametrize(
    ("content", "choices", "expected"),
    [
        ("0 0 1\n1 1 2\n", {}, [[1, 0], [0, 2]]),
        ("1 1 1\n1 1 2\n2 1 5\n2 2 0\n", {}, [[3, 0], [5, 0]]),
        ("1.0e+00 1.0e+00 1 2\n2.0e+00 2.0e+00 3 -4\n", {}, [[1 + 2j, 0], [0, 3 - 4j]]),
        ("value,col,row\n7,1,1\n8,2,1\n9,2,2\n", {}, [[7, 8], [0, 9]]),
        ("i,j,v,note\n1,1,7,ok\n2,2,9,as given\n", {}, [[7, 0], [0, 9]]),
        ("4,1\n2,3\n", {}, [[4, 1], [2, 3]]),
        ("\t0\t1\n0\t4\t1\n1\t2\t3\n", {}, [[4, 1], [2, 3]]),
        ("0,1\n4,1\n2,3\n", {}, [[4, 1], [2, 3]]),
        ("1+2i,0\n0,3-4i\n", {}, [[1 + 2j, 0], [0, 3 - 4j]]),
        ("1 1 5\n2 1 6\n2 2 7\n", {"layout": "triplets"}, [[5, 0], [6, 7]]),
        ("1 1 5\n2 1 6\n2 2 7\n", {"layout": "dense"}, [[1, 1, 5], [2, 1, 6], [2, 2, 7]]),
        ("1 1 5\n", {"base": 0}, [[0, 0], [0, 5]]),
        ("2 2 5\n", {"base": 1}, [[0, 0], [0, 5]]),
    ],
)
def test_layout_and_base(saved, content, choices, expected):
    assert read_matrix(saved(content), **choices).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("content", "choices", "message"),
    [
        ("1 1 5\n2 1 6\n2 2 7\n", {}, r"set layout \(--layout\) to triplets or dense"),
        ("4 1 0 0\n1 4 1 0\n0 1 4 1\n0 0 1 4\n", {}, "set layout"),
        ("2 2 5\n3 3 5\n", {}, r"set base \(--base\) to 0 or 1"),
        (TRIPLETS + "0 2 1\n", {}, "set base"),
        (TRIPLETS + "0 2 1\n", {"base": 1}, "line 5: an index is 0"),
        ("0 1 2\n" + TRIPLETS, {}, "could number the columns"),
        ("0,1,2\n0,0,4\n0,1,-1\n1,0,-1\n1,1,4\n", {"base": 0}, "line 1: .*could number the columns"),
        ("3 3 4\n" + TRIPLETS, {"layout": "triplets"}, "line 1: .*an entry, or the sizes"),
        (TRIPLETS + "\n2.5 1 1\n", {}, "line 6: row index 2.5"),
        (TRIPLETS + "4 1 1\n", {}, "4 x 3, not square.*4 4 0"),
        (TRIPLETS + "1e12 1e12 1\n", {}, "over the limit"),
        (TRIPLETS + "1 2\n", {}, "line 5: found 2 numbers, but line 1 has 3"),
        (TRIPLETS.replace("1.5", "oops"), {}, "line 1: 'oops' is not a number"),
        (TRIPLETS.replace("1.5", "#REF!"), {}, "line 1: '#REF!' is a spreadsheet"),
        (TRIPLETS.replace("-2", "nan"), {}, "line 2: the value is NaN"),
        (TRIPLETS.replace("-2", "1,5"), {}, "line 2"),
        ("1\t1\t1,500\n2\t2\t2,250\n", {}, "line 1: '1,500' has a decimal comma or"),
        ("1,,3\n4,5,6\n7,8,9\n", {}, "line 1: a cell is empty"),
        ("row,col,value,weight\n1,1,1,1\n", {}, "imaginary part"),
        ("1 2\n3 4\n5 6\n", {}, "3 x 2 table is not a square matrix"),
        (TRIPLETS, {"layout": "dense"}, "4 x 3, not square"),
        (TRIPLETS, {"layout": "coo"}, "must be triplets or dense"),
        (TRIPLETS, {"variable": "A"}, "does not apply"),
        (mtx(A), {"base": 0}, "do not apply"),
        ("Dear reader,\nno matrix here.\n", {}, "no lines of numbers"),
    ],
)
def test_a_wrong_or_unclear_table_is_refused(saved, content, choices, message):
    with pytest.raises(MatrixFileError, match=message):
        read_matrix(saved(content), **choices)


def test_every_digit_is_kept(tmp_path):
    matrix = np.random.default_rng(0).standard_normal((300, 300))
    np.savetxt(path := tmp_path / "a.csv", matrix, delimiter=",")
    np.testing.assert_array_equal(read_matrix(path).toarray(), matrix)
