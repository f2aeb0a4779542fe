"""Multigrid and LU on several ranks, where they are PETSc's. Building one is collective, inside `ranks.together`."""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pbicgsafe.checks import largest_entry, require_finite
from pbicgsafe.engine.petsc import own_block, remote_block
from pbicgsafe.engine.steps import Step
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import OverBudget, UnfitPreconditioner, ZeroPivot, petsc_cause
from pbicgsafe.memory import in_words
from pbicgsafe.operators.petsc import Applied, Wrappers
from pbicgsafe.preconditioners import own
from pbicgsafe.preconditioners.base import Preconditioner, Recipe, Size
from pbicgsafe.preconditioners.multigrid import hierarchy
from pbicgsafe.preconditioners.multigrid.origin import Origin
from pbicgsafe.storage import graphs
from pbicgsafe.storage.numbering import with_values
from pbicgsafe.storage.regrouping import ungrouped

SOLVERS = "mumps", "superlu_dist", "strumpack", "mkl_cpardiso", "pastix"
"""PETSc's parallel LU factorisations. The first that its build has is used."""
PREFIX = "pbicgsafe_{}_"
"""Of the PC's options, with the name of our preconditioner. A caller's own options override those below."""
GAMG = {
    "pc_gamg_threshold": 0.03,
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_richardson_scale": 0.8,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_factor_shift_type": "nonzero",
    "mg_coarse_sub_pc_type": "ilu",
    "mg_coarse_sub_pc_factor_levels": 2,
    "mg_coarse_sub_pc_factor_shift_type": "inblocks",
}
"""ILU(0) smooths, as in our own cycle, and is damped because each rank has its own. It does so on both sides of the
coarse correction: before PETSc 3.26, the transposed cycle is wrong unless the two smoothers are the same.

The coarsest level has ILU(2), which is about exact on the usual few dozen rows. It is not LU, because that level is
large if its connections are all weak.
"""
UNSMOOTHED = {"pc_gamg_threshold": 0, "pc_gamg_agg_nsmooths": 0, "pc_gamg_aggressive_coarsening": 0}
"""For a graph that is no mesh, or has dense rows. Its coarse levels would otherwise be nearly full."""
_MUMPS_OVER_BUDGET = -9, -11, -13, -19
"""Of its INFOG(1). Its other complaints about room come from pivots that it has had to delay."""
_OUT_OF_MEMORY = 55, 3
"""PETSC_ERR_MEM, and PC_FACTOR_OUTMEMORY."""


class Parallel(Preconditioner):
    """A PC of the whole matrix. It holds a copy of that, so the caller's may change."""

    opaque, exact = True, False
    function = "PCApply"

    def __init__(self, pc: Any, source: tuple[int, int]) -> None:
        """`source` is checksums of this rank's pattern and values."""
        self.pc, self.source, P = pc, source, pc.getOperators()[1]
        self.n, self.dtype = P.getLocalSize()[0], np.dtype(PETSc.ScalarType)
        self._layout = P.getSizes()[0], P.getBlockSize(), P.getComm()
        if pc.getType() == PETSc.PC.Type.LU:
            self.nnz = int(pc.getFactorMatrix().getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
        else:
            levels = (pc.getMGSmoother(level).getOperators()[1] for level in range(pc.getMGLevels()))
            self.nnz = sum(2 * int(each.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]) for each in levels)

    def __reduce__(self) -> Any:
        raise TypeError("A preconditioner of several ranks cannot be pickled. Make another one.")

    def transposed(self) -> "Parallel":
        vars(other := object.__new__(Parallel)).update(vars(self), function="PCApplyTranspose")
        return other

    def bind(self, vectors: Vectors, source: int, target: int) -> Step:
        """For `Frozen.apply`. A solver applies the PC to the Vecs that it has already."""
        if vectors.dtype != self.dtype:
            raise TypeError("The vector is complex, but PETSc is built for real numbers")
        wrap = Wrappers(lambda collective, *arguments: collective(*arguments))
        wrap.layout = self._layout
        return Applied(self.function, self.pc, wrap).bind(vectors, source, target)


class Kept(NamedTuple):
    """In a block's notes: the last GAMG, whose interpolations serve for new values."""

    origin: Origin
    made: Parallel | None


def builder(recipe: Recipe) -> Callable[[Recipe, Any, Any], Preconditioner] | None:
    if recipe.name == "lu":
        _solver()
    return _build if recipe.name in ("amg", "lu") else None


def _solver() -> str:
    if found := next(filter(PETSc.Sys.hasExternalPackage, SOLVERS), None):
        return found
    raise UnfitPreconditioner(
        "LU on several ranks needs a PETSc with a parallel direct solver, such as MUMPS or SuperLU_DIST, and this one "
        "has none. `pbicgsafe setup --conda-forge` installs one that has. Or use one rank, or the preconditioner auto."
    )


@contextlib.contextmanager
def _defaults(prefix: str, options: dict[str, Any]) -> Iterator[None]:
    database = PETSc.Options(prefix)
    added = [name for name in options if not database.hasName(name)]
    try:
        for name in added:
            database[name] = options[name]
        yield
    finally:
        for name in added:
            database.delValue(name)


def _source(P: Any) -> tuple[int, int]:
    near, (far, columns) = own_block(P), remote_block(P)
    require_finite(max(largest_entry(near.values), largest_entry(far.values)), "A")
    parts = (*near[:2], *far[:2], columns, P.getOwnershipRanges()), (near.values, far.values)
    pattern, values = (hash(tuple(zlib.crc32(each.data) for each in arrays)) for arrays in parts)
    return hash((pattern, P.getBlockSize())), values


def _set_up(recipe: Recipe, block: Any, pc: Any, P: Any, options: dict[str, Any]) -> None:
    ranks, is_new = block.ranks, not pc.getType()
    try:
        with _defaults(PREFIX.format(recipe.name), options):
            ranks.anywhere()
            pc.setOperators(P, P)
            if is_new:
                pc.setOptionsPrefix(PREFIX.format(recipe.name))
                pc.setType(PETSc.PC.Type.GAMG if recipe.name == "amg" else PETSc.PC.Type.LU)
                if recipe.name == "lu":
                    pc.setFactorSolverType(_solver())
                pc.setFromOptions()
            pc.setUp()
            for level in range(pc.getMGLevels() if recipe.name == "amg" else 0):
                pc.getMGSmoother(level).setUpOnBlocks()
    except PETSc.Error as error:
        kind = MemoryError if error.ierr == _OUT_OF_MEMORY[0] else UnfitPreconditioner
        raise kind(f"{recipe.title} could not be set up: {petsc_cause(error)}") from error
    if (reason := ranks.largest(pc.getFailedReason(), -pc.getFailedReason())) != (0, 0):
        is_mumps = recipe.name == "lu" and _solver() == "mumps"
        if reason[0] == _OUT_OF_MEMORY[1] and (
            not is_mumps or pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_OVER_BUDGET
        ):
            budget = in_words(block.budget())
            raise OverBudget(f"{recipe.title} would need more memory than the budget, which is {budget}")
        raise ZeroPivot(f"{recipe.title} failed: it met a zero pivot")


def _build(recipe: Recipe, block: Any, earlier: Any) -> Parallel:
    ranks, P = block.ranks, block.as_aij(recipe)
    source = _source(P)
    if not ranks.anywhere(not earlier or earlier.source != source):
        return earlier
    PETSc.garbage_cleanup(P.getComm())  # petsc4py keeps the ones that were dropped until all ranks ask
    size = own.size_of(block, ranks)
    if recipe.name == "amg":
        pc, cost = _multigrid(recipe, block, P, source, size), own.guess(recipe, size).set_up
    else:
        cost = own.forecast(recipe, block, size).set_up
        # MUMPS makes a forecast of its own, and stops if that exceeds these megabytes.
        options = {
            "mat_mumps_icntl_23": int(min(2**31 - 1, max(1, -ranks.largest(-block.budget())[0] / 1e6)))
        }
        _set_up(recipe, block, pc := ranks.call(PETSc.PC().create, P.getComm()), P, options)
    made = Parallel(pc, source)
    made.cost = cost
    if Kept in block.notes and recipe.name == "amg":
        block.notes[Kept] = block.notes[Kept]._replace(made=made)
    return made


def _multigrid(recipe: Recipe, block: Any, P: Any, source: tuple[int, int], size: Size) -> Any:
    """The last one with new values, if its interpolations still serve on all ranks."""
    ranks, kept = block.ranks, block.notes.pop(Kept, None)
    own_part = with_values(*ungrouped(*hierarchy.entries_within_budget(recipe, block, ranks.size)))
    is_like = kept and kept.made and kept.made.source[0] == source[0] and kept.origin.is_like(own_part)
    if ranks.anywhere(not is_like):
        pc, origin = PETSc.PC().create(P.getComm()), None if block.is_last else Origin(own_part)
        if null_space := block.P.getNearNullSpace():
            P.setNearNullSpace(null_space)
    else:
        pc, origin, kept.made.source = kept.made.pc, kept.origin, (0, 0)  # it is no longer that matrix's
        P = P.copy(pc.getOperators()[1], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    largest = max(2.0, ranks.largest(_gershgorin(own_part))[0])
    lengths = np.diff(own_block(P).indptr) + np.diff(remote_block(P)[0].indptr)
    is_irregular = ranks.anywhere(graphs.has_hubs(lengths)) or not size.is_mesh
    options = (
        GAMG | {"pc_gamg_eigenvalues": f"{largest / 20},{largest}"} | (UNSMOOTHED if is_irregular else {})
    )
    _set_up(recipe, block, pc, P, options)
    if origin and pc.getMGLevels() > 1:
        block.notes[Kept] = Kept(origin, None)
    return pc


@np.errstate(all="ignore")
def _gershgorin(A: Any) -> float:
    """The median of some rows' bounds on the eigenvalues of D⁻¹ A. GAMG's own estimate takes a fifth of its set-up."""
    step = 1 + A.shape[0] // 1000
    bounds = abs(A[::step]).sum(axis=1) / abs(A.diagonal()[::step])
    return float(np.median(finite)) if len(finite := bounds[np.isfinite(bounds)]) else 0.0
