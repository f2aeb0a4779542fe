"""The work vectors of a solver, and running kernels over them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pbicgsafe.kernels.compiler import Array, Compiled, Kernel, Scalar, aligned_zeros
from pbicgsafe.kernels.packs import LANES
from pbicgsafe.kernels.polling import END, HEADER_BYTES, WORDS
from pbicgsafe.storage.ell import WINDOW

Step = Callable[..., None]
"""A kernel or a product, bound to its vectors. It takes the kernel's scalars."""
RowNumbers = tuple[int, ...]
MOST_SUMS = 16
ROWS_PER_PART = 65_536
"""A thread's least share: a pass over it takes several times as long as waking the thread."""
MOST_PARTS = 64
ALL_CORES = 0


def default_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS or NUMBA_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return max(1, min([cores, *(int(limit) for limit in limits if limit.isdecimal())]))


def nothing(*scalars: Scalar) -> None:
    """The step that does nothing."""


def in_sequence(steps: Sequence[Step]) -> Step:
    def each(*scalars: Scalar) -> None:
        for step in steps:
            step(*scalars)

    return steps[0] if len(steps) == 1 else each


def and_then(step: Step, finish: Callable[[], object]) -> Step:
    def both(*scalars: Scalar) -> None:
        step(*scalars)
        finish()

    return step if finish is nothing else both


@Compiled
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
        self.n, self.dtype, self._zero = n, dtype, dtype.type(0)
        self.end = n + -n % LANES
        # Rows start five cache lines apart within a page, so that they do not compete for cache sets.
        stride = self.end + LANES
        stride += (5 * LANES - stride) % 512
        header = HEADER_BYTES // dtype.itemsize
        whole = aligned_zeros(header + count * stride, dtype)
        self.array, self.words = whole[header:].reshape(count, stride), whole.view(np.int64)[:WORDS]
        """`words` tell the kernels which reduction to poll."""
        self.words[END] = self.end
        self.allows_thread = False
        """Whether a thread may poll it instead, during code that is not ours."""
        self._rows = [self.array[row, :n] for row in range(count)]
        self.bytes = self.array.view(np.uint8)
        """NumPy clears bytes twice as fast as numbers."""
        self.padding = self.array[:, n : self.end + LANES]
        """Kernels read it as zeros, and a breakdown can leave NaN in it."""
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

    def bind_span(
        self, kernel: Kernel, matrix: Any, lo: int, hi: int, rows: RowNumbers = (), sums: Array | None = None
    ) -> Step:
        fixed = (matrix, self.array, lo, hi, self.sums if sums is None else sums, *rows)
        return partial(kernel.entry_point(*fixed, *[self._zero] * (kernel.scalars - len(rows))), *fixed)

    def bind_spans(
        self, kernel: Kernel, spans: Sequence[tuple[Any, int, int]], rows: RowNumbers = ()
    ) -> tuple[list[Step], Callable[[], object]]:
        """A step for each (matrix, lo, hi), and a function that adds up their sums in order."""
        if len(spans) == 1:
            return [self.bind_span(kernel, *spans[0], rows)], nothing
        shares = np.zeros((len(spans), MOST_SUMS), self.dtype)
        steps = [
            self.bind_span(kernel, *span, rows, share) for span, share in zip(spans, shares, strict=True)
        ]
        totals = self.sums[: kernel.sums]
        return steps, partial(_add.entry_point(shares, totals), shares, totals) if kernel.sums else nothing

    def in_parallel(self, steps: Sequence[Step]) -> Step:
        """One step that runs them all, shared out among the threads."""
        if len(steps) == 1:
            return steps[0]
        cuts = [len(steps) * thread // self.threads for thread in range(self.threads + 1)]
        own, *others = (in_sequence(steps[first:last]) for first, last in pairwise(cuts))
        pools = self._pools

        def together(*scalars: Scalar) -> None:
            if others and os.getpid() not in pools:  # a forked process has none of its parent's threads
                pools[os.getpid()] = ThreadPoolExecutor(len(others))
            pending = [pools[os.getpid()].submit(share, *scalars) for share in others]
            try:
                own(*scalars)
            finally:  # after Ctrl-C too, or a thread might still be writing when the next solve starts
                for future in pending:
                    future.result()

        return together

    def bind(self, kernel: Kernel, matrix: Any = None, rows: RowNumbers = ()) -> Step:
        """The kernel as one pass over the whole vectors."""
        if len(self.spans) == 1:
            return self.bind_span(kernel, matrix, 0, self.end, rows)
        steps, add_sums = self.bind_spans(kernel, [(matrix, *span) for span in self.spans], rows)
        return and_then(self.in_parallel(steps), add_sums)
