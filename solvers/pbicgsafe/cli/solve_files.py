"""The files of `pbicgsafe solve`: reading the system, and vetting and writing the outputs."""

import argparse
import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io
from scipy.sparse import csr_array

from pbicgsafe.errors import UserError
from pbicgsafe.files import atomically
from pbicgsafe.io import files_read, read_system, read_vector, require_whole_blocks
from pbicgsafe.io.feed import safe_threads

PLOT_ENDINGS = (".png", ".pdf", ".svg")
MISLEADING_ENDINGS = (".gz", ".bz2", ".xz", ".lzma", ".mat", ".npz", ".h5", ".petsc", ".bin", *PLOT_ENDINGS)
"""Endings that promise something other than plain text."""


@dataclass(frozen=True)
class Origin:
    """Where A and b came from."""

    variable: str | None
    b: str
    unused_rhs: str | None


def read(options: argparse.Namespace) -> tuple[csr_array, np.ndarray, Origin]:
    """A and b, once it is known that the outputs can be written."""
    _check_outputs(options)
    own, name = options.rhs == "own", options.rhs_variable
    choices = {key: getattr(options, key) for key in ("variable", "layout", "base")}
    system = read_system(
        options.file, **choices, rhs_variable=name if own else None, solvable=True, read_rhs=own
    )
    A, unused = system.matrix, system.rhs_source
    require_whole_blocks(A.shape[0], options.block_size, options.file)
    if own:
        if system.rhs is None:
            advice = ": name it with --rhs-variable, if it is not called b" if system.variable else ""
            raise UserError(f"{options.file} has no right-hand side of its own{advice}")
        return A, system.rhs, Origin(system.variable, str(system.rhs_source), None)
    if options.rhs != "ones":
        b, path = read_vector(options.rhs, A.shape[0], variable=name), Path(options.rhs)
        source = f"{name} in {path.name}" if name else path.name
        # The file that was given may be the very place of the matrix's own.
        is_own = unused in (source, f"b in {source}", f"Problem.b in {source}")
        if is_own and any(map(path.samefile, files_read(options.file))):
            unused = None
        return A, b, Origin(system.variable, source, unused)
    b = A @ np.ones(A.shape[0])
    if not np.isfinite(b).all():
        raise UserError(
            f"{options.file}: A times a vector of ones overflows. Give a right-hand side with --rhs."
        )
    return A, b, Origin(system.variable, "A times a vector of ones", unused)


def _inputs(options: argparse.Namespace) -> list[Path]:
    if options.rhs == "own":
        return files_read(options.file)
    return [options.file] if options.rhs == "ones" else [options.file, Path(options.rhs)]


def _check_outputs(options: argparse.Namespace) -> None:
    output, plot = options.output, options.plot
    if output and output.suffix.lower() in MISLEADING_ENDINGS:
        raise UserError(f"{output}: the solution can be written as .mtx, .npy or text, not {output.suffix}")
    if plot and plot.suffix.lower() not in PLOT_ENDINGS:
        raise UserError(f"{plot}: the plot's name must end in one of {', '.join(PLOT_ENDINGS)}")
    for path in filter(None, (output, plot)):
        with _blaming(path):
            if path.exists():
                if not path.is_file():
                    raise UserError(f"{path}: cannot be written: it is not a regular file")
                if any(map(path.samefile, filter(os.path.exists, _inputs(options)))):
                    raise UserError(f"{path} is an input, and will not be overwritten")
            target = _target(path)
            folder = next(parent for parent in target.parents if parent.exists())
            tempfile.NamedTemporaryFile(suffix=target.name, prefix=".", dir=folder).close()


def _target(path: Path) -> Path:
    """Where a link leads, so that it is written through and not replaced."""
    return Path(os.path.realpath(path))


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextlib.contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    with _blaming(path), atomically(_target(path)) as scratch, scratch.open("wb") as stream:
        yield stream


def write_solution(x: np.ndarray, path: Path) -> None:
    """Every format keeps all digits. As text, a complex x has two columns."""
    with writing(path) as stream:
        if path.suffix.lower() in (".mtx", ".mm"):
            with safe_threads():
                scipy.io.mmwrite(stream, x[:, None], symmetry="general")
        elif path.suffix.lower() == ".npy":
            np.save(stream, x)
        else:
            np.savetxt(stream, x.view(np.float64).reshape(len(x), -1), fmt="%.17g")
