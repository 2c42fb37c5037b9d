"""Simulation of the whole system."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.infection import AgeOfInfection
from ..._model.model import Model
from ..._model.states import in_every_patch, start_of, without_padding
from ..._modules import replaced
from ..._results import checks
from ..._results.result import Result, aside, note, reported, variable
from ..._results.status import Status, first_failure, passed_on
from ..._space.base import Space
from ..._system.epidemic import follow_epidemic, steps_for
from ..._system.equations import advance, rate_status
from ..._system.integrate import Integrator, integrator
from ..._system.orbit import follow, runs_of
from ..continuum.diffusion import is_ill_posed


class Simulation(Result):
    """A run of the whole system.

    Attributes:
        densities: (time, species, patch); NaN from the moment of a numerical failure.
        steps: The solver's steps, rejected ones included, or a map's generations.
        dynamics: "flow" or "map".
        times: The times asked for.
        species: The names along the species axis.
    """

    densities: Array = variable("time", "species", "patch")
    steps: Array = variable()
    dynamics: str = note()
    times: Array = aside()
    species: tuple[str, ...] = aside(static=True)
    _space: Space = aside()

    def _coordinates(self) -> dict[str, Any]:
        return {"time": self.times, "species": self.species}


def simulate(
    model: Model,
    x0: Any,
    times: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "explicit",
    max_step: float | None = None,
    derivatives: str = "reverse",
) -> Simulation:
    """Follow the model from `x0` at `times[0]`, and give its densities at `times`.

    Args:
        model: The model.
        x0: The start, (species,) for a flat one or (species, patch).
        times: Increasing times; for a map, whole generations. There is no limit on steps.
        rtol: A flow's relative error a step: 1e-8 by default, 1e-5 in float32.
        atol: Its absolute error a step: 1e-12 by default, 1e-8 in float32.
        solver: "explicit" (Tsit5), "stiff" (Kvaerno5), or any adaptive diffrax solver.
        max_step: The longest step; set it below the length of a short seasonal pulse.
        derivatives: "reverse" serves `jax.grad` of a flow; "forward" serves `jax.jacfwd` and
            `jax.jvp`. A map takes both.
    """
    times = checked_times(model, times)
    x0 = start_of(model, x0, times[0])
    how = integrator(model.dtype, rtol, atol, solver, max_step=max_step, derivatives=derivatives)
    runs: Any = runs_of(times) if model._is_map and not checks.traced(times) else ()
    runs = steps_for(model, times) if isinstance(model.local, AgeOfInfection) else runs
    times = times.astype(model.dtype)
    # The times are put back as given, so that they stay concrete under jit.
    return reported(replaced(_simulate(model, x0, times, how, runs), times=times), "simulate")


def checked_times(model: Model, times: Any) -> Any:
    """Output times that the model can reach."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jm.Model, got {model!r}.")
    times = checks.floats("times", times)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(
            f"times must list the start and at least one later time, such as "
            f"numpy.linspace(0, 100, 201); got shape {times.shape}."
        )
    if checks.traced(times):
        return times
    if (wrong := np.diff(times.astype(model.dtype), prepend=-np.inf) <= 0).any():
        raise ValueError(f"times must increase, but holds {checks.first(times, wrong)}; sort them.")
    if model._is_map and (wrong := times % 1 != 0).any():
        raise ValueError(
            f"times holds {checks.first(times, wrong)}, but a map counts whole generations; "
            "use numpy.arange."
        )
    return times


@eqx.filter_jit
def _simulate(model: Model, x0: Array, times: Array, how: Integrator, runs: Any) -> Simulation:
    x0 = in_every_patch(model, x0)
    if isinstance(model.local, AgeOfInfection):
        states, status, steps = follow_epidemic(model, x0, times, runs)
    else:
        states, status, steps = follow(model, advance, x0, times, model, how, runs)
    if not model._is_map and not model.signed:
        # Interpolation can dip below zero by the tolerance. Only the output is lifted.
        dip = (states < 0) & (states > -100 * how.atol)
        states -= lax.stop_gradient(jnp.where(dip, states, 0))
    rates = jax.vmap(rate_status, (None, 0, 0))(model, states, times)
    negative = (states < 0).any() & (not model.signed)
    status = first_failure(
        passed_on(rates[0]),
        (jnp.any(jax.vmap(is_ill_posed, (None, 0, 0))(model, states, times)), Status.ILL_POSED),
        ((x0 < 0).any() & negative, Status.NEGATIVE_DENSITY),
        passed_on(status),
        passed_on(rates.max()),
        (negative, Status.NEGATIVE_DENSITY),
    )
    states = without_padding(model, states)
    dynamics = "map" if model._is_map else "flow"
    return Simulation(status, states, steps, dynamics, times, model.species, model._spaces[0])
