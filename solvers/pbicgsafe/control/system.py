"""What a front end makes of a caller's A and M."""

from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.checks import require_trans
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.reductions import Reduction
from pbicgsafe.operators import Operator
from pbicgsafe.preconditioners.ladder import Ladder

KEPT: Any = type("Kept", (), {"__repr__": lambda _: "KEPT"})()
"""As M in an update: the preconditioner stays the one that was given before."""


class Side(NamedTuple):
    """The operators of A x = b, or those of its transpose."""

    A: Operator = Operator()
    """For the iterations. It may be a copy."""
    original: Operator = Operator()
    """The caller's own matrix, for every true residual."""
    M: Operator | None = None
    scale: Array | None = None
    """If A holds the caller's columns times these, which is Jacobi at no cost."""


class System:
    """This rank's part of A and M. All methods are collective."""

    plain = Side()
    _transposed, _transposed_from = Side(), None
    n: int
    """The number of rows on this rank."""
    size: int
    """The number of rows on all ranks together."""
    layout: Any
    """It changes, on all ranks together, when any of them needs vectors of another length."""
    dtype: np.dtype
    reduction = Reduction()
    threads: int | None = None
    latency: float | None = None
    """Of a round of a reduction, in microseconds, if the site has stated it."""
    noisy = False
    """Whether A is known to give only some of the digits of a product."""
    permuted = False
    """Whether M is our ILU, and has permuted the rows on any rank."""
    may_be_stale = False
    """Whether A is a copy that the solve under way has not made itself."""
    borrows = False
    """Whether no code of the caller's runs before it is closed, so that the caller's arrays need no copy."""
    is_logged = False
    """Whether a profiler wants to see each product, through `logged`."""
    first_row = 0
    """The number of this rank's first."""
    preconditioner = "none"
    """For `Result`."""

    def __init__(self) -> None:
        self.ladder = Ladder()

    def side(self, transposed: bool) -> Side:
        """The transposed one is made when it is first wanted after an update. Only that is collective."""
        if not transposed:
            return self.plain
        if self._transposed_from is not self.plain:
            self._transposed, self._transposed_from = self._transpose(self._transposed), self.plain
        return self._transposed

    def _transpose(self, earlier: Side) -> Side:
        """From the caller's A, and the preconditioner as it was built. The `earlier` one may be refilled."""
        raise NotImplementedError

    def ask_for_logging(self) -> None:
        """Set `is_logged` for the solve that begins."""

    def logged(self, A: Operator, M: Operator | None) -> tuple[Operator, Operator | None]:
        return A, M

    def log(self, flops: int, reductions: int) -> None:
        """Report the rest of a solve's work. It is not collective."""

    def census(self, nonzeros: int) -> tuple[int, int]:
        """How many machines the ranks are on, and the sum of their nonzeros."""
        return 1, nonzeros

    def update(self, A: Any, M: Any = KEPT) -> None:
        """Take up the matrices. If they are refused, the ones before stay."""
        raise NotImplementedError

    def read_again(self) -> None:
        """Take up the same matrices, which the caller may have changed."""
        raise NotImplementedError

    def for_a_copy(self) -> tuple[Any, Any]:
        """A and M as they were given."""
        raise NotImplementedError

    def check(self, b: Any, x0: Any, trans: Any) -> str:
        """The checks that need all ranks. Returns `trans` as a capital."""
        return require_trans(trans)

    def entries(self, b: Any, x0: Any) -> tuple[Array, Any]:
        """Get ready for b and x0. Returns this rank's entries, which must not be changed."""
        raise NotImplementedError

    def holder(self, b: Any) -> Any:
        """What `hand_over` is to put the x of one solve in."""

    def hand_over(self, x: Array, holder: Any) -> Any:
        """x as the caller's kind of vector."""
        return x

    def recover(self) -> None:
        """After an exception has ended a solve. It is not collective."""

    def blame_the_transpose(self, error: BaseException) -> None:
        """Raise `NoTranspose` if that is why this error has ended a transposed solve."""

    def forget_vectors(self) -> None:
        """Free what refers to the work vectors, which are about to be replaced."""

    def close(self) -> None:
        """Free all that was made for the matrices."""
