"""A likelihood, and the unconstrained coordinates in which it is climbed."""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.newton import value_and_jacobian
from .._results import checks
from .._results.messages import one_of
from ..kernels._base import Kernel


class Parameter(NamedTuple):
    """A fitted number's name and open range."""

    name: str
    low: float = 0.0
    high: float = math.inf

    def value(self, u: Any, xp: Any = jnp) -> Any:
        """The number at a coordinate."""
        if self.high < math.inf and self.low > -math.inf:
            return self.low + (self.high - self.low) * (1 + xp.tanh(u / 2)) / 2
        if self.low > -math.inf:
            return self.low + xp.exp(u)
        return self.high - xp.exp(-u) if self.high < math.inf else xp.sinh(u)

    def coordinate(self, value: float) -> float:
        """The inverse of `value`. A value on a limit is moved just inside."""
        above, below = (gap if gap > 0 else 1e-3 for gap in (value - self.low, self.high - value))
        if above == below == math.inf:
            return math.asinh(value)
        return (math.log(above) if above < math.inf else 0) - (
            math.log(below) if below < math.inf else 0
        )


class Problem(eqx.Module):
    """Independent observations, whose log-likelihoods are summed with weights."""

    # Its name in a saved fit.
    kind: ClassVar[str]
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def log_terms(self, values: dict[str, Array]) -> Array:
        """Each observation's log-likelihood."""

    @abc.abstractmethod
    def kernel_at(self, values: Mapping[str, Any]) -> Kernel | None:
        """The dispersal kernel, with its dimension, if there is one."""

    def values(self, u: Any, xp: Any = jnp) -> dict[str, Any]:
        """The parameters at coordinates, which lie along the first axis."""
        return {p.name: p.value(v, xp) for p, v in zip(self.parameters, u, strict=True)}

    def with_gradient(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """Minus the log-likelihood, and its gradient."""

        def cost(u: Array) -> Array:
            return -jnp.where(weights > 0, weights * self.log_terms(self.values(u)), 0).sum()

        return value_and_jacobian(cost, u)

    def derivatives(self, u: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The same, and the Hessian."""

        def along(v: Array) -> Any:
            found, change = jax.jvp(lambda u: self.with_gradient(u, weights), (u,), (v,))
            return *found, change[1]

        return jax.vmap(along, out_axes=(None, None, 0))(jnp.eye(len(u)))


class Setup(NamedTuple):
    """What a fit needs. `recipe` holds the checked arguments from which it can be built again."""

    problem: Problem
    weights: np.ndarray
    starts: np.ndarray
    recipe: dict[str, Any]


def starts_about(
    parameters: tuple[Parameter, ...], values: Mapping[str, Any], count: int
) -> np.ndarray:
    """Coordinates for the given values first, then for points spread evenly around them."""
    centre = np.array([p.coordinate(float(values[p.name])) for p in parameters])
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17])[np.arange(len(centre)) % 7] * (
        1 + np.arange(len(centre)) // 7
    )
    return centre + 3 * ((0.5 + np.outer(np.arange(count), steps)) % 1 - 0.5)


def without(parameters: list[Parameter], fixed: Mapping[str, Any]) -> tuple[Parameter, ...]:
    """The parameters that are not held fixed."""
    for name in fixed:
        one_of("parameter in fixed", name, [p.name for p in parameters])
    free = tuple(p for p in parameters if p.name not in fixed)
    if not free:
        raise ValueError(f"fixed holds every parameter ({', '.join(fixed)}); leave one to fit.")
    return free


def one_each(name: str, value: Any, shape: tuple[int, ...], *, above: bool = False) -> np.ndarray:
    """Numbers that are not negative: one for all observations, or one each."""
    array = checks.within(name, value, 0, above=above)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has shape {array.shape}; give one number, or shape {shape}.")
    return np.array(np.broadcast_to(array, shape))
