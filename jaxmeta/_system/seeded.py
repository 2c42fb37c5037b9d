"""The system that follows a model's noise for one seed; and analyses that leave the noise out."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.model import Model
from .._model.noise import Demographic
from .._model.parameters import PerPatch
from .._modules import replaced
from .._numerics.random_numbers import Stream
from .._results import checks
from .._results.result import Result, Seed, reported
from .._tracing.markers import mark
from .._types import Flag, Number
from .base import System
from .individuals import IndividualMap
from .noisy import NoisySystem
from .noisy_flows import NoisyFlow
from .noisy_maps import NoisyMap
from .weather import sources_of

# A whole number, or the name of a parameter that holds one.
Seeds: TypeAlias = int | np.integer | Array | str | None
Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")

_USUAL_STEP = 0.01
_MOST_HALVINGS = 12


def seeded(
    system: System, seed: Seeds, step: Number | None, halvings: int, **adaptive: object
) -> System:
    """The system with its noise, if it has any. `adaptive` holds the user's choices for a solver."""
    if system.model.noise:
        given = [name for name, value in adaptive.items() if value not in (None, "explicit")]
        if given and not system.is_map:
            raise ValueError(
                f"{given[0]} is not for a noisy flow, whose steps have one length; give step= instead."
            )
        return in_steps(system, seed, step, halvings)
    if step is not None or halvings:
        raise ValueError(
            "step and halvings are for a noisy flow, but the model has no noise; use rtol or max_step."
        )
    return system


def in_steps(system: System, seed: Seeds, step: Number | None, halvings: int) -> NoisySystem:
    """The system that takes steps of one length, with whatever noise the model has."""
    model = system.model
    if seed is None and model.noise:
        raise ValueError(
            "seed is missing, and the model has noise. Give one, such as seed=1; for replicates, sweep "
            'lambda model, seed: ... over {"seed": range(1000)}. '
            "Or use model.without_noise()."
        )
    halvings = checks.whole("halvings", halvings, 0)
    checks.number("halvings", halvings, 0, _MOST_HALVINGS)
    if system.is_map and (step is not None or halvings):
        raise ValueError("step and halvings are for a flow; a map's step is one generation.")
    if checks.traced(step):
        raise TypeError(
            "step sets the number of steps, so it cannot be swept or traced; loop over its values."
        )
    usual = 1.0 if system.is_map else _USUAL_STEP
    length = usual if step is None else float(checks.number("step", step, 0, above=True))
    whole = any(isinstance(one, Demographic) for one in model.noise)
    kind = IndividualMap if whole else NoisyMap if system.is_map else NoisyFlow
    key, bad_seed = _key(system, 0 if seed is None else seed)
    return kind(model, key, bad_seed, sources_of(model), length / 2**halvings, halvings)


def _key(system: System, given: int | np.integer | Array | str) -> tuple[Stream, Flag]:
    """The seed's two words, marked so that a store can record it; and whether a swept one is unfit."""
    seed = system.value_of(given) if isinstance(given, str) else given
    if isinstance(seed, PerPatch):
        raise ValueError(
            f"seed is {given!r}, which differs by patch; name a parameter that holds one number."
        )
    if not checks.traced(seed):
        # As a float, a large whole number would be rounded.
        whole = (
            seed
            if type(seed) is int
            else int(seed)
            if isinstance(seed, np.integer)
            else checks.whole("seed", seed, 0)
        )
        dtype = np.asarray(seed).dtype
        most = 2 ** (np.finfo(dtype).nmant + 1) if dtype.kind == "f" else 2**64
        if not 0 <= whole < most:
            raise ValueError(f"seed must be a whole number from 0 to {most - 1}, got {seed!r}.")
        words = [jnp.asarray(np.uint32(word)) for word in (whole % 2**32, whole >> 32)]
        return Stream(*mark(words, 0, Seed(str(whole)))), jnp.asarray(np.False_)
    value = jnp.asarray(seed)
    if value.ndim:
        raise ValueError(f"seed must be one whole number, got an array of shape {value.shape}.")
    unfit = value < 0
    if jnp.issubdtype(value.dtype, jnp.floating):
        # Beyond this, neighbouring seeds would round to one.
        unfit |= (value % 1 != 0) | (value >= 2.0 ** (jnp.finfo(value.dtype).nmant + 1))
        value = value.astype(int)
    high = value >> 32 if value.dtype.itemsize > 4 else jnp.zeros_like(value)
    return Stream(
        *mark([value.astype(jnp.uint32), high.astype(jnp.uint32)], 0, Seed("swept"))
    ), unfit


def deterministic(
    analysis: Callable[Concatenate[Model, Arguments], Found],
) -> Callable[Concatenate[Model, Arguments], Found]:
    """Make an analysis use a noisy model without its noise, and say so on its result."""

    @functools.wraps(analysis)
    def without_noise(model: Model, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Found:
        if not isinstance(model, Model) or not model.noise:
            return analysis(model, *args, **kwargs)
        result = analysis(model.without_noise(), *args, **kwargs)
        result = replaced(result, noise="left out: this is the model without its noise")
        return reported(result, None) if isinstance(result, Result) else result

    return without_noise  # type: ignore[return-value]
