"""The long-run growth rate of a rare invader."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._compiler.calls import compiled
from ..._model.model import Model, Start
from ..._modules import replaced
from ..._numerics.ode import Integrator
from ..._results import checks
from ..._results.codes import first_failure, passed_on
from ..._results.messages import one_of
from ..._results.result import Result, auxiliary, blanked, reported, variable
from ..._results.status import Status
from ..._system.base import ReadingTimes, System
from ..._system.choice import system_of
from ..._system.integrator import Solver, checked_integrator
from ..._system.random_starts import orbit_start
from ..._system.requirements import require_memoryless
from ..._system.seeded import Seeds, seeded
from ..._system.starts import start_and
from ..._system.tangents import Equations, OfWholeState, Tangents
from ..._types import Checked, Number, Scalar, State, Time
from ..orbits.exponents import BATCHES, TOLERANCES, exponents_of, run_status


class Invasion(Result):
    """How fast a species grows while it is too rare to affect anything.

    Attributes:
        growth: The long-run rate of change of its log density; above 0, it invades.
        error: The standard error, from 16 stretches of the run.
        state: The residents' last densities, (species, patch).
    """

    growth: Scalar = variable()
    error: Scalar = variable()
    state: State = variable("species", "patch")
    species: tuple[str, ...] = auxiliary(static=True)


class _OfInvader(OfWholeState):
    """Departures in the invader alone. While it is absent, the residents' own do not act on those."""

    rare: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, system: Equations, t: Time, at: Tangents) -> Tangents:
        moved = super().__call__(system, t, at)
        return moved._replace(
            vectors=jnp.where(np.array(self.rare)[None, :, None], moved.vectors, 0)
        )


def invasion(
    model: Model,
    x0: Start | None = None,
    duration: Number | None = None,
    *,
    invader: str | Sequence[str],
    seed: Seeds = None,
    transient: float | None = None,
    step: float | None = None,
    halvings: int = 0,
    rtol: float | None = None,
    solver: Solver = "explicit",
    guess: Start | None = None,
) -> Invasion:
    """The growth rate of a rare invader, among residents that fluctuate by chance or by themselves.

    It is the largest Lyapunov exponent of the invader's linearised equations, along the residents' path
    (Metz, Nisbet & Geritz 1992).

    Args:
        model: The model, with or without noise.
        x0: The residents' start, at time 0; the invader's densities in it are set to 0. By default it is
            the model's guess, perturbed.
        duration: The time to measure over, after the transient.
        invader: A species' name, or the names of all its stages.
        transient: The time to leave out; a tenth of `duration` by default.
        seed, step, halvings, rtol, solver: As for `lyapunov`.
        guess: Another name for `x0`.
    """
    system = seeded(system_of(model), seed, step, halvings, rtol=rtol, solver=solver)
    require_memoryless(system, "invasion")
    names = [invader] if isinstance(invader, str) else list(invader)
    for name in names or [""]:
        one_of("invader", name, system.species)
    x0, duration = start_and(system, x0, guess, "duration", duration)
    # Its travellers, if `with_travel` has added any, are rare with it.
    rare = tuple(name in names or name.rpartition("_away_")[0] in names for name in system.species)
    times = system.reading_times(duration, transient, BATCHES)
    integrator = checked_integrator(system.dtype, rtol, None, solver, usual=TOLERANCES)
    found = _invasion(system, orbit_start(system, x0, flat=False), times, rare, integrator)
    if not checks.traced(found.state) and (np.asarray(found.state)[list(rare)] > 0).any():
        raise ValueError(
            f"invader is {invader!r}, but it appears even when it starts at 0, so it is never rare. List all "
            "of its stages, and leave out any immigration."
        )
    return reported(replaced(found, noise=system.noise_note), "invasion")


@compiled
def _invasion(
    system: System, x0: Checked, times: ReadingTimes, rare: tuple[bool, ...], integrator: Integrator
) -> Invasion:
    rows = np.array(rare)[:, None]
    x0 = jnp.where(rows, 0, system.in_every_patch(x0))
    vector = system.without_padding(jnp.where(rows, jnp.ones_like(x0), 0), fill=0)
    run = system.stretch(_OfInvader(2, rare), Tangents(x0, vector[None]), times, integrator)
    appeared = (rows & (run.end.state != 0)).any()
    status = first_failure(
        passed_on(run_status(system, x0, times, run)), (appeared, Status.NOT_FINITE)
    )
    found = exponents_of(run.logs, times)
    growth, error = (blanked(status != 0, values[0]) for values in (found.values, found.error))
    return system.masked(Invasion(status, growth, error, run.end.state, system.species))
