"""`pbicgsafe solve` on PETSc: rank 0 reads the file, and hands each rank its rows."""

import argparse
import contextlib
import dataclasses
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc

import pbicgsafe
from pbicgsafe.cli.solve_files import Origin, read
from pbicgsafe.cli.solve_progress import progress
from pbicgsafe.cli.solve_ranks import on_first_rank
from pbicgsafe.cli.solve_report import Solved
from pbicgsafe.errors import NotFinite, UnfitPreconditioner, UserError, petsc_cause
from pbicgsafe.frontends.petsc import entries, fill
from pbicgsafe.io import require_real
from pbicgsafe.names import OWN_PRECONDITIONERS, petsc_pc_type


def _read(options: argparse.Namespace) -> tuple[Any, np.ndarray, Origin]:
    A, b, origin = read(options)
    if np.dtype(PETSc.ScalarType).kind != "c":
        require_real(A, options.file)
        require_real(b, options.file if options.rhs == "own" else options.rhs)
    return A, b, origin


def _hand_out(comm: Any, A: Any, b: np.ndarray, block: int) -> tuple[Any, np.ndarray]:
    """Send the other ranks their rows, one rank at a time so that there is never a second copy of A."""
    cuts = (len(b) // block * i // comm.size * block for i in range(comm.size + 1))
    own, *others = (slice(*ends) for ends in pairwise(cuts))
    for rank, rows in enumerate(others, 1):
        comm.send((A[rows], b[rows]), rank)
    return (A[own] if others else A), b[own]


def _load(comm: Any, options: argparse.Namespace) -> tuple[Any, Any, int, float, Origin | None]:
    """A and b as PETSc's, and on rank 0 the number of nonzeros, the norm of b and their origin."""
    whole = on_first_rank(comm, lambda: _read(options))
    rows, values = _hand_out(comm, whole[0], whole[1], options.block_size) if whole else comm.recv(source=0)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    A = PETSc.Mat().createAIJ((rows.shape, rows.shape), options.block_size, csr=csr, comm=comm)
    nnz, b_norm = (whole[0].nnz, float(scipy.linalg.norm(whole[1]))) if whole else (0, 0.0)
    return A, fill(A.createVecLeft(), values), nnz, b_norm, whole[2] if whole else None


def _preconditioner(comm: Any, kind: str) -> Any:
    if kind in ("shell", "mpi"):
        raise UserError(f"--pc {kind} works only in a program that is written for it")
    if kind == "composite" and not PETSc.Options().hasName("pc_composite_pcs"):  # its set-up would not notice
        raise UserError("--pc composite needs -pc_composite_pcs in PETSC_OPTIONS")
    pc = PETSc.PC().create(comm)
    try:
        pc.setType(petsc_pc_type(kind, comm.size))
    except PETSc.Error as error:
        raise UserError(f"--pc {kind}: {petsc_cause(error)}") from None
    return pc


def solve_file(comm: Any, options: argparse.Namespace, settings: dict[str, Any]) -> Solved | None:
    """The outcome on rank 0, and None on the others."""
    pc = OWN_PRECONDITIONERS.get(options.pc) or _preconditioner(comm, options.pc)
    A, b, nnz, b_norm, origin = _load(comm, options)
    try:
        if not isinstance(pc, str):
            pc.setOperators(A)
            pc.setFromOptions()
    except PETSc.Error as error:
        raise UserError(f"--pc {options.pc} needs other PETSC_OPTIONS: {petsc_cause(error)}") from None
    with contextlib.nullcontext() if comm.rank else progress(options, b_norm) as monitor:
        try:
            result = pbicgsafe.solve(A, b, M=pc, monitor=monitor, **settings)
        except (NotFinite, UnfitPreconditioner) as error:  # the library raises these on every rank
            raise UserError(str(error)) from None
    pieces = comm.gather(entries(result.x) if options.output else np.empty(0))
    if origin is None:
        return None
    return Solved(
        dataclasses.replace(result, x=np.concatenate(pieces)), b.getSize(), nnz, comm.size, b_norm, origin
    )
