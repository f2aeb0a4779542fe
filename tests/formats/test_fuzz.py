"""Seeded and short. PBICGSAFE_FUZZ_ROUNDS sets a longer run."""

import os
import random
import re

import numpy as np
import pytest

from formats.samples import DENSE, A, B, mat, mtx, npz, petsc
from formats.test_harwell_boeing import boeing
from formats.test_variables import SPARSE, octave
from mirror import archive
from pbicgsafe.io import MatrixFileError, checks, read_matrix, read_system
from pbicgsafe.io.errors import Malformed
from pbicgsafe.io.grammar import count_plain_lines

ROUNDS = int(os.environ.get("PBICGSAFE_FUZZ_ROUNDS", 200))
ALPHABET = b"0123456789  \n\n\t.,+-eED%()x\0\xff"
OURS = {
    "coordinate": mtx(A),
    "hermitian": mtx(A + A.T + 1j * (A - A.T)),
    "array": mtx(DENSE),
    "boeing": boeing("RSA", rhs="F 1\n 1.0 0.0-3.0\n").encode(),
    "triplets": b"i,j,v\n1,1,1.5\n2,1,-2\n2,2,0.25\n3,3,4\n",
    "dense": b'"1,5";0\n-2;0,25\n',
    "octave": (SPARSE + octave({"b": B[:2]})).encode(),
    "petsc": petsc(A) + petsc(B),
}
THROUGH_LIBRARIES = {
    "mat": mat({"Problem": {"A": A, "b": B, "kind": "text", "notes": np.array([1, "a"], object)}}),
    "mat v4": mat({"A": A, "b": B}, format="4"),
    "npz": npz(A),
    "archive": archive("a", A, B),
}


def mutate(data, rng, start=0):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(start, len(data))
        byte = rng.choice(ALPHABET) if rng.random() < 0.7 else rng.randrange(256)
        removed, inserted = rng.choice([(1, 1), (1, 1), (1, 1), (0, 1), (1, 0)])
        data[at : at + removed] = bytes([byte] * inserted)
    return bytes(data[: rng.randint(start, len(data))] if rng.random() < 0.1 else data)


@pytest.mark.parametrize("name", [*OURS, *THROUGH_LIBRARIES])
def test_a_damaged_file_gives_a_sound_matrix_or_one_line(tmp_path, monkeypatch, name):
    monkeypatch.setattr(checks, "MAX_ROWS", 10_000)
    rng, path = random.Random(name), tmp_path / "a"
    for _ in range(ROUNDS):
        path.write_bytes(mutate((OURS | THROUGH_LIBRARIES)[name], rng))
        try:
            matrix = read_system(path).matrix
        except MatrixFileError as error:
            assert str(error).startswith(str(path)) and str(error).isprintable()
            # Our own parsers know every cause: none is left to the catch-all.
            assert name not in OURS or isinstance(error.__context__, Malformed), path.read_bytes()
        else:
            matrix.check_format(full_check=True)
            assert np.isfinite(matrix.data).all() and matrix.data.all()


def test_what_is_accepted_is_what_python_reads(tmp_path):
    header, body = b"%%MatrixMarket matrix coordinate real general\n9 9 2\n", b"1 2 -1.25e+02\n3 4 67.5\n"
    rng, path, accepted = random.Random(0), tmp_path / "a", 0
    for _ in range(3 * ROUNDS):
        path.write_bytes(content := mutate(header + body, rng, len(header)))
        try:
            matrix = read_matrix(path)
        except MatrixFileError:
            continue
        expected = np.zeros((9, 9))
        for row in re.split("[\r\n]", content[len(header) :].decode("latin-1").lower().rstrip("\x1a")):
            if words := re.split("[%#]", row)[0].split():
                i, j, value = (float(re.sub(r"[dq]|(?<=\d)(?=[+-])", "e", word)) for word in words)
                expected[int(i) - 1, int(j) - 1] += value
        np.testing.assert_array_equal(matrix.toarray(), expected, err_msg=repr(content))
        accepted += 1
    assert accepted > ROUNDS // 10


@pytest.mark.parametrize(("indices", "values"), [(2, 0), (2, 1), (2, 2), (0, 1), (0, 2)])
def test_the_bit_masks_agree_with_a_regular_expression(indices, values):
    columns = [rb"\d+"] * indices + [rb"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"] * values
    plain = re.compile(rb" *(%b *)?" % b" +".join(columns))
    rng, outcomes = random.Random(0), set()
    numbers = [b"1", b"-.5", b"2.", b"-1.2345678901234567E-05", b"3e4"]
    for _ in range(ROUNDS):
        rows = (
            b"  ".join([b"123"] * indices + rng.choices(numbers, k=values)) for _ in range(rng.randint(1, 9))
        )
        text = mutate(b"\n".join(rows), rng) + b"\n"
        lines = text.split(b"\n")[:-1]
        counts = sum(bool(line.strip()) for line in lines), len(lines)
        expected = counts if all(map(plain.fullmatch, lines)) else None
        assert count_plain_lines(text, indices, values) == expected, text
        outcomes.add(expected is None)
    assert outcomes == {True, False}
