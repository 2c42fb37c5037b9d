"""Spatial modes: the small matrix that governs each one near a flat state.

At a flat state a jump multiplies the state by a constant, and a mode by its eigenvalue (Othmer &
Scriven 1971; Jansen & Lloyd 2000). So one patch is differentiated once, with an extra arrival added
to each jump, and the chain rule gives every mode's matrix exactly: complex modes, any number of
jumps, and a space for each species.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.densities import PerSpecies
from .._model.model import Model
from .._model.patch import Sent
from .._modules import replaced
from .._numerics.linear import product
from .._numerics.newton import value_and_jacobian
from .._space.base import Space
from .._tracing.evaluation import used_inputs
from .._types import ByMode, BySpecies, ModeMatrices, Time, Vector
from .equations import stacked


class JumpLayout(NamedTuple):
    """One jump of a movement rule: its space, how many amounts it carries, and its settings' names."""

    space: int
    size: int
    settings: tuple[str, ...]


def flat_factor(space: Space) -> float:
    """What a jump multiplies a flat state by, in a space that keeps it flat."""
    assert space._arriving is not None
    return space._arriving


def _flat(
    model: Model, x: BySpecies, t: Time, extra: Vector | None
) -> tuple[PerSpecies, list[Sent]]:
    """One patch among others like it, where each amount sent may gain an `extra` arrival."""
    sent: list[Sent] = []

    def land(now: list[Sent]) -> list[Array]:
        landed = []
        for one in now:
            arrival = one.amount * flat_factor(model._spaces[one.space])
            if extra is not None:
                start = sum(earlier.amount.size for earlier in sent)
                arrival += extra[start : start + arrival.size].reshape(arrival.shape)
            landed.append(arrival)
            sent.append(one)
        return landed

    return model._patch.advance(x, model._first_patch, t, land), sent


def advance_flat(model: Model, t: Time, x: BySpecies) -> BySpecies:
    """dx/dt or the next state, while all patches are alike."""
    return stacked(_flat(model, x, t, None)[0])


def jumps_of(model: Model) -> list[JumpLayout]:
    """The jumps that the movement rule makes, in order."""
    found: list[JumpLayout] = []

    def land(sent: list[Sent]) -> list[Array]:
        found.extend(JumpLayout(s.space, s.amount.size, tuple(s.settings)) for s in sent)
        return [s.amount for s in sent]

    def trace(x: BySpecies) -> None:
        model._patch.advance(x, model._first_patch, 0.0, land)

    jax.eval_shape(trace, jax.ShapeDtypeStruct((len(model.species),), model.dtype))
    return found


def jumps_in_a_row(model: Model) -> bool:
    """Whether anything that lands is sent on."""
    sizes = len(model.species), sum(jump.size for jump in jumps_of(model))

    def amounts(x: BySpecies, extra: Vector) -> list[Array]:
        return [s.amount for s in _flat(model, x, 0.0, extra)[1]]

    jaxpr = jax.make_jaxpr(amounts)(*(jax.ShapeDtypeStruct((n,), model.dtype) for n in sizes)).jaxpr
    return used_inputs(jaxpr, [True] * len(jaxpr.outvars))[1]


def mode_matrices(
    model: Model,
    x: BySpecies,
    t: Time,
    connectivity: Sequence[ByMode],
    of_space: Callable[[Space], ByMode],
    parameter: str | None = None,
) -> ModeMatrices:
    """The linearised flow or map of each mode.

    `connectivity` holds the modes' eigenvalues of Q - I, as one array for each of the spaces. Where
    a patch sets a jump's kernel, `of_space` finds them afresh. With a `parameter`, the columns are the
    effects of a pattern in its entries, in place of one in the densities.
    """
    varied = x if parameter is None else jnp.ravel(model._first_patch[parameter])
    k, jumps = len(varied), jumps_of(model)

    def outputs(inputs: Vector) -> Vector:
        """The patch's result, and then each jump's amounts and settings."""
        if parameter is None:
            result, sent = _flat(model, inputs[:k], t, inputs[k:])
        else:
            own = {parameter: inputs[:k].reshape(model._first_patch[parameter].shape)}
            result, sent = _flat(replaced(model, params=model.params | own), x, t, inputs[k:])
        more = (v.ravel() for s in sent for v in (s.amount, *s.settings.values()))
        return jnp.concatenate([stacked(result), *more])

    no_extra = jnp.zeros(sum(jump.size for jump in jumps), x.dtype)
    values, slopes = value_and_jacobian(outputs, jnp.concatenate([varied, no_extra]))
    slopes = slopes.astype(jnp.result_type(*connectivity))[:, :, None]
    # For each jump so far, what a mode's arrivals exceed a flat state's by: (amount, species, mode).
    extras: list[Array] = []

    def response(row: int, count: int) -> Array:
        """How these outputs change with a departure in each mode, directly and by what lands."""
        change, column = slopes[row : row + count, :k], k
        for extra in extras:
            change += product(slopes[row : row + count, column : column + len(extra)], extra)
            column += len(extra)
        return change

    row = len(x)
    for index, size, names in jumps:
        space, own, effects = model._spaces[index], connectivity[index], []
        if names:

            def changed(
                settings: Vector, space: Space = space, names: tuple[str, ...] = names
            ) -> ByMode:
                return of_space(space._with_parameters(dict(zip(names, settings, strict=True))))

            own, by_setting = value_and_jacobian(changed, values[row + 1 : row + 1 + len(names)])
            effects = list(values[row] * by_setting.T)
        # A jump multiplies a mode by 1 + its eigenvalue; `_flat` has counted the flat state's factor.
        factors = (
            v.astype(slopes.dtype)[None, None] for v in (own + (1 - flat_factor(space)), *effects)
        )
        terms = [factor * response(row + i, size) for i, factor in enumerate(factors)]
        extras.append(sum(terms[1:], terms[0]))
        row += size + len(names)
    return jnp.broadcast_to(response(0, len(x)), (len(x), k, len(connectivity[0])))
