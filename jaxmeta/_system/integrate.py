"""Integrate dy/dt = field(t, y, args). Every analysis of a flow comes through here."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from .._numerics.forward import march
from .._numerics.fusion import apart
from .._numerics.solvers import Controller, Explicit
from .._numerics.stepping import Accuracy
from .._results import checks
from .._results.messages import one_of
from .._results.result import in_sweep
from .._results.status import Status, first_failure

Field = Callable[[Any, Array, Any], Array]
Path = tuple[Array, Array, Array]


class Integrator(eqx.Module):
    """The user's choices for integrating a flow."""

    rtol: Any
    atol: Any
    max_step: Any
    solver: Any  # None is the explicit solver of `solvers.py`
    derivatives: str = eqx.field(static=True)
    sweeping: bool = eqx.field(static=True)


def integrator(
    dtype: Any,
    rtol: Any = None,
    atol: Any = None,
    solver: Any = "explicit",
    *,
    max_step: Any = None,
    derivatives: str = "reverse",
    usual: tuple[float, float] = (1e-8, 1e-12),
) -> Integrator:
    """Check the choices, and fill in `usual` tolerances as far as the precision allows."""
    eps = float(np.finfo(dtype).eps)
    rtol = (
        max(usual[0], 84 * eps) if rtol is None else checks.number("rtol", rtol, 0, 1, above=True)
    )
    atol = max(usual[1], eps / 12) if atol is None else checks.number("atol", atol, 0, above=True)
    if not checks.traced(rtol) and rtol < 4 * eps:
        remedy = " or a float64 model" if eps > 1e-10 else ""
        raise ValueError(
            f"rtol={float(rtol):g} is beyond {np.dtype(dtype).name}, which rounds at {eps:.1e}. "
            f"Use an rtol of {4.2 * eps:.0e} or more{remedy}."
        )
    max_step = np.inf if max_step is None else checks.number("max_step", max_step, 0, above=True)
    one_of("derivatives", derivatives, ("reverse", "forward"))
    if not isinstance(solver, diffrax.AbstractSolver):
        one_of("solver", solver, ("explicit", "stiff"))
        solver = diffrax.Kvaerno5() if solver == "stiff" else None
    elif not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"solver {type(solver).__name__} has no error estimate to choose its steps by; "
            "pass an adaptive one, such as diffrax.Dopri8()."
        )
    rtol, atol, max_step = (jnp.asarray(v, dtype) for v in (rtol, atol, max_step))
    return Integrator(rtol, atol, max_step, solver, derivatives, in_sweep())


def integrate(
    field: Field,
    y0: Array,
    times: Array,
    args: Any,
    how: Integrator,
    *,
    densities: Any = False,
    entries: Any = None,
) -> Path:
    """The states at `times` (NaN after a failure), a status, and the number of steps tried."""
    entries = jnp.asarray(y0.size if entries is None else entries, y0.dtype)
    # An implicit solver's Newton noise would trip the sign rule at every step size.
    densities = densities if how.solver is None else False
    accuracy = Accuracy(how.rtol, how.atol, how.max_step, entries, densities)
    arrays, rest = eqx.partition((y0, times, args, accuracy, how), eqx.is_array)

    def with_diffrax(arrays: Any, reversible: bool = False) -> Path:
        return _diffeqsolve(field, reversible, *eqx.combine(arrays, rest))

    def without_derivatives(arrays: Any) -> Path:
        if not how.sweeping or how.solver is not None:
            return with_diffrax(arrays)
        y0, times, args, accuracy, _ = eqx.combine(arrays, rest)
        return march(apart(lambda t, y: field(t, y, args)), y0, times, accuracy)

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
) -> Path:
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
    status = first_failure(
        (solution.result == diffrax.RESULTS.max_steps_reached, Status.STIFF),
        (solution.result != diffrax.RESULTS.successful, Status.DIVERGED),
    )
    reached = jnp.expand_dims(solution.ts == times[1:], range(1, 1 + y0.ndim))  # type: ignore[arg-type]
    states = jnp.where(reached | (status == 0), solution.ys, jnp.nan)  # type: ignore[arg-type]
    return (
        jnp.concatenate([y0[None], states]),
        status,
        solution.stats["num_steps"].astype(jnp.int32),
    )
