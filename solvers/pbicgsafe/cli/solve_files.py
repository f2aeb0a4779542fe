"""The files of `pbicgsafe solve`: reading the system, and vetting and writing the outputs."""

import argparse
import contextlib
import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.linalg
from scipy.sparse import csr_array

from pbicgsafe.errors import UserError
from pbicgsafe.files import atomically
from pbicgsafe.io import files_read, read_columns, read_system, require_whole_blocks
from pbicgsafe.io.feed import safe_threads
from pbicgsafe.memory import in_words, total_memory

TRANSPOSED = {"N": "A", "T": "the transpose of A", "H": "the conjugate transpose of A"}
PLOT_ENDINGS = (".png", ".pdf", ".svg")
MISLEADING_ENDINGS = (".gz", ".bz2", ".xz", ".lzma", ".mat", ".npz", ".h5", ".petsc", ".bin", *PLOT_ENDINGS)
"""Endings that promise something other than plain text."""


@dataclass(frozen=True)
class Origin:
    """Where A and b came from."""

    variable: str | None
    b: str
    unused_rhs: str | None
    is_first_of_many: bool = False


def read(options: argparse.Namespace) -> tuple[csr_array, Any, Origin]:
    """A and b, once it is known that the outputs can be written. b is a vector, or a dense or sparse matrix."""
    _check_outputs(options)
    A, b, origin = _read_system(options)
    if (needed := 8 * math.prod(b.shape)) > total_memory():
        raise UserError(
            f"{origin.b}: there is not enough memory for the solutions of its {b.shape[-1]:,} columns, "
            f"which take {in_words(needed)}"
        )
    return A, b, origin


def norms(b: Any) -> list[float]:
    """Of each right-hand side. BLAS scales the entries, so that their squares do not overflow."""
    if isinstance(b, np.ndarray):
        columns = list(b.reshape(len(b), -1).T)
    else:
        columns = np.split((b := b.tocsc()).data, b.indptr[1:-1])
    return [float(scipy.linalg.norm(column, check_finite=False)) for column in columns]


def _read_system(options: argparse.Namespace) -> tuple[csr_array, Any, Origin]:
    own, name = options.rhs == "own", options.rhs_variable
    choices = {key: getattr(options, key) for key in ("variable", "layout", "base", "all_columns")}
    system = read_system(
        options.file, **choices, rhs_variable=name if own else None, solvable=True, read_rhs=own
    )
    A, unused = system.matrix, system.rhs_source
    require_whole_blocks(A.shape[0], options.block_size, options.file)
    if own:
        if system.rhs is None:
            advice = ": name it with --rhs-variable, if it is not called b" if system.variable else ""
            raise UserError(f"{options.file} has no right-hand side of its own{advice}")
        return A, system.rhs, Origin(system.variable, str(system.rhs_source), None, system.has_more_rhs)
    if options.rhs != "ones":
        # With a real A, solving for the two parts of a complex b as two columns gives the two parts of its x.
        reading = {"all_columns": options.all_columns, "may_be_complex": A.dtype.kind == "c"}
        b = read_columns(path := Path(options.rhs), A.shape[0], variable=name, **reading)
        source = f"{name} in {path.name}" if name else path.name
        # The file that was given may be the very place of the matrix's own.
        is_own = unused in (source, f"b in {source}", f"Problem.b in {source}")
        if is_own and any(map(path.samefile, files_read(options.file))):
            unused = None
        return A, b, Origin(system.variable, source, unused)
    b = (A if options.trans == "N" else A.T) @ np.ones(A.shape[0])
    source = f"{TRANSPOSED[options.trans]} times a vector of ones"
    if not np.isfinite(b).all():
        raise UserError(f"{options.file}: {source} overflows. Give a right-hand side with --rhs.")
    return A, b.conj() if options.trans == "H" else b, Origin(system.variable, source, unused)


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
    """Every format keeps all digits. As text, a complex vector has two columns, and a matrix has entries like 1+2j."""
    with writing(path) as stream:
        if path.suffix.lower() in (".mtx", ".mm"):
            with safe_threads():
                scipy.io.mmwrite(stream, x.reshape(len(x), -1), symmetry="general")
        elif path.suffix.lower() == ".npy":
            np.save(stream, x)
        elif x.ndim == 1:
            np.savetxt(stream, x.view(np.float64).reshape(len(x), -1), fmt="%.17g")
        else:
            np.savetxt(stream, x, fmt=["%.17g%+.17gj" if np.iscomplexobj(x) else "%.17g"] * x.shape[1])
