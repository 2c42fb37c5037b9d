"""The equations of an equilibrium with given totals: with a dense Jacobian, or without forming it."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from ..._numerics.inverses import BlockInverse, Linear, SparseInverse, by_gmres, shifted_inverse
from ..._numerics.newton import Tangent, dense_tangent, implicit_root, value_and_jacobian
from ..._system.base import System
from ..._system.conserved import Totals
from ..._system.global_totals import GlobalTotals
from ..._system.jacobian import Jacobian
from ..._types import FlatOrFull, Matrices, Scalar, Vector


class Steady(eqx.Module):
    """Equations that are zero at an equilibrium with the totals of the `guess`. States are ravelled.

    JAX hashes the functions that it is given, so a method is handed over inside a lambda.
    """

    system: System
    guess: FlatOrFull

    @abc.abstractmethod
    def residual(self, x: Vector) -> Vector:
        """One equation for each entry."""

    @abc.abstractmethod
    def tangent(self, x: Vector, size: Vector) -> Tangent:
        """What a step of Newton's method needs, where the entries have this `size`."""

    @abc.abstractmethod
    def lost(self, x: Vector) -> Bool[Array, " entry"]:
        """Which densities are too small to move any equation, whatever the species' units."""

    @abc.abstractmethod
    def with_derivative(self, root: Vector) -> Vector:
        """A known root, which varies with the system and the guess by the implicit function theorem."""


class DenseSteady(Steady):
    """Each total takes the place of one equation."""

    totals: Totals

    def residual(self, x: Vector) -> Vector:
        rates = self.system.residual(x.reshape(self.guess.shape)).ravel()
        return self.totals.held(rates, x - self.guess.ravel())

    def tangent(self, x: Vector, size: Vector) -> Tangent:
        return dense_tangent(lambda v: self.residual(v), x, size)

    def lost(self, x: Vector) -> Bool[Array, " entry"]:
        effect, eps = (
            abs(value_and_jacobian(lambda v: self.residual(v), x)[1] * x[None]),
            jnp.finfo(x.dtype).eps,
        )
        return (effect <= 64 * eps * effect.sum(1, keepdims=True)).all(0) & (effect > 0).any(0)

    def with_derivative(self, root: Vector) -> Vector:
        return implicit_root(lambda x: self.residual(x), root)


class LargeSteady(Steady):
    """Each total is drawn back to the guess's at this `rate`, which makes the Jacobian regular.

    The rates change no total, so at a root both they and that pull are zero. Linear systems are
    solved by GMRES, which the sparse factors, where there are any, end within a step or two.
    """

    totals: GlobalTotals
    rate: Scalar

    @classmethod
    def near(cls, system: System, guess: FlatOrFull, totals: GlobalTotals) -> "LargeSteady":
        blocks = lax.stop_gradient(Jacobian.at(system, 0.0, guess)).blocks()
        rate = abs(jnp.diagonal(blocks) - system.is_map).mean()
        return cls(system, guess, totals, jnp.where(rate > 0, rate, 1))

    def residual(self, x: Vector) -> Vector:
        state = x.reshape(self.guess.shape)
        pull = self.totals.spread(state - self.guess, lax.stop_gradient(self.guess))
        return (self.system.residual(state) - self.rate * pull).ravel()

    def tangent(self, x: Vector, size: Vector) -> Tangent:
        value, along = jax.linearize(lambda v: self.residual(v), x)
        blocks, eps = self._jacobian(x).blocks(), float(jnp.finfo(x.dtype).eps)

        def solve(diagonal: Vector, unit: Vector, weights: Vector) -> Vector:
            inverse = self._inverse(x, diagonal)
            found, left = by_gmres(
                lambda v: weights * (along(unit * v) - diagonal * unit * v),
                lambda v: inverse(v / weights) / unit,
                value * weights,
                eps**0.4,
                restarts=10,
            )
            # Rounding must not bring in a species that is absent.
            stray = (size == 0) & (abs(found) <= eps**0.5 * abs(found).max())
            return jnp.where(left < 0.1, jnp.where(stray, 0, found), jnp.nan)

        return Tangent(value, self._reach(blocks, along, size), solve)

    def lost(self, x: Vector) -> Bool[Array, " entry"]:
        blocks, shape = self._jacobian(x).blocks(), self.guess.shape
        reach = self._reach(
            blocks, jax.linearize(lambda v: self.residual(v), x)[1], abs(x)
        ).reshape(shape)
        effect = abs(self._of_residual(blocks) * x.reshape(shape)[None])
        slight = effect <= 64 * jnp.finfo(x.dtype).eps * reach[:, None]
        return (slight.all(0) & (effect > 0).any(0)).ravel()

    def with_derivative(self, root: Vector) -> Vector:
        fixed, x = lax.stop_gradient((self, root))
        aim = float(jnp.finfo(x.dtype).eps) ** 0.75
        # In each species' own unit.
        largest = abs(x).reshape(self.guess.shape).max(1)
        unit = jnp.repeat(jnp.where(largest > 0, largest, 1), self.guess.shape[1])

        def solver(transposed: bool, unit: Vector) -> Callable[[Linear, Vector], Vector]:
            def solved(matrix: Linear, right: Vector) -> Vector:
                inverse = fixed._inverse(x, jnp.zeros_like(x))
                found, left = by_gmres(
                    lambda v: matrix(unit * v) / unit,
                    lambda v: inverse(unit * v, transposed) / unit,
                    right / unit,
                    aim,
                )
                return jnp.where(left <= aim**0.5, unit * found, jnp.nan)

            return solved

        def solve(linear: Linear, right: Vector) -> Vector:
            return lax.custom_linear_solve(
                linear, right, solver(False, unit), solver(True, 1 / unit)
            )

        return lax.custom_root(lambda x: self.residual(x), root, lambda _, x: x, solve)

    def _jacobian(self, x: Vector) -> Jacobian:
        return Jacobian.at(self.system, 0.0, x.reshape(self.guess.shape))

    def _of_residual(self, blocks: Matrices) -> Matrices:
        return blocks - self.system.is_map * jnp.eye(len(blocks), dtype=blocks.dtype)[:, :, None]

    def _reach(self, blocks: Matrices, along: Linear, size: Vector) -> Vector:
        """The terms within each patch are counted one by one, and those that arrive as one."""
        terms = self._of_residual(blocks) * size.reshape(self.guess.shape)[None]
        return abs(terms).sum(1).ravel() + abs(along(size) - terms.sum(1).ravel())

    def _inverse(self, x: Vector, diagonal: Vector) -> SparseInverse | BlockInverse:
        """Nearly that of minus the Jacobian, less a `diagonal`. GMRES is indifferent to the sign."""
        jacobian, k = self._jacobian(x), len(self.guess)
        coupling, is_sparse = jacobian.coupling(), jacobian.method == "sparse"
        slopes = jacobian.slopes(arrivals=is_sparse)
        own = jnp.eye(k, dtype=x.dtype)[:, :, None] * diagonal.reshape(1, k, -1)
        # With totals the matrix is singular, and a single block may be so in any case.
        slight = float(jnp.finfo(x.dtype).eps) ** 0.4 * self.rate
        if is_sparse and coupling is not None:
            shift = self.system.is_map + slight * (self.totals.number > 0)
            return SparseInverse(
                coupling, True, shift, slopes.at[:k, :k].add(-own), jacobian.shares()
            )
        return BlockInverse(shifted_inverse(slopes[:k] - own, self.system.is_map + slight, True))
