"""All that a method sees: work vectors, and slots for passes over them, products and reductions."""

from functools import cached_property
from typing import Any

from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.log import Log
from pbicgsafe.engine.norms import squares
from pbicgsafe.engine.reductions import Reduction
from pbicgsafe.engine.state import State, state
from pbicgsafe.engine.steps import NOTHING, Kernel, Slot, Step
from pbicgsafe.engine.vectors import RowNumbers, Vectors
from pbicgsafe.operators import Operator, RightPreconditioned

COPIES = range(3)
"""Rows for earlier contents of row X."""
TRIAL, RESIDUAL = 3, 4
"""An x that is being judged, and its true residual. No method touches these or the copies."""
BETWEEN = 5
"""What M has made, on its way into A."""
R, SHADOW, X, FIRST_OWN = range(6, 10)
"""Every method's r, r* and x. Its own rows follow."""
SAFE_EXPONENT = 40
"""An operator whose size is within 2 to the ± this needs no scaling: its fourth power is still in range."""
SAFE_GAIN = 4.0**SAFE_EXPONENT
"""The same for its square."""


@state
class Aim(State):
    unit: float
    """A power of two near the first ‖r‖."""
    target: float
    """About how small ‖r‖ has to get, and at most `unit`."""
    scaled: bool
    """Whether the size of A M has been looked at."""


class Space:
    """A method asks for its slots before its loop. Each is bound once and kept.

    It solves `operator` x = r from x = 0, with ‖r*‖ near 1 and its own rows zero.
    """

    A: Operator
    M: Operator | None
    operator: Operator
    """A M."""
    report: Slot
    """Takes (r, r) before each iteration, and returns zero if the method is to go on."""
    offer: Slot
    """A flexible method's offer to stop within an iteration. It takes the (r, r) there, and the row of that x."""

    def __init__(self, vectors: Vectors, reduction: Reduction, size: int) -> None:
        self.vectors, self.reducer, self.alone = vectors, reduction, reduction.ranks == 1
        vectors.allows_thread = reduction.allows_thread
        self.size = size
        """The number of rows on all ranks together."""
        self.first_row = 0
        """The number of this rank's first."""
        self.aim = Aim(unit=1.0)
        self.first_iteration = self.restarts = 0
        """How many of each came before this start of the method."""
        self._slots: dict[tuple[Any, ...], Any] = {}
        self._products: dict[tuple[Any, ...], Slot] = {}

    def shown(self, step: Step, kind: str, sums: int = 0) -> Step:
        """Every step passes through this, for an instrument to wrap. `kind` is "report" or that of an `Event`."""
        return step

    @cached_property
    def refreshes(self) -> Log:
        """Of the iterations that recomputed vectors."""
        return Log(self.vectors)

    def take_refreshes(self) -> tuple[int, ...]:
        if "refreshes" not in vars(self):
            return ()
        taken = tuple(map(int, self.refreshes.read()))
        self.refreshes.read().clear()
        return taken

    def use(self, A: Operator, M: Operator | None) -> None:
        """The slots that a method holds already follow, so this may be called between iterations."""
        self.A, self.M, self.operator = A, M, RightPreconditioned(A, M, BETWEEN) if M else A
        self.is_opaque, self.is_exact = self.operator.opaque, self.operator.exact
        for key, slot in self._products.items():
            self._fill(slot, *key)

    def _fill(self, slot: Slot, name: str, kind: str, source: int, target: int, *fused: Any) -> None:
        if not (operator := getattr(self, name)):
            return slot.fill(NOTHING)
        bind = {"product+vectors": operator.bind_with, "vectors+product": operator.bind_after}.get(
            kind, operator.bind
        )
        step = bind(self.vectors, source, target, *fused)
        sums, flops = (fused[0].sums, fused[0].flops * self.vectors.n) if fused else (0, 0)
        if name == "M":
            return slot.fill(step, flops=operator.flops)
        return slot.fill(self.shown(step, kind, sums), products=1, flops=operator.flops + flops)

    def _product(self, *key: Any) -> Slot:
        if key not in self._products:
            self._fill(slot := self.vectors.slot(), *key)
            self._products[key] = slot
        return self._products[key]

    def product(self, source: int, target: int) -> Slot:
        return self._product("operator", "product", source, target)

    def product_with(
        self, source: int, target: int, kernel: Kernel, rows: RowNumbers = (), plain: bool = False
    ) -> Slot:
        """The product, and a kernel that takes it up through `storage.diagonals.product`. `plain` omits M."""
        return self._product("A" if plain else "operator", "product+vectors", source, target, kernel, rows)

    def product_after(self, source: int, target: int, kernel: Kernel) -> Slot:
        """A kernel that may read the old `target`, and then the product."""
        return self._product("operator", "vectors+product", source, target, kernel)

    def preconditioner(self, source: int, target: int) -> Slot:
        """M alone. If there is none, the slot does nothing."""
        return self._product("M", "preconditioner", source, target)

    def sweep(self, kernel: Kernel, rows: RowNumbers = ()) -> Slot:
        if (kernel, rows) not in self._slots:
            self._slots[kernel, rows] = self.sweep_with(kernel, *rows)
        return self._slots[kernel, rows]

    def sweep_with(self, kernel: Kernel, *arguments: Any) -> Slot:
        """A new one, for a kernel that takes arrays too."""
        step = self.shown(self.vectors.bind(kernel, None, arguments), "vectors", kernel.sums)
        return self.vectors.slot(step, flops=kernel.flops * self.vectors.n)

    def _halves(self, count: int, overlapped: bool, results: int) -> tuple[Step, Step, Any]:
        vectors = self.vectors
        start, wait, sums = self.reducer.bind(vectors.sums, count, vectors.header if overlapped else None)
        return self.shown(start, "start", count), self.shown(wait, "wait", count), sums[: results or count]

    def reduction(self, count: int, results: int = 0) -> tuple[Slot, Slot]:
        """Start, and wait for, the global sums of the last kernel's first `count` inner products.

        Products drive it on in between, and so does any kernel that calls `poll`. The wait returns `results`
        numbers, if that is given, of which only `count` mean anything.
        """
        if (key := ("overlapped", count, results)) not in self._slots:
            start, wait, sums = self._halves(count, True, results)
            self._slots[key] = self.vectors.slot(start), self.vectors.slot(wait, sums, reductions=1)
        return self._slots[key]

    def blocking_reduction(self, count: int, results: int = 0) -> Slot:
        if (key := ("blocking", count, results)) not in self._slots:
            start, wait, sums = self._halves(count, False, results)
            self._slots[key] = self.vectors.slot(start + wait, sums, reductions=1)
        return self._slots[key]

    def reduction_into(self, count: int) -> tuple[Slot, Array]:
        """A blocking one, and the array that it leaves the sums in. The loop is then the same for any count."""
        start, wait, sums = self._halves(count, False, 0)
        return self.vectors.slot(start + wait, reductions=1), sums

    def own_sums(self, count: int) -> Slot:
        """This rank's shares, which are the sums if it is `alone`."""
        if (key := ("own", count)) not in self._slots:
            self._slots[key] = self.vectors.slot(NOTHING, self.vectors.sums[:count])
        return self._slots[key]

    def squares(self) -> Slot:
        """It takes the two rows of `engine.norms.squares`, and returns the global sums for `norm`."""
        sweep = self.shown(self.vectors.bind(squares, None, (self.vectors.n,)), "vectors", squares.sums)
        start, wait, sums = self._halves(squares.sums, False, 0)
        return self.vectors.slot(sweep + start + wait, sums, 1, squares.flops * self.vectors.n)

    @property
    def progress(self) -> str:
        return self.reducer.progress(self.is_opaque)
