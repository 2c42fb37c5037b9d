"""Changed copies of frozen modules."""

import copy
from typing import TypeVar

Module = TypeVar("Module")


def replaced(module: Module, **fields: object) -> Module:
    """A copy of a module with some fields changed, static ones too, without its checks."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
