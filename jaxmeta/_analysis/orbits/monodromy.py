"""What one period of a cycle does to small departures from it."""

import jax.numpy as jnp
from jax import Array, lax

from ..._system.base import ReadingTimes, System
from ..._system.chosen_modes import ChosenModes
from ..._system.integrator import Integrator
from ..._system.tangents import OfWholeState, Tangents, from_parts, real_parts
from ..._types import ByMode, BySpecies, Code, FlatOrFull, Matrix, ModeMatrices, Scalar


def own_sizes(system: System, x: FlatOrFull) -> FlatOrFull:
    """The size against which each entry's change is judged: a density's own, however low it is."""
    x = abs(lax.stop_gradient(x))
    largest = jnp.where(x.max() > 0, x.max(), 1)
    return jnp.where((x > 0) & (not system.signed), x, largest)


def monodromy(
    system: System, x: FlatOrFull, period: Scalar, steps: int, integrator: Integrator
) -> tuple[FlatOrFull, Matrix, Code]:
    """The state one period on, its derivative by the start, and a status."""
    sizes = _first_departures(system, x)
    start = Tangents(x, jnp.diag(sizes).reshape(1, x.size, *x.shape))
    times = period_times(system, period, steps)
    run = system.stretch(OfWholeState(1 + x.ndim), start, times, integrator, period)
    matrix = run.end.vectors.reshape(x.size, x.size).T * jnp.exp(run.logs[0, 0])
    return run.end.state, matrix / sizes[None], run.status


def mode_monodromy(
    system: System,
    x: BySpecies,
    period: Scalar,
    steps: int,
    modes: ChosenModes,
    integrator: Integrator,
) -> tuple[ModeMatrices, ByMode | None, Code]:
    """Each mode's matrix over a period; a flow's determinants, by Liouville's formula; a status."""
    sizes = _first_departures(system, x).astype(modes.values[0].dtype)
    vectors = jnp.broadcast_to(jnp.diag(sizes)[:, :, None], (len(x), len(x), modes.count))
    start = Tangents(x, real_parts(vectors)[None], jnp.zeros((modes.parts, modes.count), x.dtype))
    times = period_times(system, period, steps)
    run = system.stretch(modes.linearisation, start, times, integrator, period)
    matrices = from_parts(run.end.vectors[0] * jnp.exp(run.logs)[None]) / sizes[None, :, None]
    traces = run.end.traces
    return matrices, None if traces is None else jnp.exp(from_parts(traces)), run.status


def period_times(system: System, period: Scalar, steps: int) -> ReadingTimes:
    """The times for `stretch` over one period. A map's loop has a fixed number of `steps`."""
    return (0, steps) if system.is_map else jnp.stack([0 * period, period])


def _first_departures(system: System, x: FlatOrFull) -> Array:
    """One for each entry, of length 1 together. Each is in its species' own unit, whatever that is."""
    by_species = own_sizes(system, abs(x).reshape(len(x), -1).max(1))
    sizes = jnp.repeat(by_species / by_species.max(), x.size // len(x))
    sizes = jnp.maximum(sizes, jnp.finfo(x.dtype).tiny ** 0.25)
    return sizes / jnp.linalg.norm(sizes)
