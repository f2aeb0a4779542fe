"""The manual's `program.py`: a petsc4py program that knows no particular solver."""

import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

N = 200
A = PETSc.Mat().createAIJ((N, N), nnz=(3, 2))
for row in range(*A.getOwnershipRange()):
    A[row, [(row - 1) % N, row, (row + 1) % N]] = [-1.3, 2.1 + row / N, -0.7]
A.assemble()
x, b = A.createVecs()
b.set(1)

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setFromOptions()
ksp.solve(b, x)
types = f"{ksp.getType()} and {ksp.getPC().getType()}"
PETSc.Sys.Print(f"{types} on {A.comm.size}: reason {ksp.reason}, residual {(b - A @ x).norm() / b.norm()}")
