"""Every command and program in the README and the manual, on a terminal, alone and under mpiexec."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from documentation.elsewhere import ELSEWHERE
from documentation.pages import COMMANDS, PROGRAMS, ROOT, commands_in, files_written_by, without_launcher
from library.systems import general, residual
from mpi_support import TESTS, environment, launcher
from pbicgsafe_bench.stack.launching import search_path
from terminal_support import BAR, run_on_terminal

A, B = general()
SOURCES = np.eye(len(B), 3)
STAND_INS = {
    ".mtx": lambda path: scipy.io.mmwrite(path, A),
    ".mat": lambda path: scipy.io.savemat(path, {"A": A, "b": B[:, None]}),
    ".rua": lambda path: scipy.io.hb_write(path, scipy.sparse.csc_matrix(A)),
    ".npy": lambda path: np.save(path, SOURCES),
    ".txt": lambda path: np.savetxt(path, B),
}
RUN_HERE = {
    "solve": r"pbicgsafe solve .+",
    "doctor": r"pbicgsafe doctor",
    "init": r"pbicgsafe reproduce \w+ --init( --copy \S+)?",
    "program": r"python program\.py .+",
    "example": r"python -m mpi4py example\.py",
}
"""The kinds of command that have a test below."""
alone_and_on_ranks = pytest.mark.parametrize("ranks", [None, 2], ids=["alone", "mpiexec"])


def each(kind):
    found = sorted({line for line in map(without_launcher, COMMANDS) if re.fullmatch(RUN_HERE[kind], line)})
    assert found, f"the manual has no command of the kind {kind}"
    return pytest.mark.parametrize("command", found)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make_files_for(text, written=()):
    for name in set(re.findall(r"[\w-]+\.\w+", text)).difference(written):
        if write := STAND_INS.get(Path(name).suffix):
            write(name)


def typed(command, ranks):
    """The terminal after a shell has run the command, in an environment that is activated."""
    line = f"{shlex.join(launcher(ranks))} {command}"
    return run_on_terminal("sh", "-c", line, env=environment({"PATH": search_path()}), timeout=300)


def test_commands_are_found_wherever_a_page_may_put_them():
    page = (
        "Run `pbicgsafe new\nthing`, which `mpiexec` starts.\n\n    X=1 python -m tool\n    python = 2 r\n\n"
        "```sh\n# first\nany program \\\n  --flag  # why\n```\n\n```python\n# mpiexec -n 4 python a.py\nx = 1\n```\n"
    )
    expected = ["any program --flag", "mpiexec -n 4 python a.py", "X=1 python -m tool", "pbicgsafe new thing"]
    assert commands_in(page) == expected


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_is_run_here_or_has_a_reason_not_to_be(command):
    here = [kind for kind, pattern in RUN_HERE.items() if re.fullmatch(pattern, without_launcher(command))]
    matches = here + [entry for entry in ELSEWHERE if entry.matches(command)]
    assert len(matches) == 1, "Give it a test in this file, or one entry in elsewhere.py."


@pytest.mark.parametrize("entry", ELSEWHERE, ids=lambda entry: entry.pattern)
def test_a_reason_is_for_a_command_of_the_manual_and_names_a_test_that_exists(entry):
    assert any(map(entry.matches, COMMANDS))
    if entry.test not in (None, ".ci/run"):
        path, name = entry.test.split("::")
        assert f"\ndef {name}(" in (TESTS / path).read_text(encoding="utf-8")


def test_make_knows_every_target():
    targets = {found[1] for command in COMMANDS if (found := re.search(r"\bmake ([\w-]+)", command))}
    assert "reproduce" in targets
    run_on_terminal("make", "--dry-run", *targets, cwd=ROOT)


@alone_and_on_ranks
@each("solve")
def test_solve(command, ranks):
    launcher(1)  # some preconditioners are PETSc's
    make_files_for(command, written := files_written_by(command))
    before = set(Path().iterdir())
    terminal, is_many = typed(command, ranks), "--rhs sources.npy" in command
    assert BAR.search(terminal.written)
    if "--json" in command:
        fields = json.loads(terminal.screen)
        assert (fields["converged"], fields["ranks"]) == (True, ranks or 1)
    else:
        system, rhs, *table, result, work = terminal.screen.splitlines()
        assert [line.split()[-1] for line in table] == ["outcome", *["converged"] * 3] * is_many
        assert re.match(rf"\S+: 144 rows, {A.nnz} nonzeros, {ranks or 1} rank", system)
        assert rhs.startswith("b = ") and re.match(r"\d+ products, ", work)
        count, which = ("for all 3 columns, in at most", "largest true") if is_many else ("in", "true")
        assert re.fullmatch(rf"\S+ converged {count} \d+ iterations?, {which} residual \S+", result)
    assert {path.name for path in set(Path().iterdir()) - before if path.stat().st_size} == written
    for name in (name for name in written if name.endswith(".mtx")):
        matrix = A.T if "--trans T" in command else A
        for b, x in zip(SOURCES.T if is_many else [matrix.sum(axis=1)], scipy.io.mmread(name).T, strict=True):
            assert residual(matrix, b, x) <= 1e-8


@alone_and_on_ranks
@each("doctor")
def test_doctor(command, ranks):
    launcher(2)
    screen = typed(command, ranks).screen
    assert screen.count("a reduction among 2 ranks" if ranks else "agree on 2 ranks") == 1
    assert all(re.match("(ok|absent|note|) +", line) for line in screen.splitlines()), screen


@each("init")
def test_laying_out_a_folder(command):
    config = Path(command.split()[2], "config/config.yaml")
    method = config.parents[1] / "mine.py"
    first = f"The method to edit is in {method}\n" * (copies := "--copy" in command)
    assert typed(command, None).screen == f"{first}The settings are in {config}\n"
    assert config.read_bytes() == (ROOT / f"config/{'study' if copies else 'config'}.yaml").read_bytes()
    assert method.exists() == copies


@alone_and_on_ranks
@each("program")
def test_options_for_a_petsc_program(command, ranks):
    launcher(1)
    shutil.copy(Path(__file__).with_name("program.py"), ".")
    *monitored, last = typed(command, ranks).screen.splitlines()
    found = re.fullmatch(rf"(\w+ and \w+) on {ranks or 1}: reason [23], residual (\S+)", last)
    assert found and "python" in found[1] and float(found[2]) < 1e-4, last
    assert bool(monitored) == ("-ksp_monitor" in command)
    assert [line.split()[:2] for line in monitored] == [[str(i), "KSP"] for i in range(len(monitored))]


@alone_and_on_ranks
@each("example")
@pytest.mark.parametrize("name", [name for name, program in PROGRAMS.items() if "petsc4py" in program])
def test_a_program_on_petsc(name, command, ranks):
    launcher(1)
    Path("example.py").write_text(PROGRAMS[name], encoding="utf-8")
    assert typed(command, ranks).screen == ""


@pytest.mark.parametrize("name", [name for name, program in PROGRAMS.items() if "petsc4py" not in program])
def test_a_program_on_scipy(name):
    make_files_for(program := PROGRAMS[name])
    Path("example.py").write_text(program, encoding="utf-8")
    lines = run_on_terminal(sys.executable, "example.py", env=environment()).screen.splitlines()
    assert len(lines) == program.count("print(") and not any("False" in line for line in lines), lines
