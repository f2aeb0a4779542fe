"""The methods, one to a module: the recurrences and their fused kernels."""

import functools
from importlib import import_module

from pbicgsafe.methods.base import Method
from pbicgsafe.names import method_name


@functools.cache
def find(spelling: str) -> Method:
    """The `METHOD` of the module that bears the method's name."""
    return import_module(f"{__name__}.{method_name(spelling).replace('-', '_')}").METHOD
