"""One patch's equations. The whole system and its modes are both built from this one function."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._results.messages import one_of
from .movement import departures, is_zero
from .rules import Parameters, state_type


class Sent(NamedTuple):
    """What a patch sends out on one jump, and the index of the space that carries it."""

    amount: Array
    space: int
    # The space's numbers, where this patch sets them for its own jumps.
    settings: dict[str, Array]


# Takes what one call of `jump` sends out, and returns what lands in this patch.
Land = Callable[[list[Sent]], Sequence[Array]]


def before_moving(model: Any, x: Sequence[Array], p: Parameters, t: Any) -> tuple[list[Array], Any]:
    """The local result, and the densities that movement then acts on."""
    state = state_type(model.species)
    local = [jnp.asarray(value, model.dtype) for value in model.local.rule(state(*x), p, t=t)]
    return local, state(*(local if model._is_map else x))


def advance_patch(model: Any, x: Sequence[Array], p: Parameters, t: Any, land: Land) -> list[Array]:
    """dx/dt of a flow, or the next state of a map, for each species."""
    local, present = before_moving(model, x, p, t)
    if model.movement is None:
        return local
    own_spaces = len(model._spaces) > 1

    def jump(u: Any, species: str | None = None, **settings: Any) -> Any:
        single = not isinstance(u, Sequence | dict) and jnp.ndim(u) == 0
        if species is not None:
            one_of("species", species, model.species)
        elif single and own_spaces:
            raise ValueError(
                "each species has its own space, so say whose jump this is: "
                f"jump(u, {model.species[0]!r}), or pass a tuple with a value for each species."
            )
        amounts = [u] if single else departures(u, model.species)
        whose = (
            [model.species.index(species or model.species[0])] if single else range(len(amounts))
        )
        sent = [
            _sent(model, amount, index, settings)
            for amount, index in zip(amounts, whose, strict=True)
            if not is_zero(amount)
        ]
        landed = iter(land(sent) if sent else ())
        results = [0.0 if is_zero(amount) else next(landed) for amount in amounts]
        return results[0] if single else state_type(model.species)(*results)

    change = model.movement._change(present, p, jump, t)
    return [
        a if is_zero(b) else a + jnp.asarray(b, model.dtype)
        for a, b in zip(local, change, strict=True)
    ]


def _sent(model: Any, amount: Any, species: int, settings: dict[str, Any]) -> Sent:
    space, own = min(species, len(model._spaces) - 1), {}
    for name, value in settings.items():
        one_of(
            f"setting of a jump on {model._spaces[space]!r}",
            name,
            model._spaces[space]._setting_names(),
        )
        if isinstance(value, Sequence | dict) or jnp.ndim(value):
            value = departures(value, model.species)[species]
        own[name] = jnp.asarray(value, model.dtype)
    return Sent(jnp.asarray(amount, model.dtype), space, dict(sorted(own.items())))
