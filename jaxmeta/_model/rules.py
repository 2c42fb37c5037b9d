"""Users' functions of one patch: what they are given, and what they must return."""

import collections
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._results.messages import unknown


class Parameters:
    """The `p` of a user's function: `p.name`, or `p["name"]`."""

    __slots__ = ("_values",)

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            raise AttributeError(unknown("parameter", name, self._values) + " Or add it to params.")
        return self._values[name]

    __getitem__ = __getattr__


@functools.cache
def state_type(species: tuple[str, ...]) -> Any:
    """The named tuple that holds one patch's densities."""

    def missing(_: Any, name: str) -> None:
        raise AttributeError(unknown("species", name, species))

    base = collections.namedtuple("Densities", species)  # type: ignore[misc]
    return type("Densities", (base,), {"__slots__": (), "__getattr__": missing})


class Rule(eqx.Module):
    """A user's function, which may take the time as one more argument."""

    function: Any
    name: str = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    # Whether it truly depends on the time; one of our own may only pass it on.
    forced: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        arguments: str = "x, p",
        forced: bool | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{role} needs a function of ({arguments}), got {function!r}.")
        self.name = f"{role}'s function {getattr(function, '__name__', type(function).__name__)!r}"
        signature, count = inspect.signature(function), arguments.count(",") + 1
        fits = [n for n in (count, count + 1) if _takes(signature, n)]
        if not fits:
            raise TypeError(
                f"{self.name} takes {signature}; it must take ({arguments}), "
                f"or ({arguments}, t) for seasonal forcing."
            )
        self.timed = fits[0] > count or list(signature.parameters)[count : count + 1] == ["t"]
        self.forced = self.timed if forced is None else forced
        # A module's arrays stay leaves, to be differentiated; a plain function is static.
        self.function = (
            function if isinstance(function, eqx.Module) else jax.tree_util.Partial(function)
        )

    def call(self, *arguments: Any, t: Any) -> Any:
        """Whatever the function returns."""
        try:
            return self.function(*arguments, t) if self.timed else self.function(*arguments)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{self.name} uses a density or parameter as a plain Python number. Use jax.numpy "
                "in place of numpy and math, and jnp.where, jnp.maximum in place of if, max."
            ) from error

    def __call__(self, x: Any, *more: Any, t: Any) -> list[Any]:
        """One value for each species. Plain Python numbers stay so."""
        return for_each_species(self.call(x, *more, t=t), x._fields, f"{self.name} returned")


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def for_each_species(values: Any, species: Sequence[str], origin: str) -> list[Any]:
    """A tuple, array or dict by species as a list of numbers, or an error that says why not."""
    if isinstance(values, Mapping):
        for name in values:
            if name not in species:
                raise ValueError(f"{origin} an {unknown('species', name, species)}")
        values = [values[name] for name in species if name in values]
    elif values is None:
        values = []
    elif not isinstance(values, Sequence):
        values = (
            list(values)
            if jnp.ndim(values) and len(species) > 1
            else [jnp.squeeze(values) if jnp.ndim(values) else values]
        )
    if len(values) != len(species):
        raise ValueError(
            f"{origin} {len(values)} value{'s' * (len(values) != 1)}, but the model has "
            f"{len(species)} species ({', '.join(species)}); give one for each, in that order."
        )
    for name, value in zip(species, values, strict=True):
        if value is None or jnp.ndim(value):
            got = "None" if value is None else f"an array of shape {jnp.shape(value)}"
            raise ValueError(
                f"{origin} {got} for {name!r}, not one number. It describes one patch; "
                "wrap a parameter that differs by patch in jm.per_patch(...)."
            )
    return list(values)


class PerPatch(eqx.Module):
    """A parameter with one value for each patch, along its first axis."""

    values: Array


def per_patch(values: Any) -> PerPatch:
    """Mark a parameter as differing by patch. Each patch's functions see only its own value."""
    return PerPatch(values)
