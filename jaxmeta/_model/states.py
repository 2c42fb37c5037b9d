"""Starting states and guesses: their shapes, their checks and small perturbations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._results import checks
from .._results.result import note_seed
from .._results.status import Status
from .._system.equations import (
    beyond_limits,
    limited_in_patch,
    limited_values,
    over_patches,
    upper_limit,
)
from .model import Model, first_patch
from .movement import FAST
from .rules import Rule, for_each_species


def as_state(model: Model, name: str, value: Any) -> Any:
    """A user's densities, checked, as (species,) or (species, patch)."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jm.Model, got {model!r}.")
    k, n = len(model.species), model.patches
    if isinstance(value, dict):
        value = dict.fromkeys(model.species[k - model._optional :], 0.0) | value
        for_each_species(dict.fromkeys(value, 0), model.species, f"{name} has")
        rows = [checks.floats(name, value[species]) for species in model.species]
        xp: Any = jnp if checks.traced(rows) else np
        value = xp.stack(xp.broadcast_arrays(*rows))
    x = checks.floats(name, value)
    needed, grid = k - model._optional, tuple(getattr(model._spaces[0], "shape", ()))
    if len(grid) == 2 and x.shape[-2:] == grid and (x.ndim == 3 or (needed == 1 and grid[0] != k)):
        x = x.reshape(-1, n)
    if needed == 1 and x.shape in ((), (n,)) and x.shape != (1,) and (k == 1 or x.shape != (k,)):
        x = x[None]
    if needed < k and x.shape in ((needed,), (needed, n)):
        x = (jnp if checks.traced(x) else np).pad(x, [(0, k - needed), (0, 0)][: x.ndim])
    if x.shape not in ((k,), (k, n)):
        raise ValueError(
            f"{name} has shape {x.shape}; give ({k},) for one density a species "
            f"({', '.join(model.species)}), or ({k}, {n}) for species by patch."
        )
    if not model.signed and not checks.traced(x) and (x < 0).any():
        raise ValueError(
            f"{name} holds the negative density {checks.first(x, x < 0)}. Give densities of 0 or "
            "more, or build the model with signed=True if its states are not densities."
        )
    return x.astype(model.dtype)


def in_every_patch(model: Model, x: Any) -> Array:
    """A state as (species, patch). Padding copies the first patch, so that it is harmless."""
    x = jnp.asarray(x)
    if x.ndim == 1:
        return jnp.broadcast_to(x[:, None], (len(x), model.patches))
    in_use = model._spaces[0]._in_use()
    return x if in_use is None else jnp.where(in_use[None], x, x[:, :1])


def without_padding(model: Model, values: Array, axis: int = -1, fill: Any = jnp.nan) -> Array:
    """Blank the patches or modes that a sweep over patch counts has added."""
    in_use = model._spaces[0]._in_use()
    if in_use is None:
        return values
    shape = [-1 if a == axis % values.ndim else 1 for a in range(values.ndim)]
    return jnp.where(in_use.reshape(shape), values, fill)


def start_of(model: Model, x0: Any, t: Any = 0.0, name: str = "x0") -> Any:
    """A checked start. Rates that are out of bounds there are refused before any long compiling."""
    x = as_state(model, name, x0)
    if model.movement is None:
        return x
    with jax.ensure_compile_time_eval():
        if not checks.traced(model, x, t):
            found = _limited_at(model, x, np.asarray(t, model.dtype))
        elif x.ndim == 1 and not model._varying:
            # Under a sweep, a rate that no axis touches is still known now.
            found = limited_in_patch(model, list(x), first_patch(model), t)
        else:
            found = {}
    for kind, by_species in found.items():
        for species, values in zip(model.species, by_species, strict=True):
            if not checks.traced(values):
                _refuse_beyond_limits(model, kind, species, np.asarray(values), name)
    return x


def _refuse_beyond_limits(model: Model, kind: str, species: str, values: Any, name: str) -> None:
    wrong = beyond_limits(model, kind, values)
    if wrong.any():
        if kind == FAST:
            raise ValueError(f"{name}: {Status.NOT_ATTRACTING.advice}")
        rate = upper_limit(model, kind) > 1
        what = kind if kind != "emigration" else "emigration " + ("rate" if rate else "fraction")
        where = name if np.ptp(values) == 0 else f"{name} in patch {np.flatnonzero(wrong)[0]}"
        raise ValueError(
            f"movement: the {what} of {species!r} is {values[wrong].flat[0]:g} at {where}, but "
            f"{'it cannot be negative' if rate else 'it must lie between 0 and 1'}. "
            "Check the movement rule and its parameters."
        )


@jax.jit
def _limited_at(model: Model, x: Array, t: Array) -> dict[str, list[Array]]:
    return limited_values(model, in_every_patch(model, x), t)


def guess_of(model: Model, guess: Any) -> Any:
    """The call's guess at an equilibrium, or else the model's own."""
    if guess is not None or not isinstance(model, Model):
        return start_of(model, guess, name="guess")
    if model.guess is None:
        raise ValueError(
            f"guess is missing: give a rough density for each of {', '.join(model.species)}."
        )
    if not isinstance(model.guess, Rule):
        return start_of(model, model.guess, name="guess")
    x = _own_guess(model)
    # An equilibrium formula may go negative where species cannot coexist: that is a status.
    usable = checks.traced(x) or bool(np.all(np.isfinite(x) & (np.asarray(x) >= 0)))
    return start_of(model, x, name="the equilibrium") if usable else x


@jax.jit
def _own_guess(model: Model) -> Array:
    def one(_: Any, p: Any) -> Array:
        values = for_each_species(model.guess.call(p, t=0.0), model.species, "guess returned")
        return jnp.stack([jnp.asarray(value, model.dtype) for value in values])

    if model._varying:
        return abs(over_patches(model, one, jnp.zeros((1, model.patches))).T)
    return one(None, first_patch(model))


def perturb(model: Model, state: Any, size: Any = 1e-3, *, seed: Any = 0) -> Array:
    """A start near `state`: each density times its own random factor within 1 +- `size`.

    Returns (species, patch). A patch's factors depend only on `seed` and on its number, so they are
    the same for any count of patches, and a zero stays zero.
    """
    x = as_state(model, "state", state)
    size = checks.number("size", size, 0, np.inf if model.signed else 1)
    size = size.astype(model.dtype)
    return _between(model, x * (1 - size), x * (1 + size), _seed(seed))


def random_start(model: Model, low: Any, high: Any, *, seed: Any = 0) -> Array:
    """A start with each density drawn evenly from `low` to `high`: numbers, or one a species.

    Returns (species, patch). As for `perturb`, a patch's draw depends only on `seed` and its number.
    """
    return _between(model, *box_of(model, low, high), _seed(seed))


def box_of(model: Model, low: Any, high: Any) -> tuple[Any, Any]:
    """Checked limits on the densities, each (species,) or (species, patch)."""

    def limit(name: str, value: Any) -> Any:
        alone = (
            isinstance(model, Model)
            and not isinstance(value, dict)
            and jnp.ndim(checks.floats(name, value)) == 0
        )
        return as_state(model, name, [value] * len(model.species) if alone else value)

    low, high = limit("low", low), limit("high", high)
    if (
        not checks.traced(low, high)
        and (low.reshape(len(low), -1) > high.reshape(len(low), -1)).any()
    ):
        raise ValueError(f"low must not exceed high, got {low.tolist()} and {high.tolist()}.")
    return low, high


def _seed(seed: Any) -> Array:
    note_seed(seed)
    return jnp.asarray(seed if checks.traced(seed) else checks.whole("seed", seed, 0), jnp.uint32)


@jax.jit
def _between(model: Model, low: Array, high: Array, seed: Array) -> Array:
    def draw(patch: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), patch)
        return jax.random.uniform(key, (len(low),), jnp.float32).astype(low.dtype)

    low, high = in_every_patch(model, low), in_every_patch(model, high)
    return low + (high - low) * jax.vmap(draw, out_axes=1)(jnp.arange(model.patches))
