"""What the three kinds of data have in common: a likelihood, and what is needed to maximise it."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._numerics.newton import value_and_jacobian
from .._results import checks
from .._types import Numbers, Scalar
from ..kernels._base import Kernel
from .parameters import AnyArray, Parameter, Starts, Values

ByParameter: TypeAlias = Float[Array, " parameter"]
ByObservation: TypeAlias = Float[Array, " observation"]
Hessian: TypeAlias = Float[Array, "parameter parameter"]
# The checked arguments of a fit function, by name. A saved fit holds them under "data".
Arguments: TypeAlias = dict[str, Any]


class Likelihood(eqx.Module):
    """Independent observations, whose log-likelihoods are summed with weights.

    The *cost* is minus that sum. It is a function of the coordinates `u` of the parameters.
    """

    # Its name in a saved fit.
    kind: ClassVar[str]
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def log_terms(self, values: dict[str, Array]) -> ByObservation:
        """Each observation's log-likelihood."""

    @abc.abstractmethod
    def kernel_at(self, values: Values) -> Kernel | None:
        """The dispersal kernel, with its dimension, if there is one."""

    def values(self, u: AnyArray) -> dict[str, AnyArray]:
        """The parameters at coordinates, which lie along the first axis."""
        return {p.name: p.value(v) for p, v in zip(self.parameters, u, strict=True)}

    def with_gradient(self, u: ByParameter, weights: ByObservation) -> tuple[Scalar, ByParameter]:
        """The cost and its gradient, by forward differentiation, since parameters are few."""

        def cost(u: ByParameter) -> Scalar:
            # An observation that a resample leaves out may be impossible, and 0 x infinity is NaN.
            return -jnp.where(weights > 0, weights * self.log_terms(self.values(u)), 0).sum()

        return value_and_jacobian(cost, u)

    def derivatives(
        self, u: ByParameter, weights: ByObservation
    ) -> tuple[Scalar, ByParameter, Hessian]:
        """The cost, its gradient and its Hessian."""

        def along(direction: ByParameter) -> tuple[Scalar, ByParameter, ByParameter]:
            (cost, gradient), (_, hessian_row) = jax.jvp(
                lambda u: self.with_gradient(u, weights), (u,), (direction,)
            )
            return cost, gradient, hessian_row

        return jax.vmap(along, out_axes=(None, None, 0))(jnp.eye(len(u)))


class Setup(NamedTuple):
    """All that a fit needs, and the `arguments` from which it can be built again."""

    likelihood: Likelihood
    weights: Float[np.ndarray, " observation"]
    starts: Starts
    arguments: Arguments


def one_each(
    name: str, value: Numbers, shape: tuple[int, ...], *, above: bool = False
) -> np.ndarray:
    """Numbers that are not negative (or are `above` 0): one for all observations, or one each."""
    array = checks.within(name, value, 0, above=above)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has shape {array.shape}; give one number, or shape {shape}.")
    return np.array(np.broadcast_to(array, shape))
