"""The model that users build, and its checks."""

import keyword
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._modules import replaced
from .._results import checks
from .._results.messages import one_of, unknown
from .._space.base import Space
from .._space.regular import chain
from .infection import AgeOfInfection
from .local import Local, Map
from .movement import Moving
from .patch import advance_patch
from .rules import Parameters, PerPatch, Rule


class Model(eqx.Module):
    """Local dynamics, a movement rule and a space, with the parameters that they read.

    Args:
        species: The names of the state variables: species, stages or age classes.
        local: `Flow(function)`, `Map(function)` or `AgeOfInfection(...)`.
        movement: `Emigration`, `DoubleJump` or `Movement`; None if nobody moves.
        space: A space, or a dict with one for each species. One patch by default.
        params: Numbers or arrays by name. Wrap one that differs by patch in `per_patch`.
        guess: Where to look for the equilibrium when a call gives no guess: a density for each
            species, or a function of `p` that returns them.
        signed: Whether the states may be negative, as they may if they are not densities.
        dtype: "float64", the default, or "float32".
    """

    species: tuple[str, ...] = eqx.field(static=True)
    local: Local
    movement: Moving | None
    space: Any
    params: dict[str, Any]
    guess: Any
    signed: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    # How many of the last states a start may leave out, as 0.
    _optional: int = eqx.field(static=True)

    def __init__(
        self,
        species: Sequence[str],
        local: Local,
        movement: Moving | None = None,
        space: Space | Mapping[str, Space] | None = None,
        params: Mapping[str, Any] | None = None,
        *,
        guess: Any = None,
        signed: bool = False,
        dtype: Any = None,
    ) -> None:
        self.species = checked_names("species", (species,) if isinstance(species, str) else species)
        if not self.species:
            raise ValueError("species is empty; name at least one.")
        if not isinstance(local, Local):
            raise TypeError(f"local must be jm.Flow(function) or jm.Map(function), got {local!r}.")
        if isinstance(local, AgeOfInfection) and len(self.species) > 1:
            raise ValueError(f"species is {self.species}; AgeOfInfection has one, the infected.")
        if not isinstance(movement, Moving | None):
            raise TypeError(
                f"movement must be jm.Emigration(...), jm.DoubleJump(...) or jm.Movement(...), "
                f"got {movement!r}."
            )
        self.local, self.movement, self.signed = local, movement, bool(signed)
        self.dtype, self._optional = _precision(dtype), 0
        self.space = _spaces(chain(1) if space is None else space, self.species)
        if "patches" in checked_names("params", params or {}):
            raise ValueError('params: "patches" is the name of a sweep\'s patch count; rename it.')
        self.params = {k: self._parameter(k, v) for k, v in (params or {}).items()}
        if callable(guess):
            self.guess = Rule(guess, "guess", "p")
        else:
            self.guess = None if guess is None else jnp.asarray(checks.floats("guess", guess))
        # Tracing one patch finds a wrong name or count now, before anything is compiled.
        jax.eval_shape(try_one_patch, self)

    def with_params(self, **values: Any) -> Self:
        """A copy with these parameters changed.

        The space's own numbers count too, such as a ring's `stay` or a kernel's `scale`.
        Put `space_` before such a name
        if the model has a parameter that hides it, or a species' name and `_` to change only that
        species' space.
        """
        known, params, spaces = self._named_numbers(), dict(self.params), list(self._spaces)
        for name, value in values.items():
            if name not in known:
                raise ValueError(unknown("parameter", name, self._parameter_names()))
            if name in self.params:
                params[name] = self._parameter(name, value)
            for index, own in known[name]:
                spaces[index] = spaces[index]._with_parameters({own: value})
        return replaced(self._with_spaces(spaces), params=params)

    def with_space(self, space: Space | Mapping[str, Space]) -> Self:
        """A copy on another space."""
        model = replaced(self, space=_spaces(space, self.species))
        jax.eval_shape(try_one_patch, model := model.with_params(**self.params))
        return model

    def astype(self, dtype: Any) -> Self:
        """A copy that computes in "float32" or "float64"."""
        return replaced(self, dtype=_precision(dtype)).with_params(**self.params)

    @property
    def patches(self) -> int:
        """The length of the patch axis."""
        return self._spaces[0].patches

    @property
    def _spaces(self) -> tuple[Space, ...]:
        """The one shared space, or one for each species."""
        if isinstance(self.space, Space):
            return (self.space,)
        return tuple(self.space[name] for name in self.species)

    def _with_spaces(self, spaces: Sequence[Space]) -> Self:
        shared = isinstance(self.space, Space)
        return replaced(
            self, space=spaces[0] if shared else dict(zip(self.species, spaces, strict=True))
        )

    @property
    def _is_map(self) -> bool:
        return isinstance(self.local, Map)

    @property
    def _is_forced(self) -> bool:
        parts = jax.tree.leaves((self.local, self.movement), lambda part: isinstance(part, Rule))
        return any(isinstance(part, Rule) and part.forced for part in parts)

    @property
    def _varying(self) -> list[str]:
        """The parameters that differ by patch."""
        return [name for name, value in self.params.items() if isinstance(value, PerPatch)]

    def _named_numbers(self) -> dict[str, list[tuple[int, str]]]:
        """Each name that `with_params` takes, and the spaces' numbers that it stands for."""
        names: dict[str, list[tuple[int, str]]] = {}
        for index, space in enumerate(self._spaces):
            prefixes = ["", "space_"] + [f"{self.species[index]}_"] * (len(self._spaces) > 1)
            for own in space._parameters():
                for prefix in prefixes:
                    names.setdefault(prefix + own, []).append((index, own))
        return names | {name: [] for name in self.params}

    def _parameter_names(self) -> list[str]:
        """The names to offer a user."""
        spare = [n for n in self._named_numbers() if n not in self.params]
        return [
            *self.params,
            *(n for n in spare if not n.startswith("space_") or n[6:] in self.params),
        ]

    def _value_of(self, name: str) -> Any:
        """The present value of anything that `with_params` takes."""
        known = self._named_numbers()
        if name not in known:
            raise ValueError(unknown("parameter", name, self._parameter_names()))
        if name in self.params:
            return self.params[name]
        index, own = known[name][0]
        return self._spaces[index]._parameters()[own]

    def _parameter(self, name: str, value: Any) -> Any:
        label = f"parameter {name!r}"
        if not isinstance(value, PerPatch):
            return jnp.asarray(checks.floats(label, value), self.dtype)
        values = jnp.asarray(checks.floats(label, value.values), self.dtype)
        if values.shape[:1] != (self.patches,):
            raise ValueError(
                f"{label} is per_patch with shape {values.shape}, but the space has "
                f"{self.patches} patches; give one value for each."
            )
        return PerPatch(values)

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, PerPatch):
                return "per patch"
            if checks.traced(value):
                return "traced"
            return np.array2string(
                np.asarray(value), threshold=6, formatter={"float_kind": "{:g}".format}
            )

        params = ", ".join(f"{name}={shown(value)}" for name, value in self.params.items())
        movement = "no movement" if self.movement is None else type(self.movement).__name__
        return (
            f"Model({type(self.local).__name__} of {', '.join(self.species)}; {movement}; "
            f"{self.space!r}; {params})"
        )


def first_patch(model: Model) -> Parameters:
    """The parameters as the first patch sees them."""
    return Parameters(
        {k: v.values[0] if isinstance(v, PerPatch) else v for k, v in model.params.items()}
    )


def try_one_patch(model: Model) -> Array:
    """Every function of the model, once, on one patch."""
    x, t = jnp.ones(len(model.species), model.dtype), jnp.zeros((), model.dtype)
    return jnp.stack(
        advance_patch(model, list(x), first_patch(model), t, lambda sent: [s.amount for s in sent])
    )


def checked_names(argument: str, names: Any) -> tuple[str, ...]:
    """Names that can follow a dot in Python, each given once."""
    names = tuple(names)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise ValueError(
                f"{argument} holds {name!r}; use letters, digits and underscores, "
                "starting with a letter."
            )
        if keyword.iskeyword(name):
            raise ValueError(f"{argument} holds the Python keyword {name!r}; try {name + '_'!r}.")
        if names.count(name) > 1:
            raise ValueError(f"{argument} holds {name!r} twice; give each its own name.")
    return names


def _precision(dtype: Any) -> np.dtype:
    widest = np.dtype(jnp.result_type(float))
    name = (
        widest.name if dtype is None else dtype if isinstance(dtype, str) else np.dtype(dtype).name
    )
    one_of("dtype", name, ("float64", "float32"))
    if np.dtype(name).itemsize > widest.itemsize:
        raise ValueError('dtype="float64" is turned off in JAX here; unset JAX_ENABLE_X64=0.')
    return np.dtype(name)


def _spaces(space: Any, species: tuple[str, ...]) -> Any:
    spaces = list(space.values()) if isinstance(space, Mapping) else [space]
    for one in spaces:
        if not isinstance(one, Space):
            raise TypeError(
                f"space must be built by jm.chain, jm.ring, jm.network or the like, got "
                f"{type(one).__name__}. Pass a matrix or graph through jm.network(...)."
            )
    if not isinstance(space, Mapping):
        return space
    for name in space:
        one_of("species in space", name, species)
    if len(space) < len(species):
        lacking = ", ".join(name for name in species if name not in space)
        raise ValueError(f"space has no entry for {lacking}; give one for each species.")
    if len({one.patches for one in spaces}) > 1:
        counts = ", ".join(f"{name}: {one.patches}" for name, one in space.items())
        raise ValueError(f"space: all species must share the same patches, got {counts}.")
    return dict(space)
