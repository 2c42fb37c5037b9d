"""Stability of an equilibrium, mode by mode."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.model import Model
from ..._model.states import guess_of, in_every_patch
from ..._modules import replaced
from ..._numerics.eigen import eigenvector, entry_at, first_largest
from ..._results.result import Result, aside, blanked, note, reported, variable
from ..._results.status import Status, first_failure, passed_on
from ..._space.base import Space
from ..._system.equations import rate_status
from ..._system.modes import ChosenModes, checked_connectivity, mode_matrices, why_in_full
from .equilibrium import find_equilibrium, require_steady
from .spectrum import Spectrum, full_jacobian, require_dense, spectrum
from .verdicts import Verdict, judge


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
    species: tuple[str, ...] = aside(static=True)
    # The leading mode's matrix, its eigenvalue, and the space unless the matrix covers it.
    _leading: tuple[Array, Array, Space | None] | None = aside()

    @property
    def shape(self) -> Array:
        """The leading mode's pattern, (species, patch), with a largest entry of 1."""
        if self._leading is None:
            raise ValueError(
                "a mode has a shape only in a space; call stability without connectivity=."
            )
        return _shape(self, *self._leading)

    def _coordinates(self) -> dict[str, Any]:
        return {"species": self.species}


def stability(model: Model, guess: Any = None, *, connectivity: Any = None) -> Stability:
    """Find the equilibrium near `guess`, and say whether dispersal destabilises it.

    Args:
        model: The model.
        guess: Rough densities, (species,); the model's own by default. A 0 asks for an equilibrium
            without that species. A (species, patch) guess seeks an uneven equilibrium.
        connectivity: Eigenvalues of Q - I, real or complex, to use in place of the space's own.
            The infinite chain has all from -2 to 0.
    """
    require_steady(model, "stability")
    guess = guess_of(model, guess)
    given = checked_connectivity(model, connectivity)
    if reason := why_in_full(model, guess, "the guess", given):
        require_dense(model, "stability", reason)
        return reported(_in_full(model, guess, reason), "stability")
    return reported(_by_modes(model, guess, given), "stability")


@eqx.filter_jit
def _by_modes(model: Model, guess: Array, given: Array | None) -> Stability:
    x, status = find_equilibrium(model, guess)
    modes = ChosenModes(model, given)
    shown = modes.shown
    matrices = mode_matrices(model, x, jnp.zeros((), x.dtype), modes.values)
    found = spectrum(matrices, model._is_map)

    fastest = Spectrum._make([*(shown(v[0], fill=-jnp.inf) for v in found[:3]), shown(found.noise)])
    status = first_failure(passed_on(status), _bad_rate(model, x), _not_finite(fastest.growth))
    judged = judge(fastest, status, found.growth[0, 0] > found.noise[0], True, model._is_map)
    mode = judged["leading_mode"]
    value = lax.complex(entry_at(fastest.real, mode), entry_at(fastest.imaginary, mode))
    return Stability(
        status=status,
        equilibrium=blanked(status != 0, x),
        connectivity=modes.connectivity,
        eigenvalues=blanked(status != 0, shown(lax.complex(found.real, found.imaginary).T)),
        growth=blanked(status != 0, shown(found.growth[0])),
        _leading=(entry_at(matrices, mode, 2), value, model._spaces[0]) if given is None else None,
        method="modes",
        reason="",
        species=model.species,
        **judged,
    )


@eqx.filter_jit
def _in_full(model: Model, guess: Array, reason: str) -> Stability:
    x, status = find_equilibrium(model, in_every_patch(model, guess))
    jacobian = full_jacobian(model, x)
    found = spectrum(jacobian, model._is_map)
    found = found._replace(noise=jnp.full_like(found.growth, found.noise))
    status = first_failure(passed_on(status), _bad_rate(model, x), _not_finite(found.growth))
    judged = judge(
        found, status, *_without_dispersal(*lax.stop_gradient((model, x))), model._is_map
    )
    values = lax.complex(found.real, found.imaginary)
    return Stability(
        status=status,
        equilibrium=blanked(status != 0, x),
        connectivity=None,
        eigenvalues=blanked(status != 0, values[:, None]),
        growth=blanked(status != 0, found.growth),
        _leading=(jacobian, values[0], None),
        method="full",
        reason=reason,
        species=model.species,
        **judged,
    )


def _without_dispersal(model: Model, x: Array) -> tuple[Array, Array]:
    """Whether any isolated patch is unstable at its own equilibrium, and whether all have one."""
    alone = replaced(model, movement=None)

    def one(x: Array, own: dict[str, Array]) -> tuple[Array, Array]:
        patch = replaced(alone, params=alone.params | own)
        x, status = find_equilibrium(patch, x)
        found = spectrum(mode_matrices(patch, x, 0.0, [jnp.zeros(1, x.dtype)]), model._is_map)
        return (status == 0) & (found.growth[0, 0] > found.noise[0]), status == 0

    unstable, exists = jax.vmap(one)(x.T, {k: model.params[k].values for k in model._varying})
    return unstable.any(), exists.all()


def _bad_rate(model: Model, x: Array) -> tuple[Array, Array]:
    return passed_on(rate_status(model, in_every_patch(model, x), 0.0))


def _not_finite(growth: Array) -> tuple[Array, Status]:
    return (jnp.isnan(growth) | (growth == np.inf)).any(), Status.NOT_FINITE


@jax.jit
def _shape(result: Stability, matrix: Array, value: Array, space: Space | None) -> Array:
    shape = eigenvector(matrix, value).reshape(len(result.species), -1)
    in_use = jnp.ones((1, 1), bool)
    if space is not None:
        shape *= space.mode_shape(result.leading_mode).astype(value.dtype)[None]
        in_use = in_use if space._count is None else space._in_use()[None]  # type: ignore[index]
    real = jnp.where(in_use, shape.real, 0)
    peak = entry_at(real.ravel(), first_largest(abs(real.ravel())))
    return blanked((result.status != 0) | ~in_use, real / peak)
