"""The methods in plain NumPy, line by line as they are printed, in the form in which a user writes one.

Each file stands alone, so that it can be read and copied without the others. They check the compiled methods too.
"""

from collections.abc import Callable
from typing import Any

from pbicgsafe_bench.plain import bicgstab, gpbicg, idr, p_bicgsafe, p_bicgsafe_rr, p_bicgstab, ssbicgsafe2

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "bicgstab": bicgstab.solve,
    "p-bicgstab": p_bicgstab.solve,
    "gpbicg": gpbicg.solve,
    "ssbicgsafe2": ssbicgsafe2.solve,
    "p-bicgsafe": p_bicgsafe.solve,
    "p-bicgsafe-rr": p_bicgsafe_rr.solve,
    "idr": idr.solve,
}
"""By the names of their compiled twins."""
