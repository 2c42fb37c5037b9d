"""What happens within one patch."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .rules import Rule


class Local(eqx.Module):
    """A `Flow` or a `Map`."""

    rule: Rule


class Flow(Local):
    """Continuous time: `function(x, p)` returns dx/dt for each species in one patch.

    `x` is a named tuple of densities and `p` has the parameters as attributes. For seasonal
    forcing, take the time as well: `function(x, p, t)`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.rule = function if isinstance(function, Rule) else Rule(function, "Flow")


class Map(Local):
    """Discrete time: `function(x, p)` returns each species' next density in one patch.

    Growth comes first, then movement. For forcing, take the generation too: `function(x, p, t)`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.rule = function if isinstance(function, Rule) else Rule(function, "Map")
