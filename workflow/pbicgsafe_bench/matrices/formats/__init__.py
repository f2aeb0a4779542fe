"""The readers, under the name that they were first released with."""

from pbicgsafe.io import *  # noqa: F403
from pbicgsafe.io import __all__ as __all__
