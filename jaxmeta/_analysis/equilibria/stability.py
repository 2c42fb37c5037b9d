"""Stability of an equilibrium, mode by mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compiler.calls import compiled
from ..._model.model import Model, Start
from ..._numerics.eigen import eigenvector, entry_at, first_largest
from ..._results.codes import first_failure, in_words, passed_on
from ..._results.result import Result, auxiliary, blanked, note, reported, variable
from ..._results.status import Status
from ..._results.verdicts import Verdict
from ..._space.base import Space
from ..._system.base import System
from ..._system.choice import system_of
from ..._system.chosen_modes import ChosenModes, checked_connectivity, why_in_full
from ..._system.requirements import require_dense, require_steady
from ..._system.starts import either, start_of
from ..._types import Numbers
from .classifier import Leading, classify, of_conserved_totals
from .equilibrium import search_equilibrium
from .spectrum import leading, spectrum


class Stability(Result):
    """An equilibrium, and how each spatial mode grows near it.

    Growth is the largest real part for a flow, and the log of the largest modulus for a map. Where
    `method` is "full", each eigenvalue of the whole system counts as a mode, the fastest first.

    Attributes:
        equilibrium: (species,), or (species, patch) where `method` is "full".
        connectivity: (mode,) eigenvalues of Q - I; (species, mode) with a space for each species.
        eigenvalues: (mode, root), complex, the fastest growing first.
        growth: (mode,).
        leading_growth: The largest growth.
        leading_mode: The mode that has it.
        frequency: Its angular frequency, in radians a unit of time or a generation.
        stable: Whether every mode decays.
        dispersal_driven: Whether the equilibrium is unstable, though not without dispersal.
        verdict: A `Verdict` code.
        method: "modes" or "full".
        reason: Why the full system was used, if it was.
        conserved: How many conserved totals were held at the guess's values. Their neutral eigenvalues
            are listed, but play no part in growth or verdict.
    """

    equilibrium: Array = variable("species", "patch")
    connectivity: Array | None = variable("species", "mode", last=True)
    eigenvalues: Array = variable("mode", "root")
    growth: Array = variable("mode")
    leading_growth: Array = variable()
    leading_mode: Array = variable()
    frequency: Array = variable()
    stable: Array = variable()
    dispersal_driven: Array = variable()
    verdict: Array = variable(codes=Verdict)
    method: str = note()
    reason: str = note()
    species: tuple[str, ...] = auxiliary(static=True)
    # The leading mode's matrix, its eigenvalue, and the space unless the matrix covers it.
    _leading: tuple[Array, Array, Space | None] | None = auxiliary()
    conserved: Array | None = variable(optional=True)
    _rows = "mode"

    @property
    def verdict_name(self) -> str | np.ndarray:
        """The verdict as a word, such as "stable"."""
        return in_words(self.verdict, Verdict)

    @property
    def shape(self) -> Array:
        """The leading mode's pattern, (species, patch), with a largest entry of 1."""
        if self._leading is None:
            raise ValueError(
                "a mode has a shape only in a space; call stability without connectivity=."
            )
        return _shape(self, *self._leading)


def stability(
    model: Model,
    guess: Start | None = None,
    *,
    connectivity: Numbers | None = None,
    x0: Start | None = None,
) -> Stability:
    """Find the equilibrium near `guess`, and say whether dispersal destabilises it.

    Args:
        model: The model.
        guess: Rough densities, (species,); the model's own by default. A 0 asks for an equilibrium
            without that species. A (species, patch) guess seeks an uneven equilibrium.
        connectivity: Eigenvalues of Q - I, real or complex, to use in place of the space's own.
            The infinite chain has all from -2 to 0.
        x0: Another name for `guess`.
    """
    system = system_of(model)
    require_steady(system, "stability")
    return reported(stability_of(system, either(x0, guess), connectivity), "stability")


def stability_of(system: System, guess: Start | None, connectivity: Numbers | None) -> Stability:
    """`stability` for other analyses, to which a failure may be no more than a step of a search."""
    guess = start_of(system, guess, name="guess")
    given = checked_connectivity(system, connectivity)
    if reason := why_in_full(system, guess, "the guess", given):
        require_dense(system, "stability", reason)
        return _in_full(system, guess, reason)
    return _by_modes(system, guess, given)


@compiled
def _by_modes(system: System, guess: Array, given: Array | None) -> Stability:
    x, status, _, totals = search_equilibrium(system, guess)
    modes = ChosenModes(system, given)
    shown = modes.shown
    matrices = system.mode_matrices(0.0, x, modes.values)
    found = spectrum(matrices, system.is_map)

    every = leading(found, totals.by_mode(modes.values), system.is_map)
    fastest = Leading(*map(shown, every))
    status = first_failure(passed_on(status), _bad_rate(system, x), _not_finite(fastest.growth))
    judged = classify(
        fastest, system.is_map, failed=status != 0, unstable_alone=every.growth[0] > every.margin[0]
    )._asdict()
    mode = judged["leading_mode"]
    value = lax.complex(entry_at(fastest.real, mode), entry_at(fastest.imaginary, mode))
    result = Stability(
        status=status,
        equilibrium=blanked(status != 0, x),
        connectivity=modes.connectivity,
        eigenvalues=blanked(status != 0, shown(lax.complex(found.real, found.imaginary).T)),
        growth=blanked(status != 0, fastest.growth),
        _leading=(entry_at(matrices, mode, 2), value, system.spaces[0]) if given is None else None,
        method="modes",
        reason="",
        species=system.species,
        conserved=totals.number,
        **judged,
    )
    return modes.masked(result)


@compiled
def _in_full(system: System, guess: Array, reason: str) -> Stability:
    x, status, _, totals = search_equilibrium(system, system.in_every_patch(guess))
    jacobian = system.jacobian(0.0, x)
    found = spectrum(jacobian, system.is_map)
    status = first_failure(passed_on(status), _bad_rate(system, x), _not_finite(found.growth))
    values = lax.complex(found.real, found.imaginary)
    apart = of_conserved_totals(lax.stop_gradient(values), totals.number, system.is_map)
    found = found._replace(growth=jnp.where(apart, -jnp.inf, found.growth))
    alone, comparable = _without_dispersal(*lax.stop_gradient((system, x)))
    judged = classify(
        Leading(*found),
        system.is_map,
        failed=status != 0,
        unstable_alone=alone,
        comparable=comparable,
    )._asdict()
    return Stability(
        status=status,
        equilibrium=blanked(status != 0, x),
        connectivity=None,
        eigenvalues=blanked(status != 0, values[:, None]),
        growth=blanked(status != 0, found.growth),
        _leading=(jacobian, values[judged["leading_mode"]], None),
        method="full",
        reason=reason,
        species=system.species,
        conserved=totals.number,
        **judged,
    )


def _without_dispersal(system: System, x: Array) -> tuple[Array, Array]:
    """Whether any isolated patch is unstable at its own equilibrium, and whether all have one."""

    def one(x: Array, own: dict[str, Array]) -> tuple[Array, Array]:
        patch = system.isolated(own)
        x, status, _, totals = search_equilibrium(patch, x)
        found = spectrum(patch.mode_matrices(0.0, x, [jnp.zeros(1, x.dtype)]), system.is_map)
        flat = leading(found, totals.number, system.is_map)
        return (status == 0) & (flat.growth[0] > flat.margin[0]), status == 0

    unstable, exists = jax.vmap(one)(x.T, {k: system.value_of(k).values for k in system.varying})
    return unstable.any(), exists.all()


def _bad_rate(system: System, x: Array) -> tuple[Array, Array]:
    return passed_on(system.rate_status(0.0, x))


def _not_finite(growth: Array) -> tuple[Array, Status]:
    return (jnp.isnan(growth) | (growth == np.inf)).any(), Status.NOT_FINITE


@compiled
def _shape(result: Stability, matrix: Array, value: Array, space: Space | None) -> Array:
    shape = eigenvector(matrix, value).reshape(len(result.species), -1)
    in_use = jnp.ones((1, 1), bool)
    if space is not None:
        shape *= space.mode_shape(result.leading_mode).astype(value.dtype)[None]
        in_use = in_use if space._count is None else space._in_use()[None]  # type: ignore[index]
    real = jnp.where(in_use, shape.real, 0)
    peak = entry_at(real.ravel(), first_largest(abs(real.ravel())))
    return blanked((result.status != 0) | ~in_use, real / peak)
