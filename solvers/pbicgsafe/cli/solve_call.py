"""The call of the library that `pbicgsafe solve` makes, with its progress bar and its errors."""

from typing import Any

from pbicgsafe.checks import is_petsc
from pbicgsafe.cli.solve_progress import Bar
from pbicgsafe.errors import NotFinite, NoTranspose, UnfitPreconditioner, UserError
from pbicgsafe.result import Result
from pbicgsafe.solver import Solver


class _Counting(Solver):
    """As the solver of `pbicgsafe.solve`, but it tells a bar of each solve that has ended."""

    _one_off = True
    bar: Bar | None = None

    def _solve(self, *arguments: Any, **keywords: Any) -> Result:
        result = super()._solve(*arguments, **keywords)
        if self.bar:
            self.bar.end_column()
        return result


def call(A: Any, b: Any, M: Any, trans: str, bar: Bar | None, is_many: bool, **settings: Any) -> Result:
    """A monitor would keep the columns from sharing the cores on SciPy, so there the bar only counts them."""
    monitor = bar.monitor if bar and (is_petsc(A) or not is_many) else None
    try:
        with _Counting(A, M, monitor=monitor, **settings) as solver:
            solver.bar = bar if is_many else None
            return solver.solve(b, trans=trans)
    except (NotFinite, UnfitPreconditioner) as error:  # the library raises these on every rank
        raise UserError(str(error)) from None
    except NoTranspose as error:
        raise UserError(f"--trans {trans}: {error}") from None
