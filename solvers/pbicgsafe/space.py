"""All that a method sees: work vectors, products with the operator, and reductions."""

from dataclasses import dataclass, field
from typing import Any

from pbicgsafe.kernels.compiler import Kernel, Scalar
from pbicgsafe.kernels.norms import norm, squares
from pbicgsafe.operators import Operator, Product, RightPreconditioned
from pbicgsafe.reductions import Reduction, Start, Wait
from pbicgsafe.result import Unscaled
from pbicgsafe.vectors import RowNumbers, Step, Vectors, nothing

X, R, SHADOW, TRIAL, FIRST_OWN = range(5)
"""Every method's first rows: x, r, r*, and one for the driver. A method's own rows follow."""
SAFE_EXPONENT = 40
"""An operator whose size is within 2 to the ± this needs no scaling: its fourth power is still in range."""


@dataclass(slots=True)
class Counts:
    """Of the solve under way."""

    products: int = 0
    reductions: int = 0
    restarts: int = 0
    flops: int = 0
    """On this rank, by our own code, apart from what has been logged already."""
    refreshes: list[int] = field(default_factory=list)

    def reset(self) -> None:
        self.products = self.reductions = self.restarts = self.flops = 0
        self.refreshes = []


class Space:
    """A method asks for its steps before its loop, and then only calls them. Each is bound once and kept.

    It solves `operator` x = r from x = 0, with ‖r‖ near `unit`, ‖r*‖ near 1 and its own rows zero.
    """

    A: Operator
    M: Operator | None
    operator: Operator
    """A M."""

    def __init__(self, vectors: Vectors, reduction: Reduction, size: int) -> None:
        self.vectors, self._reduction, self.alone = vectors, reduction, reduction.ranks == 1
        vectors.allows_thread = reduction.allows_thread
        self.size = size
        """The number of rows on all ranks together."""
        self.counts = Counts()
        self.first_iteration = 0
        """How many iterations came before this start of the method."""
        self.unit = 1.0
        """A power of two."""
        self.target = 0.0
        """About how small ‖r‖ has to get, and at most `unit`."""
        self.scaled = False
        """Whether the driver has looked at the size of A M."""
        self._steps: dict[tuple[Any, ...], Any] = {}
        self._products: dict[tuple[Any, ...], list[Any]] = {}

    def use(self, A: Operator, M: Operator | None) -> None:
        """The products that a method holds already follow, so this may be called between iterations."""
        self.A, self.M, self.operator = A, M, RightPreconditioned(A, M, TRIAL) if M else A
        for key, holder in self._products.items():
            holder[:] = self._bind(*key)

    def _bind(self, name: str, how: str, *arguments: Any) -> tuple[Step, int]:
        """The step, and its flops."""
        if not (operator := getattr(self, name)):
            return nothing, 0
        flops = operator.flops + sum(
            each.flops * self.vectors.n for each in arguments if isinstance(each, Kernel)
        )
        return getattr(operator, how)(self.vectors, *arguments), flops

    def _counted(self, holder: list[Any], products: int) -> Step:
        counts = self.counts

        def counted(*scalars: Scalar) -> None:
            step, flops = holder
            counts.products += products
            counts.flops += flops
            step(*scalars)

        return counted

    def _product(self, *key: Any) -> Step:
        """The step that `_bind` makes from these arguments, now and after each `use`."""
        if key not in self._steps:
            self._products[key] = list(self._bind(*key))
            self._steps[key] = self._counted(self._products[key], key[0] != "M")
        return self._steps[key]

    def sweep(self, kernel: Kernel, rows: RowNumbers = ()) -> Step:
        if (kernel, rows) not in self._steps:
            holder = [self.vectors.bind(kernel, None, rows), kernel.flops * self.vectors.n]
            self._steps[kernel, rows] = self._counted(holder, 0)
        return self._steps[kernel, rows]

    def product(self, source: int, target: int) -> Product:
        return self._product("operator", "bind", source, target)

    def product_with(
        self, source: int, target: int, kernel: Kernel, rows: RowNumbers = (), plain: bool = False
    ) -> Step:
        """The product, and a kernel that takes it up through `storage.diagonals.product`. `plain` omits M."""
        return self._product("A" if plain else "operator", "bind_with", source, target, kernel, rows)

    def preconditioner(self, source: int, target: int) -> Product:
        """M alone. If there is none, the step does nothing."""
        return self._product("M", "bind", source, target) if self.M else nothing

    def product_after(self, source: int, target: int, kernel: Kernel) -> Step:
        """A kernel that may read the old `target`, and then the product."""
        return self._product("operator", "bind_after", source, target, kernel)

    def reduction(self, count: int, overlapped: bool = True) -> tuple[Start, Wait]:
        """Start and wait for the global sums of the last kernel's first `count` inner products.

        Products drive an `overlapped` one on, and so does any kernel that calls `poll`.
        """
        key = "reduction", count, overlapped
        if key not in self._steps:
            vectors, counts = self.vectors, self.counts
            start, wait = self._reduction.bind(vectors.sums[:count], vectors if overlapped else None)

            def counted() -> list[Scalar]:
                counts.reductions += 1
                return wait()

            self._steps[key] = start, counted
        return self._steps[key]

    def blocking_reduction(self, count: int) -> Wait:
        key = "blocking", count
        if key not in self._steps:
            start, wait = self.reduction(count, overlapped=False)

            def reduce() -> list[Scalar]:
                start()
                return wait()

            self._steps[key] = wait if start is tuple else reduce
        return self._steps[key]

    @property
    def progress(self) -> str:
        return self._reduction.progress(self.operator.opaque)

    def norm(self, row: int, witness: int) -> float:
        """NaN if the row `witness` is not finite."""
        self.sweep(squares, (row, witness, self.vectors.n))()
        plain, enlarged, shrunk = self.blocking_reduction(squares.sums)()
        return norm(plain.real, enlarged.real, shrunk.real)

    def require_scale(self, square: float) -> None:
        """For a method that spends no product on finding the size of A M, and knows ‖A M r‖ squared."""
        if not (self.scaled or 4.0**-SAFE_EXPONENT < square / self.unit**2 < 4.0**SAFE_EXPONENT):
            raise Unscaled
        self.scaled = True
