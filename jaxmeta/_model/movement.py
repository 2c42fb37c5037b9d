"""Movement rules. Each is written against `jump`, and knows nothing of the space."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._results import checks
from .rules import Parameters, Rule, for_each_species

Jump = Callable[..., Any]
# The kind of limited value that is the growth of departures from fast behaviour's steady state.
FAST = "fast"


@dataclasses.dataclass(frozen=True)
class _Constants:
    """Numbers or names of parameters: one for all species, one each, or some by species."""

    values: Any
    by_name: bool

    def __call__(self, x: Any, p: Parameters) -> Any:
        def read(value: Any) -> Any:
            return p[value] if isinstance(value, str) else value

        if self.by_name:
            return dict.fromkeys(x._fields, 0.0) | {name: read(v) for name, v in self.values}
        if isinstance(self.values, tuple):
            return [read(value) for value in self.values]
        return [read(self.values)] * len(x)


def as_rule(given: Any, role: str, most: float = float("inf")) -> Rule:
    """A user's function, or constants in its place."""
    if isinstance(given, Rule):
        return given
    if callable(given):
        return Rule(given, role)

    def constant(value: Any) -> float | str:
        if checks.traced(value):
            raise TypeError(f"{role}: put a traced value in params, and give its name here.")
        return value if isinstance(value, str) else float(checks.number(role, value, 0, most))

    if isinstance(given, Mapping):
        constants = _Constants(tuple((name, constant(v)) for name, v in given.items()), True)
    elif isinstance(given, str) or not (isinstance(given, Sequence) or np.ndim(given)):
        constants = _Constants(constant(given), False)
    else:
        constants = _Constants(tuple(map(constant, given)), False)
    return Rule(constants, role)


def is_zero(value: Any) -> bool:
    """Whether a value is a written 0, for which no arithmetic need be done."""
    return isinstance(value, int | float) and value == 0


def times(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    """Products, species by species, that keep written zeros."""
    return [0.0 if is_zero(u) or is_zero(v) else u * v for u, v in zip(a, b, strict=True)]


class Moving(eqx.Module):
    """What every movement rule supplies."""

    @abc.abstractmethod
    def _change(self, x: Any, p: Parameters, jump: Jump, t: Any) -> list[Any]:
        """Arrivals less departures, for each species in one patch."""

    def _limited(self, x: Any, p: Parameters, t: Any) -> dict[str, list[Any]]:
        """The values that have limits, by kind, such as "emigration" or "chance of ..."."""
        return {}


class Emigration(Moving):
    """Individuals leave at a per-capita rate (in a map, as a fraction) and make one jump.

    `leaving(x, p)` returns the rate for each species, and may depend on any densities. For
    constant rates, give numbers or names of parameters: `Emigration((0.0, "D"))`,
    `Emigration({"predator": "D"})`, or one for all species.

    On a line or plane, `kernel(x, p)` lets the densities at the source set the kernel. It returns a
    dict of the kernel's parameters, or of "stretch", which multiplies every distance; each value is
    one number or one for each species.
    """

    leaving: Rule
    kernel: Rule | None

    def __init__(self, leaving: Any, *, kernel: Callable[..., Any] | None = None) -> None:
        self.leaving = as_rule(leaving, "Emigration")
        self.kernel = None if kernel is None else Rule(kernel, "Emigration's kernel")

    def _change(self, x: Any, p: Parameters, jump: Jump, t: Any) -> list[Any]:
        left = times(self.leaving(x, p, t=t), x)
        settings = {} if self.kernel is None else self.kernel.call(x, p, t=t)
        if not isinstance(settings, Mapping):
            raise TypeError(
                f'kernel must return a dict such as {{"scale": 2 * p.s}}, got {settings!r}.'
            )
        return [a - b for a, b in zip(jump(left, **settings), left, strict=True)]

    def _limited(self, x: Any, p: Parameters, t: Any) -> dict[str, list[Any]]:
        return {"emigration": self.leaving(x, p, t=t)}


class DoubleJump(Moving):
    """Emigrants jump, then jump once more with a chance set by the patch where they landed.

    `leaving(x, p)` is as for `Emigration`; `jump_again(x, p)` returns that chance for each species.
    Either may be constants instead (Huang, Diekmann & van den Bosch 2003, eq. 2.1).
    """

    leaving: Rule
    jump_again: Rule

    def __init__(self, leaving: Any, jump_again: Any) -> None:
        self.leaving = as_rule(leaving, "DoubleJump's leaving")
        self.jump_again = as_rule(jump_again, "DoubleJump's jump_again", 1)

    def _change(self, x: Any, p: Parameters, jump: Jump, t: Any) -> list[Any]:
        left = times(self.leaving(x, p, t=t), x)
        landed = jump(left)
        again = times(self.jump_again(x, p, t=t), landed)
        steps = zip(landed, left, jump(again), again, strict=True)
        return [(a - b) + (c - d) for a, b, c, d in steps]

    def _limited(self, x: Any, p: Parameters, t: Any) -> dict[str, list[Any]]:
        return {
            "emigration": self.leaving(x, p, t=t),
            "chance of a second jump": self.jump_again(x, p, t=t),
        }


class Movement(Moving):
    """Your own rule: `rule(x, p, jump)` returns arrivals less departures for each species.

    It describes one patch. `jump(u)` is what lands here when every patch sends out its own `u`;
    call it as often as needed. `u` is one number, or a tuple with one for each species. Where
    species have their own spaces, say whose jump a single number takes: `jump(u, "prey")`.
    Keywords set the kernel of the jumps from this patch, as for `Emigration`: `jump(u, scale=s)`.
    For forcing, take the time as well: `rule(x, p, jump, t)`.
    """

    rule: Rule

    def __init__(self, rule: Callable[..., Any]) -> None:
        self.rule = Rule(rule, "Movement", "x, p, jump")

    def _change(self, x: Any, p: Parameters, jump: Jump, t: Any) -> list[Any]:
        return self.rule(x, p, jump, t=t)


def departures(u: Any, species: Sequence[str]) -> list[Any]:
    """The argument of `jump`, when it holds a value for each species."""
    return for_each_species(u, species, "jump was given")
