"""Finding the commands and the programs in the README and the manual."""

import re
import shlex
from itertools import pairwise

from mpi_support import TESTS

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "config/README.md"]
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
_SHELLS = ("sh", "bash", "shell", "console")
_COMMAND = re.compile(
    r"(\w+=\S* +)*"
    r"((pbicgsafe|python3?|pip|pytest|make|snakemake|mpi(exec|run|cc)|s(run|batch)|conda|(micro)?mamba"
    r"|git|sudo|source|export|module|valgrind) +[^ =]|\.(ci|venv)?/\w)"
)
"""What tells a command from a formula or a name, outside a block that is marked as a shell's."""


def commands_in(text):
    """Every line of a shell's block, and the commands in indented blocks, in the prose and in programs' comments."""
    marked, unmarked = [], []
    for language, block in _FENCED.findall(text):
        lines = re.sub(r"\s*\\\n\s*", " ", block).splitlines()
        if language in _SHELLS:
            marked += lines
        else:
            unmarked += [line.removeprefix("# ") for line in lines]
    prose = _FENCED.sub("", text)
    indented = re.findall(r"^    +(\S.*)", prose, re.MULTILINE)
    unmarked += [f"python program.py {line}" if re.match("-(ksp|pc)_", line) else line for line in indented]
    unmarked += [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose)]
    lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in [*marked, *filter(_COMMAND.match, unmarked)])
    return list(filter(None, lines))


def programs_in(text):
    """A page's examples for SciPy continue one another, and each of those for PETSc stands alone."""
    blocks = [block for language, block in _FENCED.findall(text) if language == "python"]
    serial = "\n".join(block for block in blocks if "petsc4py" not in block)
    return [serial] * bool(serial) + [block for block in blocks if "petsc4py" in block]


def without_launcher(command):
    return re.sub(r"^mpiexec -n \d+ ", "", command)


def files_written_by(command):
    words = shlex.split(command)
    return {name for option, name in pairwise(words) if option in ("--output", "--plot")}


_TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}
COMMANDS = sorted({command for text in _TEXTS.values() for command in commands_in(text)})
PROGRAMS = {
    f"{page}:{number}": program
    for page, text in _TEXTS.items()
    for number, program in enumerate(programs_in(text), 1)
}
