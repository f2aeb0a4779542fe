"""What a front end makes of a caller's A and M."""

from typing import Any, NamedTuple

import numpy as np

from pbicgsafe.control.ranks import ALONE, Ranks
from pbicgsafe.engine.compiler import Array
from pbicgsafe.engine.reductions import Reduction
from pbicgsafe.operators import Operator
from pbicgsafe.preconditioners.base import Block, Preconditioner
from pbicgsafe.preconditioners.jacobi import Diagonal


class Side(NamedTuple):
    """The operators of A x = b, or those of its transpose."""

    A: Operator = Operator()
    """For the iterations. It may be a copy."""
    original: Operator = Operator()
    """The caller's own matrix, for every true residual."""
    M: Operator | None = None
    scale: Diagonal | None = None
    """If A holds the caller's matrix times this, which is Jacobi at no cost."""


class Reading(NamedTuple):
    """A and M, checked. Reading them has changed nothing."""

    name: str
    """Of the preconditioner that we are to build from the `block`, or "none"."""
    block: Block
    keeps_own: bool
    """Whether the caller wants the one built before to stay."""
    parts: Any
    """The front end's own."""
    is_lent: bool
    """As in `Operators`."""


class Operators(NamedTuple):
    """The result of an update, which the next one replaces, though it may put new values into the same storages.

    The ranks have agreed on each fact here but `n` and `first_row`, so that those facts may decide a collective call.
    """

    given: tuple[Any, Any] = (None, None)
    """A and M."""
    plain: Side = Side()
    own: Preconditioner | None = None
    preconditioner: str = "none"
    """Its name, for `Result`."""
    permuted: bool = False
    """Whether M is our ILU, and has permuted the rows on any rank."""
    dtype: np.dtype = np.dtype(float)
    n: int = 0
    first_row: int = 0
    """How many rows this rank has, and the number of its first."""
    size: int = 0
    layout: Any = None
    """The number of rows on all ranks together, and how they are shared out."""
    is_lent: bool = False
    """Whether the storages use the caller's arrays, as no code of the caller's runs before the solver is closed."""
    noisy: bool = False
    """Whether A is known to give only some of the digits of a product."""
    ranks: Ranks = ALONE
    latency: float | None = None
    """Of a round of a reduction, in microseconds, if the site has stated it."""
    seen: Any = None
    """The front end's note of the matrices' state, for `has_changed`."""


class Columns:
    """A matrix of right-hand sides that has passed the checks, with its guesses. Its methods are collective."""

    count: int
    x: Any
    """The matrix of solutions, once it is `open`."""

    def open(self) -> None:
        """The ranks have agreed on the `count`."""

    def column(self, number: int) -> tuple[Any, Any]:
        """Its b and x0."""
        raise NotImplementedError

    def zero(self) -> Any:
        """An x."""
        raise NotImplementedError

    def keep(self, number: int, result: Any) -> Any:
        """Put the x of this column's `Result` into the matrix. Returns the result as the caller is to get it."""
        raise NotImplementedError

    def close(self) -> None:
        """All columns have been kept."""


class System:
    """A front end. `read`, `assemble` and `transpose` are collective, and are called inside `ranks.together`."""

    ranks, reduction = ALONE, Reduction()
    threads: int | None = None

    def read(self, A: Any, M: Any, earlier: Operators) -> Reading:
        raise NotImplementedError

    def assemble(self, reading: Reading, own: Preconditioner | None, earlier: Operators) -> Operators:
        """It may refill the storages of the `earlier` operators."""
        raise NotImplementedError

    def transpose(self, operators: Operators, earlier: Side) -> Side:
        """From the caller's A, and the preconditioner as it was built."""
        raise NotImplementedError

    def has_changed(self, operators: Operators) -> bool:
        """Whether this rank can see that the caller has changed a matrix in place."""
        raise NotImplementedError

    def columns(self, operators: Operators, b: Any, x0: Any) -> Columns | None:
        """None unless b is a matrix of right-hand sides. It is not collective."""
        raise NotImplementedError

    def check(self, operators: Operators, b: Any, x0: Any) -> Any:
        """Whatever `entries` does not check, as a KSP has done it. Returns b, to be held during the solve."""
        return b

    def entries(self, operators: Operators, b: Any, x0: Any) -> tuple[Array, Any, np.dtype]:
        """This rank's entries of b and x0, which must not be changed, and the type that the solve needs."""
        raise NotImplementedError

    def holder(self, b: Any) -> Any:
        """What `hand_over` is to put the x of one solve in. Collective."""

    def hand_over(self, x: Array, holder: Any) -> Any:
        """x as the caller's kind of vector."""
        return x

    def is_logged(self) -> bool:
        """Whether a profiler wants to see each product, through `logged`."""
        return False

    def logged(self, operator: Operator, event: str) -> Operator:
        return operator

    def log(self, flops: int, reductions: int) -> None:
        """Report the rest of a solve's work."""

    def recover(self, error: BaseException, transposed: bool) -> None:
        """After an exception has ended a solve. It may raise a clearer one."""

    def forget_vectors(self) -> None:
        """Free what refers to the work vectors, which are about to be replaced. Collective."""
