"""Pickles name an estimator as ``skdelta.<class>``, which leaves the modules free to move."""

import sys
from importlib import import_module
from typing import Any, Self

_PACKAGE = "skdelta"


class PickledByPublicName:
    """For classes with ``__getstate__`` and ``__setstate__``."""

    def __reduce__(self) -> tuple:
        kind: Any = type(self)
        name = kind.__name__
        if getattr(sys.modules[_PACKAGE], name, None) is kind:
            kind = _Call(getattr, _Call(import_module, _PACKAGE), name)
        return object.__new__, (kind,), self.__getstate__()

    def __copy__(self) -> Self:
        twin: Any = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin


class _Call:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.call = function, arguments

    def __reduce__(self) -> tuple:
        return self.call
