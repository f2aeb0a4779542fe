"""The work vectors of a solver, and running kernels over them."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from pbicgsafe.engine.compiler import Array, aligned_empty
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.header import HEADER_BYTES, MOST_SCALARS, Header
from pbicgsafe.engine.packs import LANES
from pbicgsafe.engine.steps import NOTHING, Kernel, Routine, Slot, Step

WINDOW = 256
"""A pass is cut only at multiples of this, so a storage may reorder the rows in between."""
RowNumbers = tuple[int, ...]
MOST_SUMS = 72
ROWS_PER_PART = 65_536
"""A thread's least share: a pass over it takes several times as long as waking the thread."""
MOST_PARTS = 64
ALL_CORES = 0


def default_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS or NUMBA_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return max(1, min([cores, *(int(limit) for limit in limits if limit.isdecimal())]))


@Routine
def _add(shares: Array, totals: Array) -> None:
    for place in range(len(totals)):
        totals[place] = 0
        for share in range(len(shares)):
            totals[place] += shares[share, place]


class Vectors:
    """`count` vectors of this rank's `n` entries: the rows of one array, with zeros between them.

    `threads=None` makes each pass in one piece. Otherwise long vectors are cut into parts that depend
    on n alone, so the number of threads does not change the order of any sum.
    """

    def __init__(self, count: int, n: int, dtype: np.dtype, threads: int | None = None) -> None:
        self.n, self.dtype, self.end = n, dtype, n + -n % LANES
        # Rows start five cache lines apart within a page, so that they do not compete for cache sets.
        stride = self.end + LANES
        stride += (5 * LANES - stride) % 512
        before = HEADER_BYTES // dtype.itemsize
        whole = aligned_empty(before + count * stride, dtype)
        self.array, self.header = whole[before:].reshape(count, stride), Header.from_buffer(whole.data)
        """The entries start undefined, and the pages of a row that is never used cost nothing."""
        whole[:before] = self.array[:, n : self.end + LANES] = self.array[:, -LANES:] = 0
        self.header.end, self.scalars = self.end, whole[:MOST_SCALARS]
        self.header.is_complex = dtype.kind == "c"
        self.allows_thread = False
        """Whether a thread may drive a reduction, during code that is not ours."""
        self._rows = list(self.array[:, :n])
        self.sums = np.zeros(MOST_SUMS, dtype)
        """This rank's share of the inner products that the last kernel computed."""
        parts = 1 if threads is None else min(MOST_PARTS, 1 << max(0, (n // ROWS_PER_PART).bit_length() - 1))
        cuts = [n * part // parts // WINDOW * WINDOW for part in range(parts)]
        self.spans = list(pairwise([*cuts, self.end]))
        self.threads = 1 if parts == 1 else min(threads or default_threads(), parts)
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def __getitem__(self, row: int) -> Array:
        return self._rows[row]

    def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    def identify(self, vector: Array) -> int:
        """For `calling.vector_of`. The caller has to keep the array alive."""
        flags = vector.flags
        if not (
            vector.shape == (self.n,) and vector.dtype == self.dtype and flags.c_contiguous and flags.aligned
        ):
            raise ValueError(
                f"A vector of {vector.shape} {vector.dtype} does not fit {self.n} rows of {self.dtype}"
            )
        return id(vector)

    def call(self, routine: Routine, *arguments: Any) -> Step:
        """A step whose scalars are of these vectors' type."""
        return routine.bind(*arguments, header=self.header, dtype=self.dtype)

    def slot(
        self, step: Step = NOTHING, results: Array | None = None, reductions: int = 0, flops: int = 0
    ) -> Slot:
        """For steps that were bound to these vectors."""
        return Slot(step, self.header, results, reductions, flops)

    def bind_span(
        self, kernel: Kernel, matrix: Any, lo: int, hi: int, rows: RowNumbers = (), sums: Array | None = None
    ) -> Step:
        sums = self.sums if sums is None else sums
        return kernel.bind(matrix, self.array, lo, hi, sums, *rows, header=self.header, dtype=self.dtype)

    def bind_spans(
        self, kernel: Kernel, spans: Sequence[tuple[Any, int, int]], rows: RowNumbers = ()
    ) -> tuple[list[Step], Step]:
        """A step for each (matrix, lo, hi), and one that adds up their sums in order."""
        if len(spans) == 1:
            return [self.bind_span(kernel, *spans[0], rows)], NOTHING
        shares = np.zeros((len(spans), MOST_SUMS), self.dtype)
        steps = [
            self.bind_span(kernel, *span, rows, share) for span, share in zip(spans, shares, strict=True)
        ]
        return steps, self.call(_add, shares, self.sums[: kernel.sums]) if kernel.sums else NOTHING

    def _in_parallel(self, steps: Sequence[Step]) -> Step:
        """One step that runs them all, shared out among the threads. Python wakes those: a part lasts far longer."""
        cuts = [len(steps) * thread // self.threads for thread in range(self.threads + 1)]
        own, *others = (sum(steps[first:last], NOTHING) for first, last in pairwise(cuts))
        pools = self._pools

        def together() -> None:
            if os.getpid() not in pools:  # a forked process has none of its parent's threads
                pools[os.getpid()] = ThreadPoolExecutor(len(others))
            pending = [pools[os.getpid()].submit(share) for share in others]
            try:
                own()
            finally:  # after Ctrl-C too, or a thread might still be writing when the next solve starts
                for future in pending:
                    future.result()

        return python_step(together) if others else own

    def bind(self, kernel: Kernel, matrix: Any = None, rows: RowNumbers = ()) -> Step:
        """The kernel as one pass over the whole vectors."""
        if len(self.spans) == 1:
            return self.bind_span(kernel, matrix, 0, self.end, rows)
        steps, add_sums = self.bind_spans(kernel, [(matrix, *span) for span in self.spans], rows)
        return self._in_parallel(steps) + add_sums
