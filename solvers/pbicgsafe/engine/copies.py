"""Kernels that copy a vector into a work vector or out of one, perhaps in another order."""

from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.header import poll
from pbicgsafe.engine.steps import Step, kernel
from pbicgsafe.engine.vectors import Vectors


@kernel()
def _copy(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    source, target = A
    for k in range(np.uint64(len(target))):
        target[k] = source[k]


@kernel()
def _permute(A: Any, V: Array, lo: int, hi: int, sums: Array) -> None:
    order, source, target = A
    for k in range(np.uint64(len(target))):
        poll(V, k)
        target[k] = source[order[k]]


def copy(vectors: Vectors, source: Array, target: Array, order: Array | None = None) -> Step:
    """The step target[:] = source[order], for two arrays that need not be among the `vectors`, and may be the same."""
    if not len(source) == len(target) == len(source if order is None else order):
        raise RuntimeError(f"A vector of {len(source)} entries cannot be copied into one of {len(target)}")
    if order is None:
        return vectors.bind_span(_copy, (source, target), 0, 0)
    if source is target:
        spare = np.empty_like(source)
        return copy(vectors, source, spare) + copy(vectors, spare, target, order)
    return vectors.bind_span(_permute, (order, source, target), 0, 0)
