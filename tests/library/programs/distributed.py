"""SciPy's matrices and vectors as PETSc's, and back. Every rank holds the whole of the SciPy side."""

import contextlib

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
REAL = np.dtype(PETSc.ScalarType).kind != "c"
OURS = "-ksp_type python -ksp_python_type pbicgsafe.KSP"
BCGS = "-ksp_type bcgs -ksp_pc_side right"


def to_mat(A, comm=WORLD, own=PETSc.DECIDE, block=1):
    layout = PETSc.Vec().createMPI((own, A.shape[0]), block, comm)
    rows = A[slice(*layout.getOwnershipRange())].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((layout.getSizes(),) * 2, block, csr=csr, comm=comm)


def to_baij(A, own=PETSc.DECIDE):
    return to_mat(A.tocsr(), own=own, block=A.blocksize[0]).convert("baij", PETSc.Mat())


def to_vec(values, mat):
    vector = mat.createVecLeft()
    vector.setArray(values[slice(*vector.getOwnershipRange())])
    return vector


def gathered(vector):
    with vector.getBuffer(readonly=True) as own:
        return np.concatenate(vector.getComm().tompi4py().allgather(own))


class Shell:
    """A matrix that shows PETSc nothing but its product."""

    def __init__(self, mat):
        self.inner = mat

    def mult(self, _, x, y):
        self.inner.mult(x, y)


def to_shell(mat):
    return PETSc.Mat().createPython(mat.getSizes(), Shell(mat), mat.getComm()).setUp()


@contextlib.contextmanager
def options(text):
    database = PETSc.Options()
    before = database.getAll()
    database.insertString(text)
    try:
        yield
    finally:
        for name in database.getAll().keys() - before:
            database.delValue(name)


def prefixed(text, prefix):
    return text.replace("-ksp", f"-{prefix}ksp")


def make_ksp(mat, text="-pc_type none"):
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOperators(mat)
    with options(f"{OURS} -ksp_rtol 1e-9 {text}"):
        ksp.setFromOptions()
    return ksp


def solved(ksp, b, guess=None):
    mat = ksp.getOperators()[0]
    x = to_vec(0 * b if guess is None else guess, mat)
    ksp.solve(to_vec(b, mat), x)
    return gathered(x)
