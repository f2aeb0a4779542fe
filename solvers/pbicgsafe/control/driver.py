"""What a `Solver` or a KSP keeps between solves: the operators, the plan of attempts, and the work vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

from pbicgsafe import methods
from pbicgsafe.control import pipelining
from pbicgsafe.control.attempts import Plan
from pbicgsafe.control.choice import Choice
from pbicgsafe.control.criterion import Current
from pbicgsafe.control.system import Operators, Reading, Side, System
from pbicgsafe.control.workspace import Workspace
from pbicgsafe.engine.reductions import Reduction
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.methods.space import Space
from pbicgsafe.preconditioners.base import Block
from pbicgsafe.settings import Settings
from pbicgsafe.storage.conversion import Converter


@dataclasses.dataclass(frozen=True)
class Instruments:
    """For watching or delaying a solve without changing its arithmetic."""

    observe: Callable[[int, float, Current], None] | None = None
    reduction: Reduction | None = None
    make_space: Callable[[Vectors, Reduction, int], Space] = Space
    convert_first: bool = False
    """Whether the storages are converted before the solve, so that all its iterations cost the same."""


NO_INSTRUMENTS = Instruments()


class Driver:
    """Its methods are collective. What decides a collective call is assigned only straight after an agreement."""

    operators = Operators()
    work: Workspace | None = None
    _shape: Any = None
    _rows = 0
    _transposed, _transposed_from = Side(), None
    _lent: Reading | None = None
    """The reading of matrices that cannot change before the solver is closed."""
    is_fresh = False
    """Whether its copy of A is taken to be up to date, whatever the caller may have done."""
    _is_spoiled = False
    """Whether an update has failed, and may have left its values in the storages of the `operators`."""

    def __init__(self, system: System, settings: Settings, instruments: Instruments = NO_INSTRUMENTS) -> None:
        self.system, self.ranks, self.settings, self.instruments = system, system.ranks, settings, instruments
        self.method = self._named = methods.find(settings)
        """In the form that a solve starts with."""
        fallback = [self.method.fallback] if self.method.fallback and settings.safeguards else []
        self.choice = Choice((self.method.name, *fallback), self.ranks, settings.memory_budget)
        self.threads = system.threads
        self.plan = self.choice.first_plan("none")

    def is_out_of_date(self) -> bool:
        """As far as this rank can tell."""
        return self._is_spoiled or self.system.has_changed(self.operators)

    def update(self, A: Any, M: Any, plan: Plan | None = None, keeps_own: bool = False) -> None:
        """Take up the matrices. If they are refused, the ones before stay. A solve under way gives its `plan`."""
        system, earlier = self.system, self.operators
        with self.ranks.together:
            reading = self.read(A, M)
            reading = reading._replace(keeps_own=True) if keeps_own else reading
            plan, self._is_spoiled = plan or self.choice.plan_for(reading, self.plan), True
            own, plan = self.choice.build(reading, plan, earlier, plan is self.plan)
            operators = system.assemble(reading, own, earlier)
            method = pipelining.first_form(self._named, self.settings.pipeline, operators)
            self._convert_first(operators.plain)
        self.operators, self.plan, self.method, self._is_spoiled = operators, plan, method, False
        self._lent = reading._replace(keeps_own=False) if reading.is_lent else None
        if earlier.plain.A is not operators.plain.A:
            earlier.plain.A.close()

    def read(self, A: Any, M: Any) -> Reading:
        return self._lent or self.system.read(A, M, self.operators)

    def block(self) -> Block:
        """Of the matrix as it is now."""
        return self.read(*self.operators.given).block

    def converter(self) -> Converter:
        return Converter()

    def side(self, transposed: bool) -> Side:
        """The transposed one is made when it is first wanted after an update."""
        if not transposed:
            return self.operators.plain
        if self._transposed_from is not self.operators:
            with self.ranks.together:
                side = self.system.transpose(self.operators, earlier := self._transposed)
                self._convert_first(side)
            self._transposed, self._transposed_from = side, self.operators
            if earlier.A is not side.A:
                earlier.A.close()
        return self._transposed

    def _convert_first(self, side: Side) -> None:
        for operator in (side.A, side.M) if self.instruments.convert_first else ():
            while operator and operator.conversion:
                operator.convert()

    def workspace(self, rows: int, tests_in_python: bool) -> Workspace:
        """The one that is kept, if it has this many vectors of the right length and type."""
        operators, system, instruments = self.operators, self.system, self.instruments
        if not self.work or self._shape != (operators.layout, operators.dtype) or self._rows < rows:
            self.drop_vectors()
            system.forget_vectors()
            vectors = Vectors(rows, operators.n, operators.dtype, self.threads)
            space = instruments.make_space(vectors, instruments.reduction or system.reduction, operators.size)
            space.first_row, self._shape, self._rows = (
                operators.first_row,
                (operators.layout, operators.dtype),
                rows,
            )
            self.work = Workspace(system, space, tests_in_python, self.converter())
        return self.work

    def drop_vectors(self) -> None:
        if self.work:
            self.work.vectors.close()
        self.work = None

    def recover(self, error: BaseException, trans: Any) -> None:
        """After an exception, which may have come in the middle of a product or a reduction. It is not collective."""
        if self.work:
            self.work.space.reducer.abandon(self.work.space)
        self.drop_vectors()
        self.plan = self.plan.for_the_next_solve(True)
        self.system.recover(error, trans != "N")

    def close(self) -> None:
        self.drop_vectors()
        self.system.forget_vectors()
        self.operators.plain.A.close()
        self._transposed.A.close()
