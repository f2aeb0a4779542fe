"""`pbicgsafe solve` on PETSc: rank 0 reads the file, and hands each rank its rows."""

import argparse
import contextlib
import dataclasses
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc

from pbicgsafe.cli.solve_call import call
from pbicgsafe.cli.solve_files import Origin, norms, read
from pbicgsafe.cli.solve_progress import progress
from pbicgsafe.cli.solve_ranks import on_first_rank
from pbicgsafe.cli.solve_report import Solved
from pbicgsafe.errors import UserError, petsc_cause
from pbicgsafe.frontends.petsc import entries, fill
from pbicgsafe.io import require_real
from pbicgsafe.names import OWN_PRECONDITIONERS, petsc_pc_type


def _read(options: argparse.Namespace) -> tuple[Any, Any, Origin]:
    A, b, origin = read(options)
    if np.dtype(PETSc.ScalarType).kind != "c":
        require_real(A, options.file)
        require_real(b, options.file if options.rhs == "own" else options.rhs)
    return A, b, origin


def _hand_out(comm: Any, A: Any, b: Any, block: int) -> tuple[Any, Any]:
    """Send the other ranks their rows, one rank at a time so that there is never a second copy of A."""
    cuts = (b.shape[0] // block * i // comm.size * block for i in range(comm.size + 1))
    own, *others = (slice(*ends) for ends in pairwise(cuts))
    for rank, rows in enumerate(others, 1):
        comm.send((A[rows], b[rows]), rank)
    return (A[own] if others else A), b[own]


def _right_hand_side(A: Any, values: Any) -> Any:
    """A Vec or a dense Mat, from this rank's rows."""
    if values.ndim == 1:
        return fill(A.createVecLeft(), values)
    B = PETSc.Mat().createDense((A.getSizes()[0], (PETSc.DECIDE, values.shape[1])), comm=A.getComm())
    B.setUp()
    B.getDenseArray()[...] = values if isinstance(values, np.ndarray) else values.toarray()
    B.assemble()
    return B


def _load(comm: Any, options: argparse.Namespace) -> tuple[Any, Any, int, list[float], Origin | None]:
    """A and b as PETSc's, and on rank 0 the number of nonzeros, the norms of b's columns and their origin."""
    whole = on_first_rank(comm, lambda: _read(options))
    rows, values = _hand_out(comm, whole[0], whole[1], options.block_size) if whole else comm.recv(source=0)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    A = PETSc.Mat().createAIJ((rows.shape, rows.shape), options.block_size, csr=csr, comm=comm)
    nnz, b_norms = (whole[0].nnz, norms(whole[1])) if whole else (0, [])
    return A, _right_hand_side(A, values), nnz, b_norms, whole[2] if whole else None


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
    A, b, nnz, b_norms, origin = _load(comm, options)
    try:
        if not isinstance(pc, str):
            pc.setOperators(A)
            pc.setFromOptions()
    except PETSc.Error as error:
        raise UserError(f"--pc {options.pc} needs other PETSC_OPTIONS: {petsc_cause(error)}") from None
    is_many = isinstance(b, PETSc.Mat)
    with contextlib.nullcontext() if comm.rank else progress(options, b_norms) as bar:
        result = call(A, b, pc, options.trans, bar, is_many, **settings)
    own_rows = PETSc.Mat.getDenseArray if is_many else entries
    pieces = comm.gather(own_rows(result.x) if options.output else np.empty(0))
    if origin is None:
        return None
    whole = dataclasses.replace(result, x=np.concatenate(pieces))
    return Solved(whole, A.getSize()[0], nnz, comm.size, b_norms, origin)
