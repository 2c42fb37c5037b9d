"""Environmental noise and fluctuating parameters: their draws, and what those do to a model."""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.densities import PerSpecies
from .._model.local import Map
from .._model.model import Model
from .._model.noise import Environmental, Fluctuating, Weather, shape_in_patch
from .._model.parameters import Parameters, PerPatch
from .._modules import replaced
from .._numerics.random_numbers import Stream, Word, normals
from .._numerics.stochastic import brownian_increments, ornstein_uhlenbeck_step
from .._types import Flag, Scalar, State, Time
from .correlation import Mixed, Mixing, mixing_of
from .equations import over_patches, stacked

# A source's tables of random numbers.
_INCREMENTS, _START, _MEMORY, _BRIDGE = range(4)
# A shorter memory than this share of a step is as good as none, and would divide by 0.
_LEAST_MEMORY = 1e-12


class Draw(NamedTuple):
    """A source's noise over one step, in units of its standard deviation."""

    # A generation's value; in a flow, the increment of W over the root of the step.
    value: Mixed
    # In a flow, how far W strays from a straight line within the step.
    bridge: Mixed | None = None


class Source(eqx.Module):
    """One `Environmental` or fluctuating parameter, on a space.

    Attributes:
        number: Sets its random numbers apart from other sources'.
        entries: The species, or the parameter's entries; each has its own draws.
    """

    noise: Weather
    mixing: Mixing
    memory: Scalar | None
    number: int = eqx.field(static=True)
    entries: int = eqx.field(static=True)

    def _table(self, seed: Stream, table: int) -> Stream:
        return seed.at(np.uint32(self.number), np.arange(self.entries)[:, None]).at(table)

    def _normals(self, seed: Stream, table: int, index: Word, dtype: np.dtype) -> Mixed:
        return self.mixing(normals(self._table(seed, table), index, self.mixing.draws, dtype))

    def at_start(self, seed: Stream, index: Word, dtype: np.dtype) -> Mixed | None:
        """What it remembers at the start: a draw from its stationary distribution."""
        return None if self.memory is None else self._normals(seed, _START, index, dtype)

    def step_over_memory(self, step: float) -> Scalar:
        """Minus the log of its correlation from one step to the next."""
        return step / jnp.maximum(0.0 if self.memory is None else self.memory, _LEAST_MEMORY * step)

    def in_generation(
        self, seed: Stream, index: Word, past: Mixed | None, dtype: np.dtype
    ) -> tuple[Draw, Mixed | None]:
        """A map's draw, and what is remembered of it: an autoregression of order 1."""
        z = self._normals(seed, _INCREMENTS, index, dtype)
        if past is None:
            return Draw(z), None
        length = self.step_over_memory(1.0)
        now = jnp.exp(-length) * past + jnp.sqrt(-jnp.expm1(-2 * length)) * z
        return Draw(now), now

    def in_step(
        self,
        seed: Stream,
        index: Word,
        past: Mixed | None,
        dtype: np.dtype,
        step: float,
        halvings: int,
    ) -> tuple[Draw, Mixed | None]:
        """A flow's draw, and what is remembered of it."""
        table = self._table(seed, _INCREMENTS)
        z = self.mixing(brownian_increments(table, index, halvings, self.mixing.draws, dtype))
        bridge = self._normals(seed, _BRIDGE, index, dtype)
        if past is None:
            return Draw(z, bridge), None
        length = self.step_over_memory(step)
        now, z = ornstein_uhlenbeck_step(
            past, z, self._normals(seed, _MEMORY, index, dtype), length
        )
        if isinstance(self.noise, Fluctuating):
            # The parameter is held at its mean over the step.
            z *= jnp.sqrt(2 / length)
        return Draw(z, -jnp.expm1(-length) * bridge), now

    def sd(self, model: Model, t: Time, x: State) -> Mixed:
        """Each entry's standard deviation in each patch."""
        if isinstance(noise := self.noise, Environmental):
            sd = over_patches(model, lambda p, x: stacked(noise.sd(x, p, t)), x).astype(model.dtype)
            # One that rises without bound as the density falls has nothing to act on at 0.
            return jnp.where(jnp.isinf(sd), 0, sd)
        return jnp.broadcast_to(
            by_entry(noise._number("sd", model.params), model), (self.entries, model.patches)
        )

    def is_impossible(self, model: Model) -> Flag:
        """Whether a swept value is one that the model would have refused."""
        wrong = jnp.asarray(self.mixing.impossible)
        if self.memory is not None:
            needed = isinstance(self.noise, Fluctuating) and not isinstance(model.local, Map)
            wrong |= self.memory <= 0 if needed else self.memory < 0
        return wrong


def sources_of(model: Model) -> tuple[Source, ...]:
    """A parameter's draws follow its name, so that adding other noise leaves them as they were."""
    found: list[Source] = []
    for noise in model.noise:
        if isinstance(noise, Fluctuating):
            number = zlib.crc32(noise.name.encode()) | 1 << 31
            entries = math.prod(shape_in_patch(model.params[noise.name]))
        elif isinstance(noise, Environmental):
            number = 1 + sum(isinstance(one.noise, Environmental) for one in found)
            entries = len(model.species)
        else:
            continue
        given = noise._shared("memory", model.params)
        memory = None if given is None else jnp.asarray(given, model.dtype)
        found.append(Source(noise, mixing_of(model, noise), memory, number, entries))
    return tuple(found)


def by_entry(value: Array | np.ndarray | PerPatch, model: Model) -> Array:
    """A parameter as (entry, patch), or as (entry, 1) if all patches share it."""
    if isinstance(value, PerPatch):
        return value.values.reshape(model.patches, -1).T
    return jnp.asarray(value, model.dtype).reshape(-1, 1)


def with_values(model: Model, name: str, values: Mixed) -> Model:
    """The model with one parameter set in each patch."""
    shape = (model.patches, *shape_in_patch(model.params[name]))
    return replaced(model, params=model.params | {name: PerPatch(values.T.reshape(shape))})


def in_weather(
    model: Model, sources: Sequence[Source], draws: Sequence[Draw], t: Time, x: State
) -> Model:
    """The model with each fluctuating parameter at its drawn values."""
    now = model
    for source, draw in zip(sources, draws, strict=True):
        if isinstance(source.noise, Fluctuating):
            mean = by_entry(model.params[source.noise.name], model)
            now = with_values(now, source.noise.name, mean + source.sd(model, t, x) * draw.value)
    return now


def growth_only(model: Model) -> Model:
    """The first half of a map's generation."""
    return replaced(model, movement=None, pulses=())


def movement_only(model: Model) -> Model:
    """The second half. It is for use within a traced program, since its rule is not recorded."""

    def unchanged(x: PerSpecies, p: Parameters, t: Time) -> PerSpecies:
        return x

    return replaced(model, local=replaced(model.local, rule=unchanged), pulses=())
