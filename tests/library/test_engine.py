"""The engine on its own: steps and slots, and all that it takes from other packages without their promise."""

import gc
import sys

import numba
import numpy as np
import pytest
import scipy.io
from numba.extending import register_jitable

from library.on_ranks import checks_of, outcome
from library.systems import general
from mpi_support import run
from pbicgsafe.engine import numba_internals
from pbicgsafe.engine.compiler import Array, Compiled, Scalar, helper, inlined
from pbicgsafe.engine.foreign import python_step
from pbicgsafe.engine.state import State, state
from pbicgsafe.engine.steps import Routine, Slot
from pbicgsafe.engine.vectors import Vectors
from pbicgsafe.errors import CompilerOff


@Routine
def _report(seen: Array, first: Scalar, second: Scalar) -> int:
    seen[0], seen[1] = first, second
    return -(2**40) if abs(first) > 2 else 0


@Routine
def _count_until_told(report: Slot) -> int:
    for count in range(10):
        if report(count, 1):
            return count
    return -1


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_slot_takes_scalars_and_returns_a_status_in_python_and_in_compiled_code(dtype):
    vectors, seen = Vectors(1, 8, np.dtype(dtype)), np.zeros(2, dtype)
    report = vectors.slot(vectors.call(_report, seen))
    vectors.scalars[:] = np.nan * vectors.scalars.dtype.type(1)
    assert (report(2.0, 0.5), seen.tolist()) == (0, [2, 0.5])
    assert report(3, 0.5) == -(2**40)
    assert vectors.slot(vectors.call(_count_until_told, report))() == 3
    assert vectors.slot(vectors.call(_report, seen), results=seen)(4.0, 5.0) == [4, 5]
    with pytest.raises(TypeError, match="at most 4 scalars"):
        report(1, 2, 3, 4, 5)


@Routine
def _describe(seen, array, nested):
    nothing, (flag, number) = nested
    seen[0], seen[1], seen[2] = array.shape[0], array.shape[1], array.ctypes.data
    seen[3], seen[4], seen[5], seen[6] = array[2, 1], nothing is None, flag, number


def test_the_entry_unpacks_its_arguments_and_finds_an_arrays_data_and_shape_in_its_object():
    seen, array = np.zeros(7, np.int64), np.arange(20, dtype=np.int32).reshape(5, 4)[1:]
    _describe.bind(seen, array, (None, (True, 2**40)))()
    assert seen.tolist() == [4, 4, array.ctypes.data, 13, 1, 1, 2**40]


@helper
def _refuse():
    raise OverflowError("from a helper")


@Routine
def _fail():
    _refuse()


@Routine
def _run_and_mark(inner, marks):
    inner()
    marks[0] = 1


def test_an_exception_of_compiled_code_or_of_python_ends_every_caller_and_comes_out_as_itself():
    marks, error = np.zeros(1), KeyError("from Python")

    def fail():
        raise error

    with pytest.raises(OverflowError, match="from a helper"):
        _run_and_mark.bind(Slot(_fail.bind()), marks)()
    with pytest.raises(KeyError) as raised:
        _run_and_mark.bind(Slot(python_step(fail)), marks)()
    assert raised.value is error and not marks[0]


@state
class _Tally(State):
    count: int
    odd: bool
    total: Scalar

    def add_to_tally(self, term):
        self.count += 1
        self.odd = not self.odd
        self.total += term


def test_compiled_code_reads_and_writes_the_fields_of_a_state():
    tally = _Tally(count=4)
    add = Routine(lambda tally: tally.add_to_tally(2 - 1j)).bind(tally, dtype=np.dtype(complex))
    for _ in range(3):
        add()
    assert (tally.count, tally.odd, list(tally.total)) == (7, True, [6, -3])


def test_helpers_of_ours_and_of_numbas_call_one_another_and_leave_no_wrappers():
    innermost = inlined(lambda x: x + 1)
    middle = register_jitable(no_cfunc_wrapper=True)(lambda x: 2 * innermost(x))
    outer = helper(lambda x: middle(x) + innermost(x))
    routine, seen = Routine(lambda seen: seen.fill(outer(3))), np.zeros(1)
    routine.bind(seen)()
    code = routine.compiled[0].inspect_llvm()
    defined = [line for line in code.splitlines() if line.startswith("define") and "lambda" in line]
    assert seen[0] == 12 and sum("cfunc." in line for line in defined) == 1 and "@entry." in code


def test_a_helper_gets_no_machine_code_of_its_own():
    compiled = numba.njit(pipeline_class=numba_internals.HelperPipeline, no_cpython_wrapper=True)(lambda x: x)
    compiled.compile(signature := (numba.int64,))
    assert "define available_externally" in compiled.inspect_llvm(signature)


def test_the_passes_that_are_left_out_are_numbas():
    from numba.core.event import install_recorder

    def passes(compile_it):
        with install_recorder("numba:run_pass") as recorded:
            compile_it(lambda: 1)()
        return {event.data["name"].split()[0] for _, event in recorded.buffer}

    assert passes(numba.njit) - passes(Compiled) == set(numba_internals._NEEDLESS_PASSES)


def test_compiled_code_cannot_allocate():
    with pytest.raises((numba.NumbaError, RuntimeError), match="NRT"):
        Compiled(lambda: np.empty(3))()
    assert gc.isenabled()


def test_the_fingerprint_is_the_fast_one_and_tells_types_apart():
    square, frozen = np.ones((2, 2)), np.ones((2, 2))
    frozen.flags.writeable = False
    values = [1, 1.0, True, (0, 0), (0, 0, 0), square, square.T, square[0], square.astype(complex), frozen]
    prints = [numba_internals.fingerprint((each,)) for each in values]
    assert numba_internals.fingerprint is not numba.typeof and len(set(prints)) == len(values)
    assert numba_internals.fingerprint((np.ones((3, 5)),)) == numba_internals.fingerprint((square,))


def _doubled(x):
    return 2 * x


class _Shelf:
    """A cache in memory."""

    data, loads = None, 0

    def load_overload(self, signature, context):
        self.loads += bool(self.data)
        return self.data and numba_internals.restored(self.data)

    def save_overload(self, signature, compiled):
        self.data = numba_internals.serialised(compiled)


def test_numba_uses_the_cache_that_it_is_given_and_restores_what_it_has_serialised():
    shelf = _Shelf()
    for loads in range(2):
        assert numba_internals.compiler_of(_doubled, shelf)(21) == 42 and shelf.loads == loads
    assert any(numba_internals.processor()) and all(isinstance(x, str) for x in numba_internals.processor())


def test_code_that_holds_an_address_is_not_serialised():
    shelf, large = _Shelf(), np.ones(200_000)  # too large for Numba to copy into the code
    assert numba_internals.compiler_of(lambda at: large[at], shelf)(5) == 1 and shelf.data is None


def test_a_private_attribute_that_is_gone_is_named(monkeypatch):
    monkeypatch.delattr(numba_internals.CFunc, "native_name")
    with pytest.raises(CompilerOff, match=f"with Numba {numba.__version__}: .*native_name"):
        Routine(lambda: None).bind()


CHANGES_TO_NUMBA = {
    "cannot import name 'CFunc'": "del ccallback.CFunc",
    "left out the entry": "ccallback.CFunc.__init__ = lambda *given, f=ccallback.CFunc.__init__: f(*given[:5])",
}


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.ranks)])
@pytest.mark.parametrize("cause", CHANGES_TO_NUMBA)
def test_the_command_refuses_a_changed_numba_in_one_line(cause, ranks, tmp_path):
    """With the second change Numba ignores our pipeline, and makes its own entry, which takes other arguments."""
    scipy.io.mmwrite(tmp_path / "A.mtx", general()[0])
    program = f"""
import sys
from numba.core import ccallback
{CHANGES_TO_NUMBA[cause]}
from pbicgsafe.cli import main
sys.exit(main(["solve", "A.mtx"]))
"""
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    finished = run(ranks, sys.executable, "-c", program, env=env, cwd=tmp_path)
    (line,) = (line for line in finished.stderr.splitlines() if f"with Numba {numba.__version__}" in line)
    assert finished.returncode == 2 and cause in line and "Traceback" not in finished.stderr


@pytest.mark.ranks
@pytest.mark.parametrize("check", checks_of("engine_checks.py"))
def test_with_petsc_and_mpi(check):
    outcome("engine_checks.py", 2, check)
