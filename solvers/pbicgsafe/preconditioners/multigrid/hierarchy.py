"""The levels of a multigrid, and keeping their transfers for a matrix with new values."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pbicgsafe.checks import largest_entry
from pbicgsafe.engine.compiler import Array
from pbicgsafe.errors import UnfitPreconditioner, ZeroPivot
from pbicgsafe.operators.sparse import Sparse
from pbicgsafe.preconditioners import ilu, matching
from pbicgsafe.preconditioners.base import Block, Forecast, Preconditioner, Recipe, Size
from pbicgsafe.preconditioners.multigrid import coarsening
from pbicgsafe.preconditioners.multigrid.cycle import COARSEST, Multigrid, Rectangular, Transfers
from pbicgsafe.preconditioners.multigrid.origin import Origin
from pbicgsafe.storage import numbering
from pbicgsafe.storage.pattern import Pattern
from pbicgsafe.storage.regrouping import ungrouped

FEW = 0.01
"""The share of the rows that may have a weak diagonal, as constraints do."""
COPIES, ROW_BYTES = (10, 30), 300
"""The most memory that it takes: copies of the matrix, in one process and for PETSc's GAMG, and vectors."""

# The costs, in the flops of an iteration that would take as long. Each pair is for one process, and for PETSc's GAMG.
CALLS = 8e7
SET_UP, APPLICATION = (800, 3000), (10, 30)
"""For each nonzero."""
RATE = 2.0
ROW_SUMS, LEAST_SHARE = (-0.001, 0.1), 0.1
"""The rate falls with the square of the share of the rows whose sum, over their diagonal entry, is between these."""


class Structure(NamedTuple):
    """What outlasts an update."""

    origin: Origin
    transfers: Transfers


def guess(recipe: Recipe, size: Size) -> Forecast:
    is_shared = size.ranks > 1
    return Forecast(CALLS + SET_UP[is_shared] * size.nonzeros, APPLICATION[is_shared] * size.nonzeros, RATE)


def entries_within_budget(recipe: Recipe, block: Block, ranks: int = 1) -> tuple[Pattern, Array]:
    pattern, values = block.entries(recipe)
    block.require_room(
        recipe, COPIES[ranks > 1] * (values.itemsize + 4) * len(values) + ROW_BYTES * pattern.n
    )
    return pattern, values


def forecast(recipe: Recipe, block: Block, size: Size) -> Forecast:
    """Aggregation suits rows like those of diffusion, which have a strong diagonal and add up to about zero."""
    A = numbering.with_values(*ungrouped(*entries_within_budget(recipe, block, size.ranks)))
    if np.count_nonzero(matching.weak_diagonal(A)) > FEW * A.shape[0]:
        raise UnfitPreconditioner("Multigrid needs large entries on the diagonal")
    with np.errstate(all="ignore"):
        sums = (block.row_sums(A) / A.diagonal()).real[np.diff(A.indptr) > 1]
    share = np.count_nonzero((sums >= ROW_SUMS[0]) & (sums <= ROW_SUMS[1])) / len(sums) if len(sums) else 1
    return guess(recipe, size)._replace(rate=RATE * max(LEAST_SHARE, float(share)) ** 2)


def _galerkin(A: csr_array, P: csr_array, R: csr_array) -> csr_array:
    coarse = R @ (A @ P)
    coarse.sort_indices()
    if largest_entry(coarse.data) == math.inf:
        raise ZeroPivot("Multigrid failed: a coarse matrix is not finite")
    return coarse


@np.errstate(all="ignore")
def _coarse_levels(A: csr_array, block_size: int, block: Block) -> tuple[list[csr_array], Transfers]:
    matrices, kept = [A], block.notes.get(Structure)
    if kept and kept.transfers and kept.origin.is_like(A):
        for P, R in kept.transfers:
            matrices.append(_galerkin(matrices[-1], P.matrix, R.matrix))
        return matrices[1:], kept.transfers
    transfers = []
    fields, weights = coarsening.fields_of(A, block_size), coarsening.row_weights(A)
    while A.nnz and (found := coarsening.transfer(A, fields, weights)):
        matrices.append(A := _galerkin(A, found.P, found.R))
        transfers.append((Rectangular(found.P), Rectangular(found.R)))
        fields, weights = found.fields, None
        if A.shape[0] <= COARSEST:
            break
    if not block.is_last:
        block.notes[Structure] = Structure(Origin(matrices[0]), transfers)
    return matrices[1:], transfers


def _at_hand(block: Block, pattern: Pattern) -> tuple[Sparse | None, Preconditioner | None]:
    """The storage of the finest matrix and its ILU(0), as far as the solver has made them already."""
    A, M = block.at_hand
    M = M.inner if isinstance(M, ilu.Renumbered) else M
    is_A, is_M = (
        isinstance(A, Sparse) and A.pattern is pattern,
        isinstance(M, ilu.ILU | ilu.BlockILU) and M.pattern is pattern,
    )
    return A if is_A else None, M if is_M else None


def _built(recipe: Recipe, block: Block, earlier: Any) -> Multigrid:
    pattern, values = entries_within_budget(recipe, block)
    if order := numbering.better(pattern):
        pattern, values = order.pattern, order.values(pattern, values)
    # A kept solver reads its matrix again when it restarts.
    if earlier and earlier.is_for(pattern, values, order):
        return earlier
    values = values.copy() if pattern.is_a_copy and not order else values
    A = numbering.with_values(*ungrouped(pattern, values))
    if A.nnz > 2**31 - 1 - A.shape[0]:
        raise UnfitPreconditioner(
            f"Multigrid cannot take {A.nnz:,} nonzeros in one process: pyamg's indices have 32 bits"
        )
    A.indptr, A.indices = (each.astype(np.int32, copy=False) for each in (A.indptr, A.indices))
    coarse, transfers = _coarse_levels(A, pattern.form.block, block)
    matrices = [
        (pattern, values),
        *((Pattern(each.indptr, each.indices, copy=False), each.data) for each in coarse),
    ]
    made = Multigrid(
        matrices, transfers, order and (order.order, order.inverse), finest=_at_hand(block, pattern)
    )
    made.cost = guess(recipe, Size(made.n, A.nnz, 1)).set_up
    return made


def build(recipe: Recipe, block: Block, earlier: Any) -> Preconditioner:
    return block.logged(lambda: _built(recipe, block, earlier))
