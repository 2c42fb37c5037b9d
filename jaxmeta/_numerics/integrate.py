"""Integrate dy/dt = field(t, y, args). Every analysis of a flow comes through here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from .forward import march
from .solvers import Controller, Explicit
from .stepping import Accuracy

Field = Callable[[Any, Array, Any], Array]


class Solution(NamedTuple):
    states: Array
    stiff: Array
    failed: Array
    steps: Array


class Integrator(eqx.Module):
    """The user's choices for integrating a flow."""

    rtol: Any
    atol: Any
    max_step: Any
    solver: Any  # None is the explicit solver of `solvers.py`
    derivatives: str = eqx.field(static=True)


def integrate(
    field: Field,
    y0: Array,
    times: Array,
    args: Any,
    how: Integrator,
    *,
    densities: Any = False,
    entries: Any = None,
) -> Solution:
    """The states at `times` (NaN after a failure), a status, and the number of steps tried."""
    entries = jnp.asarray(y0.size if entries is None else entries, y0.dtype)
    # An implicit solver's Newton noise would trip the sign rule at every step size.
    densities = densities if how.solver is None else False
    accuracy = Accuracy(how.rtol, how.atol, how.max_step, entries, densities)
    arrays, rest = eqx.partition((y0, times, args, accuracy, how), eqx.is_array)

    def with_diffrax(arrays: Any, reversible: bool = False) -> Solution:
        return _diffeqsolve(field, reversible, *eqx.combine(arrays, rest))

    def without_derivatives(arrays: Any) -> Solution:
        if how.solver is not None:
            return with_diffrax(arrays)
        y0, times, args, accuracy, _ = eqx.combine(arrays, rest)
        return Solution(*march(lambda t, y: field(t, y, args), y0, times, accuracy))

    # The checkpointed loop is slow to trace and compile, so only a derivative pays for it.
    if how.derivatives == "forward":
        either: Any = jax.custom_jvp(without_derivatives)
        either.defjvp(lambda primals, tangents: jax.jvp(with_diffrax, primals, tangents))
    else:
        either = jax.custom_vjp(without_derivatives)
        either.defvjp(
            lambda arrays: jax.vjp(lambda a: with_diffrax(a, True), arrays),
            lambda pull, cotangent: pull(cotangent),
        )
    return either(arrays)


def _diffeqsolve(
    field: Field,
    reversible: bool,
    y0: Array,
    times: Array,
    args: Any,
    accuracy: Accuracy,
    how: Integrator,
) -> Solution:
    controller: Any = Controller(
        rtol=how.rtol,
        atol=how.atol,
        norm=optx.rms_norm,
        accuracy=accuracy,
        span=times[-1] - times[0],
    )
    if how.solver is not None and len(times) > 2:
        # Implicit solvers take long steps and interpolate them coarsely.
        controller = diffrax.ClipStepSizeController(
            controller, step_ts=jax.lax.stop_gradient(times)
        )
    reverse = diffrax.RecursiveCheckpointAdjoint(
        checkpoints=int(np.clip(2**24 // y0.size, 16, 256))
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        Explicit(accuracy, times[-1]) if how.solver is None else how.solver,
        times[0],
        times[-1],
        None,
        y0,
        args,
        saveat=diffrax.SaveAt(ts=times[1:]) if len(times) > 2 else diffrax.SaveAt(t1=True),
        stepsize_controller=controller,
        adjoint=reverse if reversible else diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    failed = solution.result != diffrax.RESULTS.successful
    reached = jnp.expand_dims(solution.ts == times[1:], range(1, 1 + y0.ndim))  # type: ignore[arg-type]
    states = jnp.where(reached | ~failed, solution.ys, jnp.nan)  # type: ignore[arg-type]
    return Solution(
        jnp.concatenate([y0[None], states]),
        solution.result == diffrax.RESULTS.max_steps_reached,
        failed,
        solution.stats["num_steps"].astype(jnp.int32),
    )
