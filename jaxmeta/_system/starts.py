"""The start or guess of an analysis: the call's own, or else the model's."""

from collections.abc import Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.calls import compiled
from .._model.densities import PerSpecies, as_vector
from .._model.model import Start
from .._model.parameters import Parameters
from .._model.rules import Rule
from .._model.states import as_state
from .._modules import replaced
from .._results import checks
from .._types import BySpecies, Checked, FlatOrFull, Number, Numbers, Time
from .base import System
from .equations import over_patches
from .limits import limited_values, over_all_links, refuse_beyond_limits

Following = TypeVar("Following", Numbers, Number)


def either(x0: Start | None, guess: Start | None) -> Start | None:
    """`x0=` and `guess=` are two names for one argument."""
    if x0 is not None and guess is not None:
        raise TypeError("x0 and guess are two names for the same argument; give one of them.")
    return guess if x0 is None else x0


def start_and(
    system: System, x0: Start | None, guess: Start | None, name: str, value: Following | None
) -> tuple[Start | None, Following]:
    """The start, and the required argument after it, which moves up if the start is left out.

    That is allowed only where the value could not be a start, so that nothing is guessed.
    """
    if value is not None:
        return either(x0, guess), value
    if (
        x0 is not None
        and not isinstance(x0, Mapping)
        and (guess is not None or not _is_state(system, x0))
    ):
        return guess, x0  # type: ignore[return-value]
    raise TypeError(
        f"{name} is missing. Give it after the start, or as {name}=... to use the model's own guess."
    )


def _is_state(system: System, value: Numbers) -> bool:
    try:
        as_state(system.model, "x0", value)
    except (ValueError, TypeError):
        return system.model.guess is None
    return True


def state_of(system: System, name: str, value: Start | None) -> Checked:
    """A user's densities as (species,) or (species, patch)."""
    return as_state(system.model, name, value)


def densities_at(system: System, name: str, value: Start | None) -> Checked:
    """Any state at which to read the equations, negative or not; the model's own guess if it is None."""
    if value is None:
        return start_of(system, None, name=name)
    return as_state(replaced(system.model, signed=True), name, value)


def start_of(
    system: System, x0: Start | None, t: Time | Checked = 0.0, name: str = "x0"
) -> Checked:
    """A checked start or guess; the model's own guess if the call gives none.

    Rates that are out of bounds there are refused before any long compiling.
    """
    own = system.model.guess
    if x0 is None and own is None:
        raise ValueError(
            f"{name} is missing: give a rough density for each of {', '.join(system.species)}, "
            "or build the model with guess=."
        )
    if x0 is None and isinstance(own, Rule):
        x = _own_guess(system, own)
        # An equilibrium formula may go negative where species cannot coexist: that is a status.
        if not checks.traced(x) and not np.all(np.isfinite(x) & (np.asarray(x) >= 0)):
            return x
        x0, name = x, "the equilibrium"
    checked = state_of(system, name, own if x0 is None else x0)  # type: ignore[arg-type]
    if system.model.movement is not None and not system.has_memory:
        for kind, by_species in _known_rates(system, checked, t).items():
            if isinstance(by_species, jax.Array) and checks.traced(by_species):
                continue
            for species, values in zip(system.species, by_species, strict=True):
                if not checks.traced(values):
                    refuse_beyond_limits(system.model, kind, species, values, name)  # type: ignore[arg-type]
    return checked


def _known_rates(system: System, x: Checked, t: Time | Checked) -> dict[str, PerSpecies]:
    """The movement rule's rates at the start, as far as they are known before a program runs."""
    with jax.ensure_compile_time_eval():
        if not checks.traced(system, x, t):
            return jax.device_get(_rates_at(system, x, np.asarray(t, system.dtype)))
        if x.ndim == 1 and not system.varying:
            # Under a sweep, a rate that no axis touches is still known now.
            model = system.model
            return over_all_links(model, model._patch.limited(x, model._first_patch, t))  # type: ignore[arg-type]
    return {}


@compiled
def _rates_at(system: System, x: Checked, t: Checked) -> dict[str, PerSpecies]:
    return limited_values(system.model, system.in_every_patch(x), jnp.asarray(t))


@compiled
def _own_guess(system: System, rule: Rule) -> FlatOrFull:
    def one(p: Parameters) -> BySpecies:
        return as_vector(rule((), p, 0.0), system.dtype)

    if system.varying:
        return jnp.abs(over_patches(system.model, one))
    return one(system.model._first_patch)


def start_by_rule(system: System, rule: Rule) -> Checked:
    """The densities that a user's function of `p` gives."""
    return state_of(system, "x0", rule.call((), system.model._first_patch, 0.0))


def recorded_rule(system: System, rule: Rule) -> Rule:
    """A further function of the model's densities or parameters, as it is now."""
    return rule.recorded(system.species, system.model._first_patch)
