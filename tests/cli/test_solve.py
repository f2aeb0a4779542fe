"""`pbicgsafe solve` in one process."""

import contextlib
import functools
import json
import os
import re
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from library.systems import general, random_vector, residual
from mpi_support import run, run_python
from pbicgsafe import solve
from pbicgsafe.io import read_vector

A, B = general()
N = len(B)
ONES = A @ np.ones(N)


@pytest.mark.parametrize(
    ("line", "settings"),
    [
        ("", {}),
        (
            "--method ssBiCGSafe2 --rtol 1e-3 --product ell",
            {"method": "ssbicgsafe2", "rtol": 1e-3, "product": "ell"},
        ),
        ("--rtol 0 --atol 0.1", {"rtol": 0, "atol": 0.1}),
        ("--maxiter 1e1", {"maxiter": 10}),
        ("--pipeline", {"pipeline": True}),
        ("--pipeline True", {"pipeline": True}),
        ("--pipeline=false", {"pipeline": False}),
        (
            "--rtol 1e-20 --method gpbicg --no-safeguards",
            {"rtol": 1e-20, "method": "gpbicg", "safeguards": False},
        ),
        (
            "--method p-bicgsafe-rr -m 3 -M 7",
            {"method": "p-bicgsafe-rr", "replace_every": 3, "replace_until": 7},
        ),
        ("--pc jacobi", {"M": scipy.sparse.diags_array(1 / A.diagonal()), "pc": "jacobi"}),
        ("--pc own-jacobi", {"M": "jacobi", "pc": "own-jacobi"}),
        ("--pc OWN-ILU", {"M": "ilu", "pc": "own-ilu"}),
        ("--pc amg", {"M": "amg", "pc": "own-amg"}),
        (
            "--pc own-lu --memory-budget 0.5GiB --me bicgstab",
            {"M": "lu", "pc": "own-lu", "method": "bicgstab"},
        ),
    ],
)
def test_the_json_is_the_librarys_result(record, line, settings):
    result = solve(A, ONES, **{name: value for name, value in settings.items() if name != "pc"})
    scalars = {name: value for name, value in vars(result).items() if isinstance(value, str | int | float)}
    sizes = {"n": N, "nnz": A.nnz, "block_size": 1, "ranks": 1, "pc": settings.get("pc", "none")}
    sizes |= {"scaling": "none", "variable": None, "rhs": "ones", "unused_rhs": None}
    sizes |= {"rhs_source": "A times a vector of ones"}
    assert record(f"a.mtx {line}") == scalars | sizes | {"converged": result.converged}


def test_the_summary(command):
    status, output, errors = command("a.mtx")
    assert (status, errors) == (0, "")
    assert f"a.mtx: 144 rows, {A.nnz} nonzeros, 1 rank," in output
    assert f"p-BiCGSafe-auto converged in {solve(A, ONES).iterations} iterations" in output
    status, output, _ = command("a.mtx --maxiter 1")
    assert status == 1 and "did not converge (max_iterations) after 1 iteration," in output


@pytest.mark.parametrize("name", ["x.mtx", "x.npy", "x.NPY", "x.txt", "x", "new/folder/x.out"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_solution_keeps_every_digit(record, name, dtype):
    b = random_vector(N, dtype=dtype)
    np.save("b.npy", b)
    assert record(f"a.mtx --rhs b.npy --output {name}")["converged"]
    if dtype is complex and not name.lower().endswith(("mtx", "npy")):
        assert_array_equal(np.loadtxt(name) @ [1, 1j], solve(A, b).x)
    else:
        assert_array_equal(read_vector(name, N), solve(A, b).x)


def test_a_failed_solve_is_written_too_and_through_a_link(record, folder):
    (folder / "link.npy").symlink_to("x.npy")
    assert not record("a.mtx --maxiter 3 --output link.npy")["converged"]
    assert_array_equal(np.load("x.npy"), solve(A, ONES, maxiter=3).x)


def test_the_files_own_right_hand_side(record):
    scipy.io.savemat("system.mat", {"Problem": {"A": scipy.sparse.csc_array(A), "b": B[:, None]}})
    record("system.mat --rhs own --output x.npy")
    assert residual(A, B, np.load("x.npy")) <= 1e-8


@pytest.mark.parametrize(
    ("line", "b", "source", "unused"),
    [
        ("", ONES, "A times a vector of ones", "b in work.mat"),
        ("--rhs own", B, "b in work.mat", None),
        ("--rhs work.mat", B, "work.mat", None),
        ("--rhs b.npy", B, "b.npy", "b in work.mat"),
        ("--rhs-variable f", -B, "f in work.mat", None),
        ("--rhs work.mat --rhs-variable f", -B, "f in work.mat", "b in work.mat"),
    ],
)
def test_it_says_what_was_solved(command, record, line, b, source, unused):
    scipy.io.savemat("work.mat", {"K": A, "M": 2 * A, "b": B, "f": -B})
    fields = record(f"work.mat --variable K {line} --output x.npy")
    assert residual(A, b, np.load("x.npy")) <= 1e-8
    assert (fields["variable"], fields["rhs_source"], fields["unused_rhs"]) == ("K", source, unused)
    output = command(f"work.mat --variable K {line} --pc own-jacobi")[1]
    assert f"preconditioner own-jacobi, scaling none\nb = {source}" in output
    assert (f"the file has its own ({unused})" in output) == bool(unused)


def test_a_bad_right_hand_side_that_is_not_used_is_only_mentioned(record, folder):
    (folder / "a_b.mtx").write_text("nonsense")
    assert record("a.mtx")["unused_rhs"] == "a_b.mtx"


def test_layout_and_base(record, folder):
    (folder / "a.csv").write_text("1,1,5\n2,1,6\n2,2,7\n")
    assert record("a.csv --layout dense")["n"] == 3
    assert record("a.csv --layout triplets")["n"] == 2
    assert record("a.csv --layout triplets --base 0")["n"] == 3


@functools.cache
def megabytes_of_extra_libraries(ranks):
    """The limits below suit a PETSc that loads in 300 MB. conda-forge's links many more libraries."""
    program = (
        "from petsc4py import PETSc; import psutil; PETSc.Sys.Print(psutil.Process().memory_info().vms >> 20)"
    )
    return max(0, int(run(ranks, sys.executable, "-c", program).stdout) - 300)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize(
    ("megabytes", "rows", "stage"), [(150, 2, "solve"), (900, 7 * 10**6, "solve"), (900, 10**8, "read")]
)
def test_too_little_memory_is_one_line(folder, ranks, megabytes, rows, stage):
    if ranks and rows > 2:
        megabytes += megabytes_of_extra_libraries(ranks)
    shape = np.array([rows, rows])
    np.savez_compressed("a.npz", format="dia", shape=shape, offsets=[0], data=np.ones((1, rows), bool))
    program = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, ({megabytes} << 20, {megabytes} << 20))
from pbicgsafe.cli import main
sys.exit(main(["solve", "a.npz"]))
"""
    finished = run(ranks, sys.executable, "-c", program)
    assert (finished.returncode, finished.stdout) == (2, "")
    assert re.fullmatch(f"pbicgsafe: a.npz: there is not enough memory to {stage} it.*\n", finished.stderr)


def test_a_budget_is_cut_to_what_the_limit_has_left(command, monkeypatch):
    monkeypatch.setattr("pbicgsafe.memory.address_limit", lambda: 1000)
    status, _, errors = command("a.mtx --pc amg --memory-budget 9GB")
    assert status == 2 and "the budget is 0 bytes" in errors


@pytest.mark.parametrize("dtype", [float, complex])
def test_ilu(record, dtype):
    scipy.io.mmwrite("a.mtx", general(dtype)[0])
    np.save("b.npy", random_vector(N, dtype=complex))
    fields = record("a.mtx --pc ILU --rhs b.npy")
    assert fields["converged"] and fields["iterations"] <= 3


def test_jacobi_with_a_zero_on_the_diagonal(record):
    scipy.io.mmwrite("a.mtx", np.array([[0.0, 2], [3, 4]]))
    assert record("a.mtx --pc jacobi")["converged"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("--plot h.png", b"\x89PNG"),
        ("--plot h.pdf --maxiter 0 --rtol 0", b"%PDF"),
        ("--plot h.SVG --rhs zero.npy --atol 1e300", b"<?xml"),
    ],
)
def test_the_plot(record, folder, line, start):
    np.save("zero.npy", np.zeros(N))
    record(f"a.mtx {line}")
    assert (folder / line.split()[1]).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: FILE"),
        ("missing.mtx", "missing.mtx: no such file"),
        (".", "is a folder"),
        ("wide.mtx", "square"),
        ("hollow.mtx", "has empty rows"),
        ("a.mtx --rhs ones --rhs-variable f", "cannot go with --rhs ones"),
        ("a.mtx --base 2", "invalid choice"),
        ("huge.mtx", "overflows"),
        ("huge.mtx --rhs huge.npy", "too large"),
        ("singular.mtx --pc ilu", "preconditioner could not be set up"),
        ("singular.mtx --pc own-ilu", "ILU(0) failed: row "),
        ("singular.mtx --pc own-lu", "LU failed"),
        ("a.mtx --pc own-lu --memory-budget 2KiB", "the budget is 2.05 kB"),
        ("a.mtx --pc amg --memory-budget 1.5k", "the budget is 1.5 kB"),
        ("a.mtx --memory-budget 4GW", "--memory-budget: must be a number of bytes"),
        ("a.mtx --memory-budget 1e999", "--memory-budget: must be a number of bytes"),
        ("a.mtx --trans T --pc eisenstat", "has no transpose"),
        ("a.mtx --trans C", "--trans: invalid choice"),
        ("a.mtx --rhs ones --all-columns", "cannot go with --rhs ones"),
        ("a.mtx --tol 1", "unrecognized arguments: --tol 1"),
        ("a.mtx --method gmres", "Unknown method 'gmres'"),
        ("a.mtx --rtol nan", "--rtol: must be a finite number"),
        ("a.mtx --atol=-1", "--atol: must be"),
        ("a.mtx --maxiter 2.5", "--maxiter: must be a whole number"),
        ("a.mtx -m 0", "1 or more"),
        ("a.mtx -M never", "not 'never'"),
        ("a.mtx --product coo", "invalid choice"),
        ("a.mtx --rhs missing.txt", "missing.txt: no such file"),
        ("a.mtx --rhs huge.npy", "huge.npy"),
        ("wide.mtx --rhs own", "square"),
        ("singular.mtx --rhs own", "no right-hand side of its own"),
        ("a.mtx --output a.mtx", "is an input"),
        ("a.mtx --output link.mtx", "is an input"),
        ("a.mtx --rhs b.npy --output ./b.npy", "is an input"),
        ("a.mtx --rhs own --output a_b.mtx", "is an input"),
        ("a.mtx --output .", "not a regular file"),
        ("a.mtx --output pipe", "not a regular file"),
        ("a.mtx --output a.mtx/x.txt", "cannot be written"),
        (f"a.mtx --output {'x' * 250}.txt", "cannot be written"),
        ("a.mtx --output x.mtx.gz", "not .gz"),
        ("a.mtx --plot h.jpeg", "must end in"),
        ("a.mtx --output x.txt --plot b.npy/h.png", "cannot be written"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_input_is_one_line_and_touches_nothing(command, folder, line, message):
    scipy.io.mmwrite("wide.mtx", np.ones((2, 3)))
    scipy.io.mmwrite("hollow.mtx", scipy.sparse.coo_array(([1.0], ([0], [0])), (249_000_000,) * 2))
    scipy.io.mmwrite("huge.mtx", np.full((2, 2), 1.7e308))
    scipy.io.mmwrite("singular.mtx", np.diag([1.0, 0]))
    scipy.io.mmwrite("a_b.mtx", B[:, None])
    np.save("huge.npy", np.full(2, 1.7e308))
    (folder / "link.mtx").symlink_to("a.mtx")
    os.mkfifo("pipe")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.iterdir()}

    before = contents()
    status, output, errors = command(f"{line} --json")
    assert (status, output) == (2, "")
    assert re.fullmatch(r"pbicgsafe: .*\n", errors) and message in errors
    assert contents() == before


def test_a_full_disk_does_not_cost_the_summary(command, folder, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", fail)
    status, output, errors = command("a.mtx --json --output x.npy")
    assert json.loads(output)["converged"]
    assert (status, errors) == (2, "pbicgsafe: x.npy: cannot be written: No space left on device\n")
    assert {path.name for path in folder.iterdir()} == {"a.mtx", "b.npy"}


@pytest.mark.parametrize(("line", "shown"), [("", True), ("--no-progress", False)])
def test_the_bar_on_a_terminal(command, line, shown):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with os.fdopen(terminal, "w") as stream, contextlib.redirect_stderr(stream):
        status, output, _ = command(f"a.mtx --json {line}")
        print("end", file=stream, flush=True)
        text = b""
        while b"end" not in text:
            text += os.read(screen, 4096)
    os.close(screen)
    assert status == 0 and json.loads(output)["converged"]
    assert (b"iteration 0, residual 1.0e+00" in text) == shown


def test_the_bar_on_request(command):
    assert "%|" in command("a.mtx --progress --rtol 0 --maxiter 0")[2]


@pytest.mark.parametrize("line", ["--pc gamg", "--product petsc"])
def test_without_petsc_the_message_says_what_needs_it(command, monkeypatch, line):
    for name in ("petsc4py", "mpi4py"):
        monkeypatch.setitem(sys.modules, name, None)
    status, _, errors = command(f"a.mtx {line}")
    assert status == 2 and re.fullmatch(f"pbicgsafe: {line} .*needs PETSc.*pbicgsafe setup.*\n", errors)


def test_a_serial_solve_loads_neither_petsc_nor_mpi():
    program = """
import sys
from pbicgsafe.cli import main
for pc in ("none", "jacobi", "ilu", "own-ilu", "amg", "own-lu"):
    assert main(["solve", "a.mtx", "--pc", pc, "--output", "x.mtx"]) == 0
assert not {"petsc4py", "mpi4py", "matplotlib", "pandas"} & {*sys.modules}
"""
    finished = run_python(None, "-c", program)
    assert (finished.returncode, finished.stderr) == (0, "")
