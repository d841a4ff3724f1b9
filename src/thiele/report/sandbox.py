"""This module limits a template to reading the report's figures.

jinja2's own sandbox allows every public method, and a numpy array has some that write files. This one allows only
what is known to be harmless: plain values, jinja2's helpers, thiele's own results, and arithmetic on arrays.
"""

import sys
from collections.abc import ItemsView, KeysView, ValuesView
from types import BuiltinMethodType, FunctionType, MappingProxyType, MethodType

import numpy as np
from jinja2 import Undefined
from jinja2.environment import TemplateModule
from jinja2.runtime import BlockReference, LoopContext, Macro, TemplateReference
from jinja2.sandbox import SandboxedEnvironment
from jinja2.utils import Cycler, Joiner, Namespace

_PLAIN = (str, int, float, list, tuple, dict, set, frozenset, range, MappingProxyType, KeysView, ValuesView, ItemsView)
_HELPERS = (BlockReference, Cycler, Joiner, LoopContext, Macro, Namespace, TemplateModule, TemplateReference, Undefined)
_ON_ARRAYS = frozenset(
    """T all any argmax argmin argsort astype clip copy cumprod cumsum dot flatten is_integer item max mean min ndim
    nonzero prod ravel repeat reshape round searchsorted shape size squeeze std sum take tolist transpose var""".split()
)
_DEEPEST = 900  # Python frames


def _is_ours(thing: object) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "thiele"


def _may_read(owner: object, name: str) -> bool:
    if isinstance(owner, np.ndarray | np.generic):
        return name in _ON_ARRAYS or (isinstance(owner, str) and hasattr(str, name))
    return isinstance(owner, _PLAIN + _HELPERS) or _is_ours(type(owner))


def refuse_endless_recursion() -> None:
    """Stop a template that calls or includes itself, which under our recursion limit would crash Python."""
    try:
        sys._getframe(_DEEPEST)
    except ValueError:
        return
    raise RecursionError("it calls or includes itself without end")


class ReadOnlySandbox(SandboxedEnvironment):
    """In this jinja2 environment, a template can read figures but cannot reach anything that writes a file."""

    def is_safe_attribute(self, obj: object, attr: str, value: object) -> bool:
        if not _may_read(obj, attr) or not super().is_safe_attribute(obj, attr, value):
            return False
        # A method that one of our classes inherits from a library is not ours.
        return not isinstance(value, MethodType | BuiltinMethodType) or self.is_safe_callable(value)

    def is_safe_callable(self, obj: object) -> bool:
        refuse_endless_recursion()
        if isinstance(obj, _HELPERS) or _is_ours(obj) or any(obj is each for each in self.globals.values()):
            return True
        if isinstance(obj, FunctionType):  # This is how the sandbox wraps a text's `format` method.
            return isinstance(getattr(getattr(obj, "__wrapped__", None), "__self__", None), str)
        if isinstance(obj, MethodType | BuiltinMethodType):
            owner = obj.__self__
            is_library_value = isinstance(owner, (*_PLAIN, *_HELPERS, np.ndarray, np.generic))
            return is_library_value and _may_read(owner, obj.__name__)
        return False
