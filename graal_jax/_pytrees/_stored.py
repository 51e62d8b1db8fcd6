"""A pickle names each class by its module and name, so those are part of the stored format."""

import sys
import types
from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def stored_as(module: str, name: str, *older_modules: str) -> Callable[[Class], Class]:
    """Keep a class under this name in pickles, whatever the code calls it and wherever it lives.

    A module that has no file is made for the purpose. One that has a file must be imported already.
    """

    def register(cls: Class) -> Class:
        for each in (module, *older_modules):
            setattr(sys.modules.setdefault(each, types.ModuleType(each)), name, cls)
        cls.__module__, cls.__qualname__ = module, name
        return cls

    return register
