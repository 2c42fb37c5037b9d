"""An equilibrium with its Jacobians and their eigenvalues: by mode, or of the whole system."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from ..._numerics.balancing import balanced
from ..._numerics.eigen import in_descending_order
from ..._results.codes import first_failure, passed_on
from ..._results.status import Status
from ..._system.base import System
from ..._system.chosen_modes import ChosenModes
from ..._types import Code, FlatOrFull, Matrices
from .classifier import Leading, of_conserved_totals
from .conditioning import is_in_doubt
from .equilibrium import Allowed, Equilibrium, search_equilibrium
from .spectrum import Spectrum, leading, spectrum


class Linearised(NamedTuple):
    """`status` covers the search and the eigenvalues. `fastest` leaves conserved totals out."""

    equilibrium: Equilibrium
    matrices: Matrices
    spectrum: Spectrum
    fastest: Leading
    status: Code


def by_modes(system: System, guess: FlatOrFull, modes: ChosenModes, allowed: Allowed) -> Linearised:
    """A matrix for each mode of a flat equilibrium."""
    found = search_equilibrium(system, guess, allowed)
    matrices = system.mode_matrices(0.0, found.state, modes.values)
    roots = spectrum(matrices, system.is_map)
    fastest = leading(roots, found.totals.by_mode(modes.values), system.is_map)
    status = linearised_status(system, found, modes.shown(roots.growth[0]))
    return Linearised(found, matrices, roots, fastest, status)


def in_full(system: System, guess: FlatOrFull, allowed: Allowed) -> Linearised:
    """One matrix, each of whose eigenvalues counts as a mode. Those of conserved totals come last."""
    found = search_equilibrium(system, system.in_every_patch(guess), allowed)
    jacobian = system.jacobian(0.0, found.state)
    scaled = balanced(jacobian)
    roots = spectrum(scaled, system.is_map)
    values = lax.stop_gradient(lax.complex(roots.real, roots.imaginary))
    apart = jnp.asarray(of_conserved_totals(values, found.totals.number, system.is_map))
    real, imaginary, growth = in_descending_order(
        -apart.astype(system.dtype),
        roots.real,
        roots.imaginary,
        jnp.where(apart, -jnp.inf, roots.growth),
    )
    status = first_failure(
        passed_on(linearised_status(system, found, roots.growth)),
        (is_in_doubt(scaled, lax.complex(real[0], imaginary[0]), system.is_map), Status.IN_DOUBT),
    )
    fastest = Leading(real, imaginary, growth, jnp.full_like(growth, roots.margin))
    return Linearised(found, jacobian, roots, fastest, status)


def linearised_status(system: System, found: Equilibrium, growth: Array) -> Code:
    """Why an equilibrium's growth rates are no result, if they are not."""
    return first_failure(
        passed_on(found.status),
        passed_on(system.rate_status(0.0, found.state)),
        ((jnp.isnan(growth) | (growth == np.inf)).any(), Status.NOT_FINITE),
    )


def extinction_cause(
    status: Code, species: tuple[str, ...], extinct: Bool[Array, " species"] | None
) -> str:
    """The sentences of a warning that name the extinct species, and say how to go on."""
    if status != Status.EXTINCT or extinct is None:
        return ""
    names = ", ".join(name for name, gone in zip(species, np.asarray(extinct), strict=True) if gone)
    return f"Extinct here: {names}. Pass allow_extinct=True to go on without them. "
