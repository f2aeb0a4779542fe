"""What the engine takes from PETSc, petsc4py and mpi4py without their promise, and its refusal of devices.

These tests need no GPU: a real object on the host is given the name of a device's type, which is all that is read.
"""

import contextlib
import ctypes
from unittest import mock

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from library.on_ranks import main
from library.programs.distributed import IS_LAST, to_mat, to_shell, to_vec
from library.systems import general
from pbicgsafe import ILU, KSP, solve
from pbicgsafe.engine import petsc

A, B = general(side=6)
MAT = to_mat(A)
VEC = to_vec(B, MAT)
DEVICES = "cuda", "hip", "kokkos", "viennacl"


@contextlib.contextmanager
def named(thing, kind):
    rename, handle = ctypes.PyDLL(PETSc.__file__).PetscObjectChangeTypeName, ctypes.c_void_p(thing.handle)
    real = thing.getType()
    assert rename(handle, kind.encode()) == 0
    try:
        yield thing
    finally:
        rename(handle, real.encode())


def refused(message):
    return pytest.raises(TypeError, match=f"{message}.*only in the host's memory")


def check_a_matrix_or_a_vector_of_a_devices_type_is_refused():
    for kind in ("aijkokkos", "aijcusparse", "aijhipsparse", "aijviennacl", "densecuda", "sellhip"):
        with named(to_mat(A), f"mpi{kind}") as mat:
            with refused(f"A is of type mpi{kind}"):
                solve(mat, VEC)
            with refused(f"M is of type mpi{kind}"):
                solve(MAT, VEC, M=mat)
            with refused(f"is of type mpi{kind}"):
                ILU(mat)
    for kind in DEVICES:
        with named(VEC.copy(), f"mpi{kind}") as vec:
            with refused(f"b is of type mpi{kind}"):
                solve(MAT, vec)
            with refused(f"x0 is of type mpi{kind}"):
                solve(MAT, VEC, x0=vec)


def check_an_operator_that_expects_a_devices_vectors_is_refused_even_if_only_one_rank_says_so():
    for kind in DEVICES:
        shell, pc = to_shell(MAT), PETSc.PC().create()
        nest = PETSc.Mat().createNest([[MAT, None], [None, shell]])
        pc.setOperators(shell)
        shell.setVecType(kind if IS_LAST else "standard")
        with refused(f"A is of type python, with vectors of type {kind}"):
            solve(shell, VEC)
        with refused("The matrix of M is of type python"):
            solve(MAT, VEC, M=pc)
        with refused("A block of A is of type python"):
            solve(nest, nest.createVecLeft())


def check_a_nested_vector_is_looked_into_and_a_pc_is_left_without_operators():
    nest, pc = PETSc.Vec().createNest([VEC, part := VEC.copy()]), PETSc.PC().create()
    petsc.require_host(nest, "b")
    with named(part, "mpicuda"), refused("A part of b"):
        petsc.require_host(nest, "b")
    petsc.require_host(pc, "M")
    assert petsc._outputs("PCGetOperatorsSet", pc.handle, ctypes.c_int, ctypes.c_int) == [0, 0]


def check_a_ksp_refuses_a_devices_matrix():
    shell, ksp = to_shell(MAT), PETSc.KSP().createPython(KSP())
    shell.setVecType("kokkos")
    ksp.setOperators(shell)
    ksp.getPC().setType("none")
    with pytest.raises((PETSc.Error, TypeError)) as raised:
        ksp.solve(VEC, VEC.duplicate())
    assert "only in the host's memory" in f"{raised.value} {raised.value.__cause__}"


def check_arrays_that_petsc_says_are_on_a_device_are_not_read():
    def on_a_device(function, *given, real=petsc._outputs):
        return [8, 8, 8, 1] if function == "MatSeqAIJGetCSRAndMemType" else real(function, *given)

    with mock.patch.object(petsc, "_outputs", on_a_device), refused("arrays are on a device"):
        petsc.own_block(MAT)


def check_a_baij_matrix_lends_its_own_arrays_and_is_not_marked_as_changed():
    mat = PETSc.Mat().createBAIJ(4, 2, nnz=1, comm=PETSc.COMM_SELF)
    mat.setValuesBlocked([1], [0], [1, 2, 3, 4])
    mat.assemble()
    before, first, second = mat.stateGet(), petsc.own_block(mat), petsc.own_block(mat)
    assert [part.tolist() for part in first] == [[0, 0, 1], [0], [1, 3, 2, 4]] and mat.stateGet() == before
    assert [part.ctypes.data for part in first] == [part.ctypes.data for part in second]


def check_the_count_of_a_ksps_monitors_is_found():
    ksp = PETSc.KSP().create()
    assert not petsc.may_have_monitors(ksp)
    ksp.setMonitor(print)
    assert petsc.may_have_monitors(ksp)


def check_an_error_of_petscs_comes_with_its_message():
    with pytest.raises(PETSc.Error, match="Nonconforming"):
        petsc.application("MatMult", MAT, PETSc.Vec().createMPI(4), VEC.duplicate())()


def check_reductions_are_added_to_petscs_own_count():
    count = ctypes.c_double.in_dll(ctypes.PyDLL(PETSc.__file__), "petsc_allreduce_ct")
    before = count.value
    petsc.count_reductions(5)
    assert count.value == before + 5


def check_mpi4py_gives_the_address_of_a_requests_handle():
    request = MPI.COMM_WORLD.Ibarrier()
    size = MPI._sizeof(MPI.Request)
    stored = {4: ctypes.c_uint32, 8: ctypes.c_uint64}[size].from_address(MPI._addressof(request))
    assert stored.value == request.handle % 2 ** (8 * size)
    request.Wait()
    assert stored.value == MPI.REQUEST_NULL.handle % 2 ** (8 * size)


main(globals())
