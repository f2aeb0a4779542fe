"""The flops that each kernel declares for PETSc's log, against a count of its arithmetic."""

import importlib
import pkgutil
import types

import pytest

from pbicgsafe import methods
from pbicgsafe.engine.steps import Kernel

MODULES = [
    importlib.import_module(f"{methods.__name__}.{found.name}")
    for found in pkgutil.iter_modules(methods.__path__)
]
KERNELS = {
    each
    for module in MODULES
    for each in vars(module).values()
    if isinstance(each, Kernel) and each.function.__module__ == module.__name__ and each.flops
}
"""Those whose arithmetic depends on their arguments declare it when they are bound."""


class Counting:
    """Stands for every number, vector and array."""

    operations = 0

    def _operate(self, other):
        self.operations += 1
        return self

    __add__ = __sub__ = __mul__ = _operate

    def __getitem__(self, place):
        return self

    def __setitem__(self, place, value):
        pass


def interpreted(function, number):
    """The function, and those that it calls, over one entry."""
    stand_ins = dict.fromkeys(("packed", "zero", "total", "product", "poll"), lambda *_: number)
    stand_ins |= {"packs": lambda *_: [0], "dot": lambda x, y: x * y, "squared": lambda x: x * x}
    called = {
        name: interpreted(found, number)
        for name in set(function.__code__.co_names) - stand_ins.keys()
        if isinstance(found := function.__globals__.get(name), types.FunctionType)
    }
    return types.FunctionType(function.__code__, function.__globals__ | called | stand_ins)


def name_of(kernel):
    return f"{kernel.function.__module__.rpartition('.')[2]}.{kernel.function.__name__}"


@pytest.mark.parametrize("kernel", sorted(KERNELS, key=name_of), ids=name_of)
def test_a_kernel_declares_its_arithmetic(kernel):
    number = Counting()
    interpreted(kernel.function, number)(*[number] * len(kernel.names))
    assert kernel.flops == number.operations
