"""What kind of motion an orbit settles into."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._model.model import Model
from ..._model.states import in_every_patch, start_of, without_padding
from ..._results import checks
from ..._results.result import Result, aside, blanked, reported, variable
from ..._results.status import Status, first_failure, passed_on
from ..._system.integrate import Integrator, integrator
from ..._system.orbit import stride_of
from .exponents import marks_of
from .lyapunov import largest_exponents
from .returns import find_return


class Motion(enum.IntEnum):
    """The kinds of attractor. The numbers are stored: never renumber."""

    FAILED = -1
    #: No species is left.
    EXTINCT = 0
    FIXED = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    DIVERGED = 5
    #: Still closing in on something, or on a cycle longer than `longest`; run for longer.
    UNSETTLED = 6


class Attractor(Result):
    """Where one start ends up.

    Attributes:
        kind: A `Motion` code.
        period: In generations or time; 1 for a map's fixed point, and NaN if there is none.
        patterned: Whether the patches differ at the end.
        persists: (species,) whether each is still present.
        exponent: The largest Lyapunov exponent.
        error: Its standard error.
        state: The last densities, (species, patch).
    """

    kind: Array = variable(codes=Motion)
    period: Array = variable()
    patterned: Array = variable()
    persists: Array = variable("species")
    exponent: Array = variable()
    error: Array = variable()
    state: Array = variable("species", "patch")
    species: tuple[str, ...] = aside(static=True)

    def _coordinates(self) -> dict[str, Any]:
        return {"species": self.species}


def attractor(
    model: Model,
    x0: Any,
    duration: float,
    *,
    transient: float | None = None,
    period: float | None = None,
    longest: int = 64,
    threshold: float = 1e-9,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "explicit",
    max_step: float | None = None,
) -> Attractor:
    """Classify the motion from `x0` by its Lyapunov exponent and by whether it repeats.

    Args:
        model: The model.
        x0: The start, at time 0. A flat one stays flat; `perturb` it to let patterns form.
        duration: The time to measure over, after the transient.
        transient: The time to leave out; as long as `duration` by default.
        period: The forcing's period, for a forced model.
        longest: The most generations, forcing periods or loops that a cycle may take.
        threshold: A species is gone if it is below this in every patch at the end, and not growing.
        rtol, atol, solver, max_step: As for `simulate`.
    """
    x0 = start_of(model, x0)
    if period is not None and not model._is_forced:
        raise ValueError(
            f"period={period} is for a forced model, and this one is not; leave it out."
        )
    marks = marks_of(model, duration, duration if transient is None else transient)
    how = integrator(model.dtype, rtol, atol, solver, max_step=max_step)
    threshold = checks.number("threshold", threshold, 0).astype(model.dtype)
    stride, longest = stride_of(model, period, "attractor"), checks.whole("longest", longest)
    return reported(_attractor(model, x0, marks, stride, longest, threshold, how), "attractor")


@eqx.filter_jit
def _attractor(
    model: Model,
    x0: Array,
    marks: Any,
    stride: Any,
    longest: int,
    threshold: Array,
    how: Integrator,
) -> Attractor:
    model, x0 = lax.stop_gradient((model, x0))
    # A flow's own cycle has one exponent at 0, so it takes a second to tell it from a torus.
    timed = stride is None
    run = largest_exponents(model, x0, marks, min(1 + timed, len(x0) * model.patches), how)
    x = in_every_patch(model, jnp.where(run.status == 0, run.state, in_every_patch(model, x0)))
    rounds = jnp.where(run.status == 0, 1, 0)
    back = find_return(model, x, stride, longest, rounds, 1e-4 if timed else 1e-6, how, marks[-1])
    status = first_failure(passed_on(run.status), passed_on(back.status))
    diverged, known = status == Status.DIVERGED, status == 0

    size, later = abs(x).max(1), abs(in_every_patch(model, back.state)).max(1)
    persists = (size > threshold) | (later > size + how.atol) | model.signed
    # Stretching by a bounded factor, as on a torus, gives an exponent of the order of 1 / duration.
    doubt = 3 * run.error + 3 / jnp.asarray(marks[-1] - marks[0], x.dtype)
    neutral = abs(run.exponents) <= doubt
    chaotic = run.exponents[0] > doubt[0]
    repeats = back.found & (neutral[0] if timed else True)
    kind = first_failure(
        (diverged, Motion.DIVERGED),
        (~known, Motion.FAILED),
        (~persists.any(), Motion.EXTINCT),
        (back.at_rest, Motion.FIXED),
        (repeats, Motion.PERIODIC),
        (chaotic, Motion.CHAOTIC),
        (neutral.all(), Motion.QUASIPERIODIC),
        (True, Motion.UNSETTLED),
    )
    spread = x.max(1) - x.min(1)
    uneven = spread > (1e-5 + 100 * how.rtol) * size + 100 * how.atol
    return Attractor(
        jnp.where(diverged, 0, status),
        kind,
        blanked((kind != Motion.PERIODIC) & ((kind != Motion.FIXED) | timed), back.period),
        known & (uneven & persists).any(),
        known & persists,
        run.exponents[0],
        run.error[0],
        blanked(~known, without_padding(model, x)),
        model.species,
    )
