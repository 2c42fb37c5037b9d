"""A natural unit for each species, so that no answer depends on the units that a user chose."""

import jax.numpy as jnp
from jax import lax

from .._types import BySpecies, FlatOrFull
from .base import System
from .tangents import InUnits, Linearisation

# Units that are nearer to each other than this do no harm, and are left alone.
_HARMLESS = 1e3


def species_units(system: System, x: FlatOrFull) -> BySpecies:
    """Units in which no entry of one patch's Jacobian is far above its fastest rate, on orbits from `x`.

    A density alone cannot tell a small unit from a rare species. So a species' unit is at least the
    density at which it would change another's per-capita growth by that rate; and at least what the
    others feed it in the time that the rate sets.
    """
    k = len(x)
    system, x = lax.stop_gradient((system, x))
    size = abs(x).reshape(k, -1).max(1)
    jacobian = jnp.nan_to_num(abs(system.isolated({}).jacobian(0.0, size)), nan=0, posinf=0)
    # The diagonal and the products of opposite entries are the same in any units.
    fastest = (jnp.sqrt(jacobian) * jnp.sqrt(jacobian.T)).max()
    effects = jnp.where(jnp.eye(k, dtype=bool), 0, jacobian) / jnp.where(
        fastest > 0, fastest, jnp.inf
    )
    per_capita = (effects / jnp.where(size > 0, size, jnp.inf)[:, None]).max(0)
    largest = jnp.where(size.max() > 0, size.max(), 1)
    units = jnp.maximum(size, 1 / jnp.maximum(per_capita, 1 / largest))
    units = lax.fori_loop(
        0, k - 1, lambda _, units: jnp.maximum(units, (effects * units[None]).max(1)), units
    )
    return jnp.where(units.max() > _HARMLESS * units.min(), units / units.max(), 1)


def in_own_units(
    system: System, x: FlatOrFull, plain: Linearisation, shape: tuple[int, ...]
) -> Linearisation:
    """A linearisation for long runs. `shape` is the vectors' rank, with -1 for the species and 1 elsewhere.

    A map's vectors need not turn smoothly, so units do it no harm.
    """
    if len(x) == 1 or system.is_map:
        return plain
    return InUnits(plain, species_units(system, x).reshape(shape))
