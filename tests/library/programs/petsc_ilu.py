"""Applies PETSc's default ILU. Each .npz file named holds a CSR matrix and b, and gains x."""

import sys

import numpy as np
from petsc4py import PETSc

for path in sys.argv[1:]:
    with np.load(path) as file:
        system = dict(file)
    n = len(system["b"])
    csr = (system["indptr"].astype(PETSc.IntType), system["indices"].astype(PETSc.IntType), system["values"])
    A = PETSc.Mat().createAIJ((n, n), csr=csr, comm=PETSc.COMM_SELF)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setType("ilu")
    pc.setOperators(A)
    x, b = A.createVecs()
    b.array[:] = system["b"]
    pc.apply(b, x)
    np.savez(path, **system, x=x.array)
