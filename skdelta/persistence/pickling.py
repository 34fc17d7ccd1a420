"""Pickle an estimator under its public name, ``skdelta.<class>``.

An ordinary pickle records the module that defines the class, and would stop loading if that module
were moved.
"""

import sys
from importlib import import_module
from typing import Any, Self

_PACKAGE = "skdelta"


class PickledByPublicName:
    """A mixin for estimators that define ``__getstate__`` and ``__setstate__``."""

    def __reduce__(self) -> tuple:
        """Tell pickle to make an empty instance of the class, and to give it the saved state."""
        estimator_class: Any = type(self)
        name = estimator_class.__name__
        # A user's own subclass is not exported, and is pickled by its module as usual.
        is_exported = getattr(sys.modules[_PACKAGE], name, None) is estimator_class
        if is_exported:
            package = _DeferredCall(import_module, _PACKAGE)
            estimator_class = _DeferredCall(getattr, package, name)
        return object.__new__, (estimator_class,), self.__getstate__()

    def __copy__(self) -> Self:
        """Copy through the saved state, since ``copy.copy`` cannot run a deferred call."""
        copy: Any = object.__new__(type(self))
        copy.__setstate__(self.__getstate__())
        return copy


class _DeferredCall:
    """A placeholder that is unpickled as the result of ``function(*arguments)``."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.call = function, arguments

    def __reduce__(self) -> tuple:
        return self.call
