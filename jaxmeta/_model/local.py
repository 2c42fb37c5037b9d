"""What happens within one patch."""

import equinox as eqx

from .rules import Function, Rule


class LocalDynamics(eqx.Module):
    """A `Flow` or a `Map`."""

    rule: Rule


class Flow(LocalDynamics):
    """Continuous time: `function(x, p)` returns dx/dt for each species in one patch.

    `x` holds the densities, by name (`x.prey`) and as a vector (`p.A @ x`), and `p` has the
    parameters as attributes. Return a tuple, a dict by species, or one array. For seasonal forcing,
    take the time as well: `function(x, p, t)`.
    """

    def __init__(self, function: Function) -> None:
        self.rule = function if isinstance(function, Rule) else Rule(function, "Flow")


class Map(LocalDynamics):
    """Discrete time: `function(x, p)` returns each species' next density in one patch.

    Growth comes first, then movement. For forcing, take the generation too: `function(x, p, t)`.
    """

    def __init__(self, function: Function) -> None:
        self.rule = function if isinstance(function, Rule) else Rule(function, "Map")
