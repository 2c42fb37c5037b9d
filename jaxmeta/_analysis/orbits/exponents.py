"""Long-run rates of stretching, with their errors. Lyapunov and transverse exponents share this."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.model import Model
from ..._model.states import in_every_patch
from ..._results import checks
from ..._results.status import Status, first_failure, passed_on
from ..._system.equations import rate_status
from ..._system.integrate import Integrator
from ..._system.orbit import generations
from ..._system.tangents import Stretched
from ..continuum.diffusion import is_ill_posed

TOLERANCES = (1e-7, 1e-11)
_BATCHES = 16


class Rates(NamedTuple):
    """Exponents, their standard errors, and their running values at each mark but the first."""

    exponents: Array
    error: Array
    running: Array


def marks_of(model: Model, duration: Any, transient: Any, history: Any = 0) -> Any:
    """The times at which stretching is read. A map's are a tuple, since they fix its loop."""
    count = max(checks.whole("history", history, 0), _BATCHES)
    if model._is_map:
        length = generations("duration", duration, 1)
        first = length // 10 if transient is None else generations("transient", transient)
        spread = np.linspace(0, length, min(count, length) + 1)
        return tuple((first + np.rint(spread).astype(int)).tolist())
    length = checks.number("duration", duration, 0, above=True)
    first = length / 10 if transient is None else checks.number("transient", transient, 0)
    return (first + length * np.linspace(0, 1, count + 1)).astype(model.dtype)


def rates_of(logs: Array, marks: Any) -> Rates:
    """The error is that of a mean of batches, which is fair if each outlasts the orbit's memory."""
    marks = jnp.asarray(marks, logs.dtype)
    elapsed = jnp.expand_dims(marks[1:] - marks[0], range(1, logs.ndim))
    running = logs / elapsed
    batches = min(_BATCHES, len(logs))
    ends = np.rint(np.linspace(0, len(logs), batches + 1)[1:]).astype(int) - 1
    gained, spans = (
        jnp.diff(lax.stop_gradient(v[ends] if batches < len(logs) else v), axis=0, prepend=0)
        for v in (logs, elapsed)
    )
    apart = gained / spans - lax.stop_gradient(running[-1:])
    error = jnp.sqrt((apart**2).sum(0) / (batches * (batches - 1)))
    error = jnp.where(batches == 1, jnp.inf, error)
    return Rates(running[-1], jnp.where(running[-1] == -jnp.inf, 0, error), running)


def run_status(
    model: Model, x0: Array, x: Array, end: Any, run: Stretched, how: Integrator
) -> Array:
    """What went wrong between a start and an end, if anything."""
    x0, x = (in_every_patch(model, lax.stop_gradient(v)) for v in (x0, x))
    floor = 0 if model._is_map else -100 * how.atol
    return first_failure(
        passed_on(rate_status(model, x0, 0.0)),
        (is_ill_posed(model, x0, 0.0) | is_ill_posed(model, x, end), Status.ILL_POSED),
        passed_on(run.status),
        passed_on(rate_status(model, x, jnp.asarray(end, x.dtype))),
        ((x < floor).any() & (not model.signed), Status.NEGATIVE_DENSITY),
        ((jnp.isnan(run.logs[-1]) | (run.logs[-1] == jnp.inf)).any(), Status.NOT_FINITE),
    )
