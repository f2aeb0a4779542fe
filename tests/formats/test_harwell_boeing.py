import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pbicgsafe.io import MatrixFileError, read_system

VALUES = "  1.5000E+02 -2.0000E+00  2.5000E-01\n  4.0000E+00\n"
LOWER = np.array([[150, 0, 0], [-2, 0.25, 0], [0, 0, 4]])


def boeing(code="RUA", layout="(3E12.4)", values=VALUES, structure="1345\n1223\n", rhs="", sizes=(3, 3, 4)):
    """A 3 x 3 file whose integer fields touch."""
    kind, _, rhs = rhs.partition("\n")
    return (
        f"{'A title':72}KEY\n"
        + "".join(f"{cards:14}" for cards in (4, 1, 1, 2, rhs.count("\n")))
        + f"\n{code:14}{sizes[0]:14}{sizes[1]:14}{sizes[2]:14}{0:14}\n"
        + f"{'(4I1)':16}{'(4I1)':16}{layout:20}{'(4F4.1)' if rhs else ''}\n"
        + (f"{kind}\n" if rhs else "")
        + structure
        + values
        + rhs
    )


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "a.rua"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_system(path)

    return read


@pytest.mark.parametrize(
    ("layout", "values"),
    [
        ("(3E12.4)", VALUES),
        ("(4D8.3)", ".150D+03-.20D+01.250D+00.400D+01\n"),
        ("(1P,3E12.4)", VALUES),
        ("(1p3d12.4)", VALUES.replace("E", "d")),
        ("(3(1X,ES11.4))", VALUES),
        ("(3E12.4)", VALUES.replace("E+", "E ")),
        ("(3E12.4)", VALUES.replace("E+", "+0")),
        ("(3E12.4E2)", "150. -2. .25\n4.\n"),
        ("(4F6.2)", "150.00 -2.00  0.25  4.00\n"),
        ("(1P4F6.1)", "1500.0 -20.0   2.5  40.0\n"),
        ("(3G12.4)", "".join(f"{row:72}CARD0001\n" for row in VALUES.splitlines())),
    ],
)
def test_fortran_formats(read, layout, values):
    np.testing.assert_array_equal(read(boeing(layout=layout, values=values)).matrix.toarray(), LOWER)


@pytest.mark.parametrize(
    "content",
    [
        boeing().encode("utf-16"),
        boeing().encode("utf-8-sig"),
        boeing().replace("title", "tïtle").encode("latin-1"),
        boeing().replace("\n", "\r\n"),
        boeing().replace("\n", "\n\n"),
        boeing().lower(),
        boeing()[:-1],
        boeing()[boeing().index("\n") :],
        gzip.compress(boeing().encode()),
    ],
    ids=["utf-16", "bom", "latin-1", "crlf", "blank lines", "lower case", "no line feed", "no title", "gzip"],
)
def test_files_as_people_save_them(read, content):
    np.testing.assert_array_equal(read(content).matrix.toarray(), LOWER)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (boeing("RSA"), LOWER + np.tril(LOWER, -1).T),
        (boeing("PUA", "", ""), LOWER != 0),
        (boeing("iua", "(4I2)", " 1-2 3 4\n"), [[1, 0, 0], [-2, 3, 0], [0, 0, 4]]),
        (boeing("RZA", "(4F3.0)", " 0. 2. 0. 0.\n"), [[0, -2, 0], [2, 0, 0], [0, 0, 0]]),
        (boeing("CHA", "(8F2.0)", "1.0.2.3.4.0.5.0.\n"), [[1, 2 - 3j, 0], [2 + 3j, 4, 0], [0, 0, 5]]),
    ],
    ids=["symmetric", "pattern", "integer", "skew", "hermitian"],
)
def test_types(read, content, expected):
    np.testing.assert_array_equal(read(content).matrix.toarray(), expected)


@pytest.mark.parametrize(
    "rhs",
    ["F 1\n 1.0 0.0-3.0\n", "FNX 2 0\n 1.0 0.0-3.0 9.0\n 9.0 9.0\n", "MNN 2 3\n134\n132\n 1.0-3.0 9.0\n"],
)
def test_the_first_right_hand_side(read, rhs):
    assert read(boeing(rhs=rhs)).rhs.tolist() == [1, 0, -3]


def test_a_file_written_by_scipy(tmp_path):
    matrix = scipy.sparse.random_array((40, 40), density=0.2, format="csc", rng=0) * -1e-120
    scipy.io.hb_write(tmp_path / "a.hb", matrix)
    np.testing.assert_array_equal(read_system(tmp_path / "a.hb").matrix.toarray(), matrix.toarray())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (boeing()[:-13], "line 7: .*truncated"),
        (boeing()[:-5], "line 8: .*truncated"),
        (boeing(rhs="F 1\n 1.0 0.0-3.0\n")[:-6], "line 10: .*truncated"),
        (boeing() + "  1.0000E+00\n", "line 9: too many entries"),
        (boeing()[:-1] + "  1.0000E+00\n", "line 8: too many values"),
        (boeing(structure="0234\n0112\n"), "line 5: .*0-based"),
        (boeing(structure="1435\n1223\n"), "line 5: .*less than"),
        (boeing(structure="1344\n1223\n"), "line 5: .*count 3 entries"),
        (boeing(structure="1345\n1224\n"), "line 6: row index 4 is out of range"),
        (boeing("RSA", structure="1345\n1213\n"), "line 6: .*both triangles"),
        (boeing().replace("4.0000E+00", "       NaN"), "line 8: .*NaN"),
        (boeing().replace("4.0000E+00", "**********"), "line 8: .*not a number"),
        (boeing().replace("4.0000E+00", "4,0000E+00"), "line 8: .*decimal comma"),
        (boeing().replace("4.0000E+00", "     40000"), "line 8: .*ambiguous"),
        (boeing("RUE"), "line 3: .*finite elements"),
        (boeing("RRA", sizes=(2, 3, 4)), "line 3: .*not square"),
        (boeing(sizes=(3, 3, 10**9)), "line 3: .*more than the file could hold"),
        (boeing(sizes=(10**9, 10**9, 4)), "line 3: .*limit"),
        (boeing(layout="(3A12)"), "line 4: .*Fortran format"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_wrong_file_is_refused(read, content, message):
    with pytest.raises(MatrixFileError, match=rf"a\.rua, {message}"):
        read(content)
