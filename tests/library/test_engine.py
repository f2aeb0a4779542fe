"""The engine on its own: steps and slots, and all that it takes from other packages without their promise."""

import numpy as np
import pytest

from pbicgsafe.engine.compiler import Array, Scalar
from pbicgsafe.engine.steps import Routine, Slot
from pbicgsafe.engine.vectors import Vectors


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
