"""Changed copies of frozen modules."""

import copy
from typing import Any


def replaced(module: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, static ones too, without its checks."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
