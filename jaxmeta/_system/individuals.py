"""Maps of whole individuals: Poisson offspring, each of which then moves by itself."""

from collections.abc import Sequence
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._model.densities import is_zero
from .._model.model import Model
from .._model.movement import DoubleJump
from .._model.noise import Demographic
from .._model.rules import Rule
from .._modules import replaced
from .._numerics.counts import binomial, poisson
from .._numerics.random_numbers import Stream
from .._results.codes import first_failure, passed_on
from .._results.status import Status
from .._space.routes import Routes, routes_of
from .._types import Count, Flag, Scalar, State, Time
from .equations import over_patches, stacked
from .maps import MapSystem
from .noisy import Progress
from .noisy_maps import NoisyMap
from .weather import Draw

Individuals = Float[Array, "species patch"]

# A generation's tables of random numbers. Those of a second jump follow those of the first.
_BIRTHS, _PULSES, _LEAVING, _LANDING = range(4)
# Up to this many routes are written out, so that their targets are known when compiling.
_FEW_ROUTES = 3


def capacities(model: Model) -> Individuals:
    """The individuals in each patch at a density of 1, with a row for each space."""
    (noise,) = (one for one in model.noise if isinstance(one, Demographic))
    sizes = jnp.stack([space._sizes() for space in model._spaces]).astype(float)
    # Padding has no size.
    return jnp.asarray(noise._shared("size", model.params), float) * jnp.where(sizes > 0, sizes, 1)


def chance_rules(model: Model) -> dict[str, Rule]:
    """The chance of each jump in turn, by the movement rule's name for it."""
    names = ("leaving", "jump_again") if isinstance(model.movement, DoubleJump) else ("leaving",)
    return {name: getattr(model.movement, name) for name in names if model.movement is not None}


@jax.custom_jvp
def _without_slope(values: Array) -> Array:
    return values


@_without_slope.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise TypeError(
        "Demographic noise draws whole numbers, so a path has no derivative. Differentiate jm.fluctuations, "
        "or a model whose only noise is Environmental."
    )


class IndividualMap(NoisyMap):
    """Densities stay the state; they are whole numbers of individuals over each patch's capacity."""

    has_individuals = True
    # One for each space, once the system is ready.
    routes: tuple[Routes, ...] = ()

    def ready(self) -> Self:
        system = super().ready()
        return (
            system
            if self.model.movement is None
            else replaced(system, routes=tuple(map(routes_of, system.spaces)))
        )

    def expected(self, run: Progress, draws: Sequence[Draw]) -> State:
        return super()._under(run, draws).x

    def _under(self, run: Progress, draws: Sequence[Draw], share: Scalar | None = None) -> Progress:
        t, capacity, patches = (
            self.time_after(run.steps),
            capacities(self.model),
            np.arange(self.patches)[None],
        )
        model, grown, negative = self._grown(run, draws)
        by_species = self.seed.at(0, np.arange(len(grown))[:, None])
        tables = [by_species.at(self._index(run.steps), table) for table in range(_LANDING + 3)]

        def densities(counts: Individuals) -> State:
            return (counts / capacity).astype(self.dtype)

        mean = _without_slope(self.without_padding(grown.astype(float) * capacity, fill=0))
        counts = poisson(tables[_BIRTHS].at(0, patches), mean)
        born, crowded = densities(counts), jnp.zeros((), bool)
        if model.movement is not None:
            counts, crowded = self._moved(model, t, born, counts, tables[_LEAVING:])
        x = densities(counts)
        if model.pulses:
            # A pulse's fraction of an individual becomes the chance of one more.
            after = MapSystem(model).pulsed(t, x)
            rounded = jnp.floor(
                after.astype(float) * capacity + tables[_PULSES].at(0, patches).uniform()
            )
            x = jnp.where(after == x, x, densities(rounded))
        fault = first_failure(
            passed_on(run.fault),
            ((mean < 0).any(), Status.NEGATIVE_DENSITY),
            (crowded, Status.BAD_RATE),
        )
        return self._checked(run._replace(fault=fault), model, born, x, negative)

    def _moved(
        self, model: Model, t: Time, born: State, counts: Individuals, tables: list[Stream]
    ) -> tuple[Individuals, Flag]:
        """After movement, whose chances are set by the densities `born`; and whether a chance is above 1."""
        rules, patches = list(chance_rules(model).values()), np.arange(self.patches)[None]

        def in_patches(rule: Rule) -> Array:
            chances = over_patches(model, lambda p, x: stacked(rule(x, p, t)), born)
            return _without_slope(chances.astype(float))

        chances = [in_patches(rule) for rule in rules]
        written = rules[0](born[:, 0], model._first_patch, t)
        moving = [
            i for i in range(len(born)) if isinstance(written, Array) or not is_zero(written[i])
        ]
        groups = [(0, moving)] if len(self.spaces) == 1 else [(i, [i]) for i in moving]
        crowded = jnp.zeros((), bool)
        for index, species in groups if moving else ():
            rows, departures = np.array(species), self.spaces[index]._departures()
            own = [Stream(table.low[rows], table.high[rows]) for table in tables]
            settled, arrived = jnp.zeros_like(counts[rows]), counts[rows]
            for chance, leaving, landing in zip(chances, own[::2], own[1::2], strict=False):
                chance = chance[rows] if departures is None else chance[rows] * departures[None]
                crowded |= departures is not None and (chance > 1 + 1e-6).any()
                left = binomial(leaving.at(0, patches), arrived, chance)
                settled, arrived = (
                    settled + (arrived - left),
                    _landed(self.routes[index], landing, left),
                )
            counts = counts.at[rows].set(settled + arrived)
        return counts, crowded


def _landed(routes: Routes, table: Stream, left: Individuals) -> Individuals:
    """Multinomial landings, as a binomial draw for one route after another."""
    patches = np.arange(left.shape[1])[None]

    def take(
        route: Count | int, state: tuple[Individuals, Individuals], everyone: bool = False
    ) -> tuple[Individuals, Individuals]:
        (undecided, landed), (targets, chance) = state, routes(route)
        taking = (
            undecided if everyone else binomial(table.at(route, patches), undecided, chance[None])
        )
        return undecided - taking, landed.at[:, targets].add(taking, mode="drop")

    state, drawn = (left, jnp.zeros_like(left)), routes.count - routes.exhaustive
    if routes.count > _FEW_ROUTES:
        state = lax.fori_loop(0, drawn, take, state)
    else:
        for route in range(drawn):
            state = take(route, state)
    return (take(drawn, state, True) if routes.exhaustive else state)[1]
