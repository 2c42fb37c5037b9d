"""Stability of a cycle, mode by mode."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compiler.calls import compiled
from ..._model.model import Model, Start
from ..._numerics.eigen import complex_type, eigenvalues, in_descending_order
from ..._numerics.integrate import Integrator
from ..._numerics.linear import identity_like, positions, product
from ..._results import checks
from ..._results.codes import first_failure, in_words, passed_on
from ..._results.result import Result, auxiliary, blanked, note, reported, variable
from ..._results.status import Status
from ..._results.verdicts import Verdict
from ..._system.base import System
from ..._system.choice import system_of
from ..._system.chosen_modes import ChosenModes, checked_connectivity, why_in_full
from ..._system.integrator import Solver, checked_integrator
from ..._system.random_starts import orbit_start
from ..._system.requirements import require_dense, require_memoryless
from ..._system.starts import either
from ..._system.stiffness import stiff_if_needed
from ..._types import Numbers
from ..equilibria.classifier import Leading, classify, growth_rates, neutral_margin
from .cycles import Search, find_cycle, mode_monodromy, monodromy
from .returns import speed_scale

TOLERANCES = (1e-11, 1e-15)


class Floquet(Result):
    """A cycle, and what one period does to each spatial mode.

    Where `method` is "full", each multiplier of the whole system counts as a mode.

    Attributes:
        period: The least period.
        state: A point of the cycle: (species,), or (species, patch) where `method` is "full".
        connectivity: (mode,) eigenvalues of Q - I; (species, mode) with a space for each species.
        multipliers: (mode, root), complex, largest first; the trivial one is among them.
        trivial: The multiplier along an unforced flow's cycle. It is 1, so it shows the accuracy.
        growth: (mode,) log of the largest modulus, over the period, without the trivial one.
        leading_growth: The largest growth.
        leading_mode: The mode that has it.
        transverse_growth: The largest growth but the flat mode's; None where `method` is "full".
        stable: Whether every mode decays.
        dispersal_driven: Whether the cycle is unstable, though not to flat departures.
        verdict: A `Verdict` code: stationary, oscillatory or flip as the multiplier is positive,
            complex or negative.
        method: "modes" or "full".
        reason: Why the full system was used, if it was.
    """

    period: Array = variable()
    state: Array = variable("species", "patch")
    connectivity: Array | None = variable("species", "mode", last=True)
    multipliers: Array = variable("mode", "root")
    trivial: Array | None = variable()
    growth: Array = variable("mode")
    leading_growth: Array = variable()
    leading_mode: Array = variable()
    transverse_growth: Array | None = variable()
    stable: Array = variable()
    dispersal_driven: Array = variable()
    verdict: Array = variable(codes=Verdict)
    method: str = note()
    reason: str = note()
    species: tuple[str, ...] = auxiliary(static=True)
    _rows = "mode"

    @property
    def verdict_name(self) -> str | np.ndarray:
        """The verdict as a word, such as "stable"."""
        return in_words(self.verdict, Verdict)


def floquet(
    model: Model,
    x0: Start | None = None,
    *,
    period: float | None = None,
    connectivity: Numbers | None = None,
    longest: int = 64,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Solver = "explicit",
    max_step: float | None = None,
    derivatives: str = "reverse",
    guess: Start | None = None,
) -> Floquet:
    """Find the cycle through `x0`, or the one that attracts it, and each mode's multipliers.

    Args:
        model: The model.
        x0: (species,) for a flat cycle; (species, patch) for a cycle of the whole system. By
            default it is 1% above the model's guess.
        period: For a forced model, the forcing's period; the cycle may take a multiple of it.
            Otherwise a rough period, if you seek the cycle near `x0` even though it is unstable.
        connectivity: Eigenvalues of Q - I, real or complex, in place of the space's own.
        longest: The most generations, forcing periods or loops that the cycle may take.
        rtol, atol, solver, max_step, derivatives: As for `simulate`, but 1e-11 and 1e-15 by default.
        guess: Another name for `x0`.
    """
    system = system_of(model)
    require_memoryless(system, "floquet")
    x0 = orbit_start(system, either(x0, guess), flat=True)
    given = checked_connectivity(system, connectivity)
    if reason := why_in_full(system, x0, "x0", given):
        require_dense(system, "floquet", reason)
    integrator = checked_integrator(
        system.dtype,
        rtol,
        atol,
        solver,
        max_step=max_step,
        derivatives=derivatives,
        usual=TOLERANCES,
    )
    search = cycle_search(system, period, checks.whole("longest", longest))
    return reported(_floquet(system, x0, search, given, integrator, reason), "floquet")


def cycle_search(system: System, period: Any, longest: int) -> Search:
    """What `floquet`'s arguments say of the cycle."""
    stride = system.stride(period, "floquet")
    steps = longest * stride if system.is_map else 0
    if period is None or system.is_forced:
        return Search(stride, None, longest, steps)
    if system.is_map:
        period = system.checked_duration("period", period)
        return Search(stride, period, period, period)
    period = checks.number("period", period, 0, above=True).astype(system.dtype)
    return Search(stride, period, longest, steps)


@stiff_if_needed
@compiled
def _floquet(
    system: System,
    x0: Array,
    search: Search,
    given: Array | None,
    integrator: Integrator,
    reason: str,
) -> Floquet:
    x, period, status = find_cycle(
        system, system.in_every_patch(x0) if reason else x0, search, integrator
    )
    modes = None if reason else ChosenModes(system, given)
    every, others, trivial, more = _multipliers(system, x, period, search, modes, integrator)
    if modes is None:
        every, others = every[:, :1], others[:, 0]
    else:
        every, others = modes.shown(every.T), others[0]
    growth = growth_rates(others.real, others.imag, True) / period
    shown = (lambda v: v) if modes is None else modes.shown
    status = first_failure(
        passed_on(system.rate_status(0.0, x)),
        passed_on(status),
        passed_on(more),
        ((x < 0).any() & (not system.signed), Status.NEGATIVE_DENSITY),
        (jnp.isnan(shown(growth)).any(), Status.NOT_FINITE),
    )
    # A double multiplier at 1, as in a neutral family, is only as good as the root of the error.
    noise = (
        neutral_margin(jnp.finfo(x.dtype).eps if system.is_map else integrator.rtol, cycle=True)
        / period
    )
    parts = (shown(v) for v in (others.real, others.imag, growth))
    alone = (growth[0] > noise) & (modes is not None)
    judged = classify(
        Leading(*parts, noise),
        True,
        failed=status != 0,
        unstable_alone=alone,
        comparable=modes is not None,
    )._asdict()
    del judged["frequency"]
    failed = status != 0
    result = Floquet(
        status=status,
        period=blanked(failed, period),
        state=blanked(failed, x),
        connectivity=None if modes is None else modes.connectivity,
        multipliers=blanked(failed, every),
        trivial=None if trivial is None else blanked(failed, trivial),
        growth=blanked(failed, shown(growth)),
        transverse_growth=None
        if modes is None
        else blanked(failed, modes.largest_transverse(growth)),
        method="full" if reason else "modes",
        reason=reason,
        species=system.species,
        **judged,
    )
    return result if modes is None else modes.masked(result)


def _multipliers(
    system: System,
    x: Array,
    period: Array,
    search: Search,
    modes: ChosenModes | None,
    integrator: Integrator,
) -> tuple[Array, Array, Array | None, Array]:
    """All multipliers (root, mode); the same with 0 for the trivial one; that one; a status."""
    determinant = None
    if modes is None:
        _, matrix, status = monodromy(system, x, period, search.steps, integrator)
        matrices = matrix[:, :, None]
    else:
        matrices, determinant, status = mode_monodromy(
            system, x, period, search.steps, modes, integrator
        )
    if search.stride is not None:
        found = _sorted(matrices, determinant, False)
        return found, found, None, status
    matrices, trivial = _without_flow(system, x, matrices)
    flat = positions(matrices.shape[2], 1, 2) == 0
    others = _sorted(matrices, determinant, flat)
    spare = flat & (positions(len(others), 0, 2) == len(others) - 1)
    every = jnp.where(spare, trivial.astype(others.dtype), others)
    return in_descending_order(abs(every), every)[0], jnp.where(spare, 0, others), trivial, status


def _without_flow(system: System, x: Array, matrices: Array) -> tuple[Array, Array]:
    """Turn the first mode's multiplier along the flow into 0, which leaves the others as they are."""
    flow = system.advance(jnp.zeros((), x.dtype), x).ravel()
    normal = flow / speed_scale(system, x).ravel() ** 2
    normal /= (normal * flow).sum()
    first = matrices[:, :, 0].real
    rest = product(identity_like(first) - flow[:, None] * normal[None], first)
    flat = positions(matrices.shape[2], 2, 3) == 0
    return jnp.where(flat, rest[:, :, None], matrices), (normal[:, None] * first * flow[None]).sum()


def _sorted(matrices: Array, determinant: Array | None, deflated: Any) -> Array:
    """Eigenvalues, largest first. The smallest is lost in the error, so Liouville's formula gives it."""
    values = lax.complex(*eigenvalues(matrices))
    (values,) = in_descending_order(abs(values), values)
    if determinant is None:
        return values
    place, last = positions(len(values), 0, 2), len(values) - 1 - jnp.asarray(deflated, jnp.int32)
    larger = jnp.where(place < last, values, 1)
    rest = larger[0]
    for row in larger[1:]:
        rest *= row
    smallest = (determinant.astype(complex_type(matrices)) / jnp.where(rest == 0, 1, rest))[None]
    next_size = jnp.where(place < last, abs(values), jnp.inf).min(0, keepdims=True)
    use = (
        (place == last)
        & (abs(smallest) < 1e-3 * jnp.minimum(next_size, 1))
        & (abs(values) < 1e-2 * next_size)
    )
    return jnp.where(use, smallest, values)
