"""Every call of PETSc's C interface: its matrices' arrays, its halo exchange and products, and facts about a KSP.

petsc4py offers the arrays only through `getValuesCSR`, which takes longer than a short solve, and its other
calls would bring Python into the iteration. No length is inferred: each is the one that PETSc states.
"""

import contextlib
import ctypes
import functools
import itertools
from typing import Any, NamedTuple, NoReturn

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pbicgsafe.engine.compiler import Array, address_of
from pbicgsafe.engine.foreign import c_step, call_address, lock_python, unlock_python
from pbicgsafe.engine.steps import Routine, Step

AIJ = (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ)
BAIJ = (PETSc.Mat.Type.SEQBAIJ, PETSc.Mat.Type.MPIBAIJ)
_LIBRARY = ctypes.PyDLL(PETSc.__file__)  # a symbol is also looked for in the libraries that this one loaded
_Memory: Any = ctypes.c_char * 2**60
_Pointer, _Int = ctypes.c_void_p, np.ctypeslib.as_ctypes_type(PETSc.IntType)
_Bool = ctypes.c_int
"""PetscBool is no longer than this in any version."""
_MONITORS = 5
"""PETSc's MAXKSPMONITORS."""
_DEVICES = "cuda", "cusparse", "hip", "hipsparse", "kokkos", "viennacl"
"""The endings of the names of PETSc's types for devices."""


class CSR(NamedTuple):
    """Views of PETSc's own memory. They must not be changed, or kept. In BAIJ the indices count blocks."""

    indptr: Array
    indices: Array
    values: Array


@functools.cache
def _address(function: str) -> int:
    return ctypes.cast(getattr(_LIBRARY, function), _Pointer).value or 0


def _fail(code: int) -> NoReturn:
    """Through petsc4py's C interface, which adds what PETSc had to say."""
    capsule = PETSc.__pyx_capi__["PyPetscError_Set"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(_Pointer, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_int)(opened(capsule, name(capsule)))(code)
    raise PETSc.Error(code)


def _outputs(function: str, handle: int | None, *kinds: Any, given: tuple[Any, ...] = ()) -> list[Any]:
    """Call a function that takes an object and what is `given`, and returns through pointers to these types."""
    outputs = [kind() for kind in kinds]
    if error := getattr(_LIBRARY, function)(_Pointer(handle), *given, *map(ctypes.byref, outputs)):
        _fail(error)
    return [output.value for output in outputs]


def _require(what: str, ours: int, stated: int) -> None:
    if ours != stated:
        raise RuntimeError(f"PETSc states {stated} {what}, where pbicgsafe has {ours}")


def require_host(thing: Any, name: str) -> None:
    """Refuse a Vec that is for a device, and a Mat or a PC that expects such Vecs. It is not collective.

    Our work vectors are in the host's memory, and an optimised PETSc does not check what it is handed.
    """
    if isinstance(thing, PETSc.PC):
        if _outputs("PCGetOperatorsSet", thing.handle, _Bool, _Bool)[1]:
            require_host(thing.getOperators()[1], f"The matrix of {name}")
        return
    kind, is_matrix = thing.getType() or "", isinstance(thing, PETSc.Mat)
    vector_kind = thing.getVecType() if is_matrix else kind
    if kind.endswith(_DEVICES) or vector_kind.endswith(_DEVICES):
        found = f"{kind}, with vectors of type {vector_kind}" if is_matrix else kind
        raise TypeError(f"{name} is of type {found}, but pbicgsafe works only in the host's memory")
    if kind == "nest" and is_matrix:  # its own vector type says nothing of its blocks'
        for place in itertools.product(*map(range, thing.getNestSize())):
            if block := thing.getNestSubMatrix(*place):
                require_host(block, f"A block of {name}")
    elif kind == "nest":
        for part in thing.getNestSubVecs():
            require_host(part, f"A part of {name}")


def _view(address: int | None, count: int, dtype: Any) -> Array:
    if count and not address:
        raise RuntimeError(f"PETSc states {count} numbers, but has no array of them")
    return np.frombuffer(_Memory.from_address(address), dtype, count) if count else np.empty(0, dtype)


def _arrays_of_baij(handle: int | None, rows: int) -> tuple[list[int | None], int]:
    """The addresses of its three arrays, and its block size.

    Asked for by blocks and from 0, they are the matrix's own, and nothing is held. So they are not given back:
    `MatSeqBAIJRestoreArray` would mark the matrix as changed, and have every PC of it set up again.
    """
    (block,), how = _outputs("MatGetBlockSize", handle, _Int), (_Int(0), _Bool(False), _Bool(True))
    count, i, j, _ = _outputs("MatGetRowIJ", handle, _Int, _Pointer, _Pointer, _Bool, given=how)
    _require("rows in whole blocks", rows, count * block)
    return [i, j, *_outputs("MatSeqBAIJGetArray", handle, _Pointer)], block


def _csr(A: Any, handle: int | None) -> tuple[CSR, int]:
    """A sequential part of A, and how many columns it has."""
    height, width = _outputs("MatGetLocalSize", handle, _Int, _Int)
    _require("rows in a block", A.getLocalSize()[0], height)
    if A.getType() in BAIJ:
        (i, j, a), block = _arrays_of_baij(handle, height)
    else:
        i, j, a, memory = _outputs("MatSeqAIJGetCSRAndMemType", handle, *[_Pointer] * 3, ctypes.c_int)
        block = 1
        if memory & 1:  # PetscMemTypeDevice
            raise TypeError(
                "The matrix's arrays are on a device, but pbicgsafe works only in the host's memory"
            )
    indptr = _view(i, height // block + 1, PETSc.IntType)
    count = int(indptr[-1])
    return CSR(indptr, _view(j, count, PETSc.IntType), _view(a, count * block**2, PETSc.ScalarType)), width


def _blocks(A: Any) -> list[int | None]:
    """The diagonal block, the other, and that one's columns."""
    function = "MatMPIBAIJGetSeqBAIJ" if A.getType() in BAIJ else "MatMPIAIJGetSeqAIJ"
    return _outputs(function, A.handle, _Pointer, _Pointer, _Pointer)


def own_block(A: Any) -> CSR:
    """This rank's rows and columns of an assembled AIJ or BAIJ matrix. Each row's columns ascend."""
    block, width = _csr(A, A.handle if A.getType().startswith("seq") else _blocks(A)[0])
    _require("columns in the diagonal block", A.getLocalSize()[0], width)
    return block


def remote_block(A: Any) -> tuple[CSR, Array]:
    """The rest of this rank's rows of a parallel one, and the column of A that each of its single columns is.

    Some of those columns may have no entry: `MatZeroRows` drops entries, but still fetches their values.
    """
    _, handle, columns = _blocks(A)
    (block, width), size = _csr(A, handle), A.getBlockSize() if A.getType() in BAIJ else 1
    firsts = size * _view(columns, width // size, PETSc.IntType)
    return block, np.add.outer(firsts, np.arange(size, dtype=firsts.dtype)).ravel()


def has_default_test(ksp: Any) -> bool:
    """Whether its convergence test is PETSc's own, which remembers nothing from one call to the next."""
    test = _Pointer()
    if error := _LIBRARY.KSPGetConvergenceTest(_Pointer(ksp.handle), ctypes.byref(test), None, None):
        _fail(error)
    return test.value == _address("KSPConvergedDefault")


def unlock(vector: Any) -> None:
    for _ in range(_outputs("VecLockGet", vector.handle, _Int)[0] if hasattr(_LIBRARY, "VecLockGet") else 0):
        _outputs("VecLockReadPop", vector.handle)


def count_reductions(count: int) -> None:
    """For `-log_view`, as PETSc's header does around each of its own."""
    for name in ("petsc_allreduce_ct", "petsc_allreduce_ct_th"):
        with contextlib.suppress(ValueError):  # a PETSc without logging
            ctypes.c_double.in_dll(_LIBRARY, name).value += count


def is_reused(pc: Any) -> bool:
    """Whether the caller, or SNES, has asked that the preconditioner stay as it is when the matrix changes."""
    return bool(_outputs("PCGetReusePreconditioner", pc.handle, _Bool)[0])


@functools.cache
def _place_of_the_monitors_count() -> int | None:
    """PETSc has no function that tells whether a KSP has monitors, so a spare KSP shows where it counts them.

    The count follows their contexts, of which the first is known to be in the object. None if it is not there.
    """
    spare, context = PETSc.KSP().create(PETSc.COMM_SELF), ctypes.c_char()
    words, handle = ctypes.cast(spare.handle, ctypes.POINTER(_Pointer)), _Pointer(spare.handle)
    try:
        if _LIBRARY.KSPMonitorSet(handle, _LIBRARY.KSPMonitorResidual, ctypes.byref(context), None):
            return None
        if _outputs("KSPGetMonitorContext", spare.handle, _Pointer) != [ctypes.addressof(context)]:
            return None
        first = next(place for place in itertools.count() if words[place] == ctypes.addressof(context))
        count = _Int.from_address(spare.handle + (place := 8 * (first + _MONITORS)))
        seen = count.value
        spare.monitorCancel()
        return place if (seen, count.value) == (1, 0) else None
    finally:
        spare.destroy()


def may_have_monitors(ksp: Any) -> bool:
    place = _place_of_the_monitors_count()
    return place is None or bool(_Int.from_address(ksp.handle + place).value)


@Routine
def _touch(get: int, restore: int, vectors: tuple[int, ...], room: Array) -> None:
    """Kernels write behind PETSc's back, and it keeps a Vec's norms until it learns of a change."""
    held, refused = lock_python(), False
    for vector in vectors:
        words = vector, np.int64(room.ctypes.data)
        refused = refused or call_address(get, words) != 0 or call_address(restore, words) != 0
    unlock_python(held)
    if refused:
        raise RuntimeError("PETSc has refused access to a work vector")


def application(function: str, thing: Any, *vectors: Any) -> Step:
    """Such as `MatMult`, of a PETSc object to Vecs, whose sizes PETSc checks.

    Python's lock is held meanwhile, as petsc4py holds it: PETSc is not safe for two threads.
    """
    handles = tuple(each.handle for each in vectors)
    touch = _touch.bind(
        _address("VecGetArrayWrite"), _address("VecRestoreArrayWrite"), handles, np.zeros(1, np.int64)
    )
    return touch + c_step(
        _address(function), (thing.handle, *handles), (thing, vectors), _fail, interruptible=True
    )


def broadcast(forest: Any, roots: Array, leaves: Array) -> list[Step]:
    """Steps to begin and to end a `PetscSFBcast`."""
    root_count, leaf_count, _, _ = _outputs("PetscSFGetGraph", forest.handle, _Int, _Int, _Pointer, _Pointer)
    lowest, highest = _outputs("PetscSFGetLeafRange", forest.handle, _Int, _Int)
    _require("entries that the halo is taken from", roots.size, root_count)
    _require("entries in the halo", leaves.size, leaf_count)
    if leaf_count:
        _require("as the first place in the halo", 0, lowest)
        _require("as the last place in the halo", leaves.size - 1, highest)
    for each in (roots, leaves):
        _require("bytes in a number", each.itemsize, np.dtype(PETSc.ScalarType).itemsize)
    unit = MPI.C_DOUBLE_COMPLEX if roots.dtype.kind == "c" else MPI.DOUBLE
    words = forest.handle, unit.handle, address_of(roots), address_of(leaves), MPI.REPLACE.handle
    return [
        c_step(_address(half), words, (forest, roots, leaves), _fail, locks=True)
        for half in ("PetscSFBcastBegin", "PetscSFBcastEnd")
    ]
