"""The whole system: states are (species, patch)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.infection import AgeOfInfection
from .._model.model import Model
from .._model.movement import FAST
from .._model.patch import Sent, advance_patch, before_moving
from .._model.rules import Parameters, PerPatch, state_type
from .._results.status import Status, first_failure


def over_patches(model: Model, function: Callable[..., Any], x: Array, *more: Any) -> Any:
    """Map `function(x, p, *more)` over patches, keeping an array for each species."""
    varying = {k: v.values for k, v in model.params.items() if isinstance(v, PerPatch)}

    def one(x: list[Array], own: dict[str, Array], *more: Any) -> Any:
        return function(x, Parameters(model.params | own), *more)

    return jax.vmap(one)(list(x), varying, *more)


def require_memoryless(model: Model) -> None:
    """Refuse a model whose future does not follow from its present densities."""
    if isinstance(model.local, AgeOfInfection):
        raise ValueError(
            "an AgeOfInfection model depends on its past, so this analysis does not apply; use "
            "simulate, spread_speed or reproduction_number."
        )


def advance(t: Any, x: Array, model: Model) -> Array:
    """dx/dt of a flow, or the next state of a map.

    The rule sees one patch, yet a jump needs all. So the rule is traced once for each call of
    `jump`, with the earlier landings filled in; the compiler merges the repeated arithmetic.
    """
    require_memoryless(model)
    landed: list[Array] = []
    while True:
        result, amounts, spaces = _up_to_next_jump(model, x, t, landed)
        if not amounts:
            break
        landed += [
            model._spaces[s]._jump_with(*u).astype(x.dtype)
            for u, s in zip(amounts, spaces, strict=True)
        ]
    in_use = model._spaces[0]._in_use()
    if in_use is None:
        return jnp.stack(result)
    return jnp.where(in_use[None], jnp.stack(result), x if model._is_map else 0)


def _up_to_next_jump(
    model: Model, x: Array, t: Any, landed: list[Array]
) -> tuple[list[Array], list[Any], list[int]]:
    spaces: list[int] = []

    def one(x: list[Array], p: Parameters, landed: list[Array]) -> tuple[list[Array], list[Array]]:
        known = list(landed)
        amounts: list[Any] = []

        def land(sent: list[Sent]) -> list[Array]:
            if known:
                return [known.pop(0) for _ in sent]
            if not amounts:
                amounts.extend((s.amount, s.settings) for s in sent)
                spaces.extend(s.space for s in sent)
            return [s.amount for s in sent]

        return advance_patch(model, x, p, t, land), amounts

    result, amounts = over_patches(model, one, x, landed)
    return result, amounts, spaces


def residual(model: Model, x: Array) -> Array:
    """Zero at an equilibrium, for flows and maps alike."""
    advanced = advance(jnp.zeros((), x.dtype), x, model)
    return advanced - x if model._is_map else advanced


def limited_in_patch(model: Model, x: list[Array], p: Parameters, t: Any) -> dict[str, list[Array]]:
    """The movement rule's rates and chances in one patch, by kind and then by species."""
    if model.movement is None:
        return {}
    present = before_moving(model, x, p, t)[1] if model._is_map else state_type(model.species)(*x)
    found = model.movement._limited(present, p, t)
    return {kind: [jnp.asarray(v, model.dtype) for v in row] for kind, row in found.items()}


def limited_values(model: Model, x: Array, t: Any) -> dict[str, list[Array]]:
    """The same in every patch."""
    return over_patches(model, lambda x, p: limited_in_patch(model, x, p, t), x)


def upper_limit(model: Model, kind: str) -> float:
    """1 for a fraction or a chance; a rate or a time has none."""
    return 1.0 if kind.startswith("chance") or model._is_map else float("inf")


def beyond_limits(model: Model, kind: str, values: Any) -> Any:
    """Where a value is negative or above its limit, or fast behaviour does not settle."""
    slack = 8 * float(jnp.finfo(model.dtype).eps)
    if kind == FAST:
        return values > -128 * slack
    return (values < -slack) | (values > upper_limit(model, kind) + slack)


def rate_status(model: Model, x: Array, t: Any) -> Array:
    """Whether the movement rule is beyond its limits in any patch, as a status."""
    found = limited_values(model, lax.stop_gradient(x), t)
    return first_failure(
        *(
            (
                beyond_limits(model, kind, values).any(),
                Status.NOT_ATTRACTING if kind == FAST else Status.BAD_RATE,
            )
            for kind, by_species in found.items()
            for values in by_species
        )
    )
