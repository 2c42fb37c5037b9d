"""The whole system's equations, from one patch's. States are (species, patch)."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._model.densities import PerSpecies
from .._model.model import Model
from .._model.parameters import Parameters, PerPatch
from .._model.patch import Sent
from .._types import ByPatch, State, Time

Found = TypeVar("Found")
# What every patch sends out on one jump, and each patch's settings for it.
_Departures = tuple[Array, dict[str, ByPatch]]


def over_patches(model: Model, function: Callable[..., Found], *arguments: object) -> Found:
    """Map `function(p, *arguments)` over patches, which are the last axis of every array."""
    varying = {k: v.values for k, v in model.params.items() if isinstance(v, PerPatch)}

    def one(own: dict[str, Array], arguments: tuple[object, ...]) -> Found:
        return function(Parameters(model.params | own, model.dtype), *arguments)  # type: ignore[arg-type]

    return jax.vmap(one, (0, -1), -1)(varying, arguments)


def stacked(values: PerSpecies) -> Array:
    """Values by species as one array, with the species first."""
    return values if isinstance(values, Array) else jnp.stack(values)  # type: ignore[arg-type]


def advance_all(model: Model, t: Time, x: State) -> State:
    """dx/dt of a flow, or the next state of a map."""
    return landings(model, t, x)[0]


def landings(model: Model, t: Time, x: State) -> tuple[State, list[Array]]:
    """`advance_all`, and what lands on each jump.

    The rule sees one patch, yet a jump needs all. So the rule is replayed once for each call of
    `jump`, with the earlier landings filled in; the compiler merges the repeated arithmetic.
    """
    landed: list[Array] = []
    while True:
        result, departures, spaces = _up_to_next_jump(model, x, t, landed)
        if not departures:
            return stacked(result), landed
        for (amount, settings), index in zip(departures, spaces, strict=True):
            space = model._spaces[index]
            arrivals = (
                jax.vmap(space.jump)(amount)
                if amount.ndim > 1
                else space._jump_with(amount, settings)
            )
            landed.append(arrivals.astype(x.dtype))


def _up_to_next_jump(
    model: Model, x: State, t: Time, landed: list[Array]
) -> tuple[PerSpecies, list[_Departures], list[int]]:
    """The result, which holds only if no jump is left; and the next jump's departures and spaces."""
    spaces: list[int] = []

    def one(p: Parameters, x: Array, landed: list[Array]) -> tuple[PerSpecies, list[_Departures]]:
        known, departures = list(landed), list[_Departures]()

        def land(sent: list[Sent]) -> list[Array]:
            if known:
                return [known.pop(0) for _ in sent]
            if not departures:
                departures.extend((s.amount, s.settings) for s in sent)
                spaces.extend(s.space for s in sent)
            return [s.amount for s in sent]

        result = model._patch.advance(x, p, t, land)
        return [] if departures else result, departures

    return *over_patches(model, one, x, landed), spaces
