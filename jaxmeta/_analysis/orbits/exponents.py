"""Long-run rates of stretching, with their errors. Lyapunov and transverse exponents share this."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._results.codes import first_failure, passed_on
from ..._results.status import Status
from ..._system.base import ReadingTimes, System
from ..._system.diffusion import is_ill_posed
from ..._system.tangents import Stretching
from ..._types import Checked, Code

# The usual rtol and atol. An exponent is an average, and needs less than a trajectory does.
TOLERANCES = (1e-7, 1e-11)
BATCHES = 16


class Exponents(NamedTuple):
    """Exponents, their standard errors, and their running values at each reading but the first."""

    values: Float[Array, " exponent"]
    error: Float[Array, " exponent"]
    running: Float[Array, "time exponent"]


def exponents_of(logs: Float[Array, "time exponent"], times: ReadingTimes) -> Exponents:
    """The error is by the method of batch means, which is fair if each outlasts the orbit's memory."""
    readings = jnp.asarray(times, logs.dtype)
    elapsed = (readings[1:] - readings[0])[:, None]
    running = logs / elapsed
    batches = min(BATCHES, len(logs))
    ends = np.rint(np.linspace(0, len(logs), batches + 1)[1:]).astype(int) - 1
    gained, spans = (
        jnp.diff(lax.stop_gradient(v[ends] if batches < len(logs) else v), axis=0, prepend=0)
        for v in (logs, elapsed)
    )
    deviations = gained / spans - lax.stop_gradient(running[-1:])
    error = jnp.sqrt((deviations**2).sum(0) / (batches * (batches - 1)))
    error = jnp.where(batches == 1, jnp.inf, error)
    return Exponents(running[-1], jnp.where(running[-1] == -jnp.inf, 0, error), running)


def run_status(system: System, x0: Checked, times: ReadingTimes, run: Stretching) -> Code:
    """What went wrong between a start and an end, if anything."""
    x0, x = (system.in_every_patch(lax.stop_gradient(v)) for v in (x0, run.end.state))
    end = jnp.asarray(times[-1], x.dtype)
    return first_failure(
        passed_on(system.rate_status(0.0, x0)),
        (is_ill_posed(system, 0.0, x0) | is_ill_posed(system, end, x), Status.ILL_POSED),
        passed_on(run.status),
        passed_on(system.rate_status(end, x)),
        ((jnp.minimum(x0, x) < 0).any() & (not system.signed), Status.NEGATIVE_DENSITY),
        ((jnp.isnan(run.logs[-1]) | (run.logs[-1] == jnp.inf)).any(), Status.NOT_FINITE),
    )
