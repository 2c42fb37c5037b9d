"""Systems in continuous time."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._numerics.integrate import Solution, integrate
from .._numerics.linear import positions
from .._results.codes import first_failure
from .._results.status import Status
from .._types import ByTime, Code, Number, Scalar, Vector
from .base import Extension, Path, ReadingTimes, System
from .integrator import Integrator
from .tangents import Linearisation, Stretching, Tangents, Vectors, diagonal, no_growth, orthonormal


class ContinuousTime(System):
    """Time is any number."""

    dynamics = "flow"
    is_map = False

    def reading_times(
        self, duration: Number | None, transient: Number | None, count: int
    ) -> ReadingTimes:
        length = self.checked_duration("duration", duration)
        first = (
            length / 10
            if transient is None
            else self.checked_duration("transient", transient, above=False)
        )
        return (first + length * np.linspace(0, 1, count + 1)).astype(self.dtype)


class FlowSystem(ContinuousTime):
    """Ordinary differential equations."""

    def follow(
        self,
        y0: Array,
        times: ByTime,
        integrator: Integrator,
        schedule: Hashable = None,
        extension: Extension | None = None,
    ) -> Path:
        def field(t: Scalar, y: Array, args: tuple[System, Extension | None]) -> Array:
            system, extension = args
            return system.advance(t, y) if extension is None else extension(system, t, y)

        padded = self.patches_in_use is not None and y0.shape[-1] == self.patches
        entries = self.patches_in_use * (y0.size // self.patches) if padded else None
        densities = not self.signed and extension is None
        found = integrate(
            field,
            y0,
            times,
            (self.ready(), extension),
            integrator,
            densities=densities,
            entries=entries,
        )
        return Path(found.states, _status(found), found.steps)

    def stretch(
        self,
        linearisation: Linearisation,
        start: Tangents,
        times: ReadingTimes,
        integrator: Integrator,
        stop: Scalar | None = None,
    ) -> Stretching:
        """The continuous QR method (Dieci, Russell & Van Vleck 1997).

        The vectors turn without changing their lengths, whose logs are integrated beside them. So a
        direction that contracts fast does not shorten the steps.
        """
        rank = linearisation.rank
        start = start._replace(vectors=orthonormal(start.vectors, rank)[0])
        y0, unpacked = ravel_pytree((start, no_growth(start.vectors, rank)))

        def field(t: Scalar, y: Vector, args: tuple[System, Linearisation]) -> Vector:
            (system, linearisation), (now, _) = args, unpacked(y)
            units, weights = orthonormal(now.vectors, rank)
            moved = linearisation(system, t, now._replace(vectors=units))
            turning, growth = _turning(units, moved.vectors, rank)
            # Keeping the weights fixed makes the solver's small errors neutral, not growing.
            return ravel_pytree((moved._replace(vectors=_combined(weights, turning)), growth))[0]

        densities = not self.signed and np.arange(len(y0)) < start.state.size
        every = jnp.concatenate([jnp.zeros(1, y0.dtype), jnp.asarray(times, y0.dtype)])
        found = integrate(
            field, y0, every, (self.ready(), linearisation), integrator, densities=densities
        )
        _, logs = jax.vmap(unpacked)(found.states[1:])
        return Stretching(unpacked(found.states[-1])[0], logs[1:] - logs[:1], _status(found))


def _combined(weights: Array, vectors: Vectors) -> Vectors:
    return (weights * vectors[:, None]).sum(0)


def _turning(units: Vectors, moved: Vectors, rank: int) -> tuple[Vectors, Array]:
    """For orthonormal Q, given J Q: dQ/dt = J Q - Q U, and U's diagonal.

    U is the triangular matrix that keeps Q orthonormal.
    """
    rates = (units[:, None] * moved[None]).sum(tuple(range(2, 2 + rank)), keepdims=True)
    row, column = (positions(len(units), axis, rates.ndim) for axis in (0, 1))
    upper = jnp.where(row < column, rates + jnp.swapaxes(rates, 0, 1), rates * (row == column))
    return moved - _combined(upper, units), diagonal(rates, rank)


def _status(found: Solution) -> Code:
    return first_failure((found.stiff, Status.STIFF), (found.failed, Status.DIVERGED))
