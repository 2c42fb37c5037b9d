"""Lyapunov exponents of the whole system."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._model.model import Model
from ..._model.states import in_every_patch, start_of, without_padding
from ..._modules import replaced
from ..._numerics.eigen import in_descending_order
from ..._results import checks
from ..._results.result import Result, aside, blanked, reported, variable
from ..._system.integrate import Integrator, integrator
from ..._system.tangents import generic_vectors, in_full, stretch
from .exponents import TOLERANCES, marks_of, rates_of, run_status


class Lyapunov(Result):
    """How fast nearby orbits part, in natural log a unit of time or a generation.

    Attributes:
        exponents: (count,), largest first. Minus infinity marks a superstable orbit.
        error: (count,) standard errors, from 16 stretches of the run.
        state: The last densities, (species, patch).
        history: (time, count) running exponents, if asked for.
        times: The times of `history`.
    """

    exponents: Array = variable("exponent")
    error: Array = variable("exponent")
    state: Array = variable("species", "patch")
    history: Array | None = variable("time", "exponent")
    times: Any = aside()
    species: tuple[str, ...] = aside(static=True)

    def _coordinates(self) -> dict[str, Any]:
        return {"species": self.species, "time": self.times}


def lyapunov(
    model: Model,
    x0: Any,
    duration: float,
    *,
    transient: float | None = None,
    count: int = 1,
    history: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "explicit",
    max_step: float | None = None,
    derivatives: str = "reverse",
) -> Lyapunov:
    """The largest Lyapunov exponents along the orbit from `x0`. No Jacobian is formed.

    Args:
        model: The model.
        x0: The start, at time 0. A flat one stays flat; `perturb` it to let patterns form.
        duration: The time to measure over, after the transient.
        transient: The time to leave out; a tenth of `duration` by default.
        count: How many exponents.
        history: At how many times (16 at least) to give the running exponents; 0 for none.
        rtol, atol, solver, max_step, derivatives: As for `simulate`, but 1e-7 and 1e-11 by default.
    """
    x0 = start_of(model, x0)
    count, states = checks.whole("count", count), len(model.species) * model.patches
    if count > states:
        raise ValueError(f"count is {count}, but the system has {states} exponents; lower it.")
    marks = marks_of(model, duration, transient, history)
    how = integrator(
        model.dtype,
        rtol,
        atol,
        solver,
        max_step=max_step,
        derivatives=derivatives,
        usual=TOLERANCES,
    )
    found = largest_exponents(model, x0, marks, count, how)
    if history:
        return reported(replaced(found, times=checks.floats("times", marks[1:])), "lyapunov")
    return reported(replaced(found, history=None), "lyapunov")


@eqx.filter_jit
def largest_exponents(model: Model, x0: Array, marks: Any, count: int, how: Integrator) -> Lyapunov:
    """`lyapunov` on checked arguments."""
    x0 = in_every_patch(model, x0)
    vectors = without_padding(model, generic_vectors((count, *x0.shape), x0.dtype), fill=0)
    run = stretch(model, in_full, x0, vectors, 2, marks, model, how)
    status = run_status(model, x0, run.state, marks[-1], run, how)
    found = rates_of(run.logs, marks)
    exponents, error = in_descending_order(found.exponents, found.exponents, found.error)
    key = jnp.broadcast_to(found.exponents[:, None], found.running.T.shape)
    (running,) = in_descending_order(key, found.running.T)
    failed = status != 0
    if model._spaces[0]._count is not None:
        failed |= jnp.arange(count) >= model._spaces[0]._count * len(x0)
    return Lyapunov(
        status,
        blanked(failed, exponents),
        blanked(failed, error),
        blanked(status != 0, without_padding(model, run.state)),
        blanked(jnp.atleast_2d(failed), running.T),
        None,
        model.species,
    )
