"""An equilibrium's or a cycle's equations and their derivatives, each compiled once."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.orbits.cycles import mode_monodromy
from .._numerics.integrate import Integrator
from .._system.base import Extension, System
from .._system.chosen_modes import ChosenModes
from .._types import Time

SAMPLES = 16


class Evaluated(NamedTuple):
    """Each field has the segments of a cycle along its first axis; an equilibrium has one."""

    # The rate or next state of an equilibrium, or where a segment ends.
    value: Any
    # Its derivatives, (segment, entry, entry + parameter).
    slopes: Any
    # A flat state's mode matrices, (segment, mode, species, species); otherwise None.
    matrices: Any
    # A flow's rates at the start and the end of each segment.
    rates: Any
    path: Any
    status: Any


def at_values(model: System, names: tuple[str, ...], values: Any) -> System:
    """The model with these parameters."""
    return model.with_params(**dict(zip(names, values, strict=True)))


class _WithSlopes(Extension):
    """Advance a state, y[0], together with its derivatives by each entry and each parameter."""

    names: tuple[str, ...] = eqx.field(static=True)
    values: Array

    def __call__(self, system: System, t: Time, y: Array) -> Array:
        changes = jnp.eye(len(y) - 1, len(self.names), len(self.names) + 1 - len(y), y.dtype)

        def field(x: Array, values: Array) -> Array:
            return at_values(system, self.names, values).advance(t, x)

        value, linear = jax.linearize(field, y[0], self.values)
        return jnp.concatenate([value[None], jax.vmap(linear)(y[1:], changes)])


@functools.partial(jax.jit, static_argnames="names")
def evaluate(
    model: System,
    names: tuple[str, ...],
    states: Array,
    length: Array,
    values: Array,
    how: Integrator | None,
) -> Evaluated:
    """Linearise at each of `states`, or with `how` along a flow's segments of this length."""
    field, here = _WithSlopes(names, values), at_values(model, names, values)
    zero = jnp.zeros((), states.dtype)

    def segment(x: Array) -> Evaluated:
        directions = jnp.eye(x.size + len(names), x.size, dtype=x.dtype).reshape(-1, *x.shape)
        y = jnp.concatenate([x[None], directions])
        modes, matrices = ChosenModes(here, None) if x.ndim == 1 else None, None
        if how is None:
            y, path, rates = field(model, zero, y), x[None], None
            if modes:
                matrices = here.mode_matrices(zero, x, modes.values)
        else:
            times = length * jnp.linspace(0, 1, SAMPLES + 1, dtype=x.dtype)
            ys = here.follow(y, times, how, extension=field).states
            y, path = ys[-1], ys[:-1, 0]
            rates = jnp.stack([here.advance(zero, v).ravel() for v in (x, y[0])])
            if modes:
                matrices = mode_monodromy(here, x, length, 0, modes, how)[0]
        return Evaluated(
            y[0].ravel(),
            y[1:].reshape(-1, x.size).T,
            None if matrices is None else jnp.moveaxis(matrices, 2, 0),
            rates,
            path,
            here.rate_status(zero, x),
        )

    return jax.vmap(segment)(states)


@jax.jit
def _higher_derivatives(model: System, x: Array, vectors: Array) -> tuple[Array, Array]:
    def along(function: Any, vector: Array) -> Any:
        return lambda x: jax.jvp(function, (x,), (vector,))[1]

    second = along(along(lambda x: model.advance(0.0, x), vectors[0]), vectors[1])
    return jax.jvp(second, (x,), (vectors[2],))


def derivative_along(model: System, x: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
    """The second or third derivative of the equations along complex vectors."""
    total = np.zeros(x.size, complex)
    for choice in np.ndindex(*[2] * len(vectors)):
        parts = [v.imag if i else v.real for v, i in zip(vectors, choice, strict=True)]
        found = _higher_derivatives(model, x, np.reshape((parts * 2)[:3], (3, *x.shape)))
        total += 1j ** sum(choice) * np.ravel(found[len(vectors) - 2])
    return total
