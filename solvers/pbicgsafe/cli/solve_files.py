"""The files of `pbicgsafe solve`: reading the system, and vetting and writing the outputs."""

import argparse
import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io
from scipy.sparse import csr_array

from pbicgsafe.errors import UserError
from pbicgsafe.files import atomically
from pbicgsafe.io import read_matrix, read_system, read_vector

PLOT_ENDINGS = (".png", ".pdf", ".svg")
MISLEADING_ENDINGS = (".gz", ".bz2", ".xz", ".lzma", ".mat", ".npz", ".h5", ".petsc", ".bin", *PLOT_ENDINGS)
"""Endings that promise something other than plain text."""


def read(options: argparse.Namespace) -> tuple[csr_array, np.ndarray]:
    """A and b, once it is known that the outputs can be written."""
    _check_outputs(options)
    if options.rhs == "own":
        system = read_system(options.file)
        if system.rhs is None:
            raise UserError(f"{options.file} has no right-hand side of its own")
        return system.matrix, system.rhs
    A = read_matrix(options.file)
    if options.rhs != "ones":
        return A, read_vector(options.rhs, A.shape[0])
    b = A @ np.ones(A.shape[0])
    if not np.isfinite(b).all():
        raise UserError(
            f"{options.file}: A times a vector of ones overflows. Give a right-hand side with --rhs."
        )
    return A, b


def _inputs(options: argparse.Namespace) -> list[Path]:
    file = options.file
    if options.rhs == "own":
        siblings = file.parent.glob("*_b.mtx*")
        return [file, *(path for path in siblings if file.name.startswith(path.name.rpartition("_b.mtx")[0]))]
    return [file] if options.rhs == "ones" else [file, Path(options.rhs)]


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
            scipy.io.mmwrite(stream, x[:, None], symmetry="general")
        elif path.suffix.lower() == ".npy":
            np.save(stream, x)
        else:
            np.savetxt(stream, x.view(np.float64).reshape(len(x), -1), fmt="%.17g")
