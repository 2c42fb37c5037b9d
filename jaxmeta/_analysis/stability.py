"""Stability of an equilibrium, mode by mode."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.model import Model
from .._model.modes import (
    at_precision,
    mode_connectivity,
    mode_matrices,
    require_modes,
    why_no_modes,
)
from .._model.states import guess_of, in_every_patch, without_padding
from .._model.system import has_bad_rate
from .._numerics import checks
from .._numerics.eigen import eigenvector, entry_at, first_largest
from .._numerics.results import Result, aside, blanked, note, reported, variable
from .._numerics.status import Status, first_failure, passed_on
from .._space.base import Space, replaced
from .equilibrium import find_equilibrium, require_steady
from .spectrum import Spectrum, full_jacobian, spectrum

# The dense Jacobian of this many states takes 0.5 GB and some minutes.
_MOST_STATES = 8000


class Verdict(enum.IntEnum):
    """Whether an equilibrium is stable, and if not, why. The numbers are stored: never renumber."""

    FAILED = -1
    STABLE = 0
    #: Small departures neither grow nor decay, as in the Lotka-Volterra model.
    NEUTRAL = 1
    #: Unstable even without differences between patches.
    UNSTABLE_ALONE = 2
    #: Dispersal makes a fixed pattern grow.
    STATIONARY = 3
    #: Dispersal makes an oscillating pattern grow.
    OSCILLATORY = 4
    #: Dispersal makes a pattern grow that changes sign each generation.
    FLIP = 5
    #: Unstable, and there is no isolated equilibrium to compare with.
    UNSTABLE = 6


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
    if connectivity is not None:
        require_modes(model, "connectivity=", "Leave it out to use the full system.")
        result = _by_modes(
            model, flat_only(guess, "connectivity="), checked_connectivity(model, connectivity)
        )
    elif reason := why_no_modes(model) or "the guess is given patch by patch" * (guess.ndim > 1):
        require_dense(model, "stability", reason)
        result = _in_full(model, guess, reason)
    else:
        result = _by_modes(model, guess, None)
    return reported(result, "stability")


def flat_only(x: Any, analysis: str) -> Any:
    """Refuse a state that is given patch by patch."""
    if x.ndim > 1:
        raise ValueError(
            f"{analysis} follows a flat state; give one density a species, not shape {x.shape}."
        )
    return x


def checked_connectivity(model: Model, values: Any) -> Array:
    """A user's eigenvalues of Q - I, as one axis."""
    values = checks.floats(
        "connectivity", values, complex if jnp.iscomplexobj(jnp.asarray(values)) else float
    )
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"connectivity must be a list of numbers, got shape {values.shape}.")
    if not checks.traced(values) and (wrong := values.real > 1e-12).any():
        raise ValueError(
            f"connectivity holds {checks.first(values, wrong)}, but eigenvalues of Q - I have real "
            "parts of at most 0. Subtract 1 from an eigenvalue of Q."
        )
    return at_precision(model, values.reshape(-1))


def require_dense(model: Model, analysis: str, reason: str) -> None:
    """Refuse a full Jacobian that is too large, or whose size varies."""
    if model._spaces[0]._count is not None:
        raise ValueError(
            f'{analysis} cannot sweep "patches" here, because {reason}; loop over counts.'
        )
    if (states := len(model.species) * model.patches) > _MOST_STATES:
        raise ValueError(
            f"{analysis} needs the full Jacobian, because {reason}, but {states} states exceed the "
            f"limit of {_MOST_STATES}. Use lyapunov or simulate, which do not form it."
        )


def with_flat_mode(model: Model, connectivity: Array) -> list[Array]:
    """For each space, the flat mode's eigenvalue and then the user's."""
    flat = [jnp.full(1, space._arriving - 1, connectivity.dtype) for space in model._spaces]
    return [jnp.concatenate([first, connectivity]) for first in flat]


@eqx.filter_jit
def _by_modes(model: Model, guess: Array, given: Array | None) -> Stability:
    x, status = find_equilibrium(model, guess)
    connectivity = mode_connectivity(model) if given is None else with_flat_mode(model, given)
    matrices = mode_matrices(model, x, jnp.zeros((), x.dtype), connectivity)
    found = spectrum(matrices, model._is_map)

    def shown(values: Array, axis: int = 0, fill: Any = jnp.nan) -> Array:
        if given is None:
            return without_padding(model, values, axis, fill)
        return lax.slice_in_dim(values, 1, None, axis=axis)

    fastest = Spectrum._make([*(shown(v[0], fill=-jnp.inf) for v in found[:3]), shown(found.noise)])
    status = first_failure(passed_on(status), _bad_rate(model, x), _not_finite(fastest.growth))
    judged = judge(fastest, status, found.growth[0, 0] > found.noise[0], True, model._is_map)
    mode = judged["leading_mode"]
    value = lax.complex(entry_at(fastest.real, mode), entry_at(fastest.imaginary, mode))
    return Stability(
        status=status,
        equilibrium=blanked(status != 0, x),
        connectivity=shown(connectivity[0])
        if len(connectivity) == 1 or given is not None
        else shown(jnp.stack(connectivity), 1),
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


def _bad_rate(model: Model, x: Array) -> tuple[Array, Status]:
    return has_bad_rate(model, in_every_patch(model, lax.stop_gradient(x)), 0.0), Status.BAD_RATE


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


def judge(
    modes: Spectrum, status: Array, unstable_alone: Array, comparable: Any, is_map: bool
) -> dict[str, Any]:
    """The verdict and its companions, from each mode's fastest eigenvalue."""
    failed, mode = status != 0, first_largest(modes.growth)
    real, imaginary, growth = (entry_at(values, mode) for values in modes[:3])
    turning = abs(imaginary) > 100 * jnp.finfo(real.dtype).eps ** 0.6 * abs(real)
    imaginary = jnp.where(turning, abs(imaginary), 0)
    grows = (modes.growth > modes.noise).any()
    verdict = first_failure(
        (failed, Verdict.FAILED),
        (grows & unstable_alone, Verdict.UNSTABLE_ALONE),
        (grows & jnp.logical_not(comparable), Verdict.UNSTABLE),
        (grows & turning, Verdict.OSCILLATORY),
        (grows & (real < 0) & is_map, Verdict.FLIP),
        (grows, Verdict.STATIONARY),
        ((modes.growth >= -modes.noise).any(), Verdict.NEUTRAL),
    )
    frequency = (
        jnp.arctan2(imaginary, jnp.where(turning | (real != 0), real, 1)) if is_map else imaginary
    )
    return {
        "leading_growth": blanked(failed, growth),
        "leading_mode": jnp.where(failed, -1, mode),
        "frequency": blanked(failed, frequency),
        "stable": verdict == Verdict.STABLE,
        "dispersal_driven": (verdict >= Verdict.STATIONARY) & (verdict <= Verdict.FLIP),
        "verdict": verdict,
    }
