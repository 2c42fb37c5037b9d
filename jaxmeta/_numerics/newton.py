"""Damped Newton iteration for a vector, differentiable by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linear import identity_like, solve

Residual = Callable[[Array], Array]


def value_and_jacobian(function: Residual, x: Array) -> tuple[Array, Array]:
    """A function's value, and its derivative with one column for each entry of `x`."""
    directions = jnp.eye(len(x), dtype=x.dtype)
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, -1))(directions)


class Tangent(NamedTuple):
    """A function near a point.

    Attributes:
        reach: For each equation, the sum of the sizes of its terms.
        solve: Given `diagonal, unit, weights`, the solution in that `unit` of (Jacobian - diagonal) v =
            value, whose equations the `weights` make alike in size.
    """

    value: Array
    reach: Array
    solve: Callable[[Array, Array, Array], Array]


def dense_tangent(residual: Residual, x: Array, size: Array) -> Tangent:
    """From the whole Jacobian, where the entries have this `size`."""
    value, jacobian = value_and_jacobian(residual, x)

    def solved(diagonal: Array, unit: Array, weights: Array) -> Array:
        slopes = jacobian - identity_like(jacobian) * diagonal[None]
        return solve(slopes * unit[None] * weights[:, None], value * weights)

    return Tangent(value, (abs(jacobian) * size[None]).sum(1), solved)


class _Search(NamedTuple):
    x: Array
    step: Array
    weights: Array
    merit: Array
    damping: Array
    tries: Array
    found: Array


def newton(
    residual: Residual,
    start: Array,
    *,
    iterations: int | Array = 60,
    per_capita: bool | Array = False,
    tolerance: float | Array | None = None,
    tangent: Callable[[Array, Array], Tangent] | None = None,
) -> tuple[Array, Array]:
    """Search for a root; return the last point and whether it is one. Not differentiable.

    With `per_capita` the equations are divided by `x` and no entry changes sign. That removes the
    roots at which an entry is zero, which otherwise attract most starts. A `tangent` takes the place of
    `dense_tangent`.
    """
    eps = jnp.finfo(start.dtype).eps
    # The step after one of this size is at rounding level, by quadratic convergence.
    small = eps**0.65 if tolerance is None else tolerance
    floor = jnp.where(per_capita, 0, 1e-3 * jnp.where(start == 0, abs(start).max(), abs(start)))
    typical = jnp.where(abs(start).max() > 0, abs(start).max(), 1)

    def moved(x: Array, step: Array) -> Array:
        # No density more than halves or doubles; a longer step can leap to a distant root.
        change = step / jnp.where(x == 0, jnp.inf, x)
        excess = jnp.maximum(jnp.maximum(change, -2 * change).max(), 1)
        return jnp.where(per_capita, x + jnp.where(x == 0, 0, step) / excess, x + step)

    def improve(s: _Search) -> _Search:
        x = moved(s.x, s.damping * s.step)
        size = abs(x) + floor
        value, reach, solved = tangent(x, size) if tangent else dense_tangent(residual, x, size)
        exact = (abs(value) <= 2 * eps * reach).all()
        divisor = jnp.where(per_capita & (x != 0), x, jnp.inf)
        weights = 1 / jnp.where(reach > 0, reach, 1)
        # Solved in relative terms, so that rounding in large entries does not swamp tiny ones.
        unit = jnp.where(size > 0, size, typical)
        step = -unit * solved(value / divisor, unit, weights)
        step = jnp.where(exact, 0, step)
        found = (abs(step) <= small * size).all() & jnp.isfinite(reach).all()
        better = ((value * s.weights) ** 2).sum() < s.merit
        accept = found | (jnp.isfinite(step).all() & (better | per_capita | (s.damping < 0.01)))
        ahead = _Search(
            x,
            step,
            weights,
            ((value * weights) ** 2).sum(),
            jnp.ones_like(s.damping),
            s.tries,
            found,
        )
        back = s._replace(damping=s.damping / 3)
        chosen = jax.tree.map(lambda a, b: jnp.where(accept, a, b), ahead, back)
        return chosen._replace(tries=s.tries + 1)

    zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    first = _Search(start, zero, zero, one, one, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    last = lax.while_loop(lambda s: ~s.found & (s.tries < iterations), improve, first)
    return jnp.where(last.found, moved(last.x, last.step), last.x), last.found


def differentiable_root(
    residual: Residual, start: Array, search: Callable[[Residual, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Run `search`, which returns a root and one status number; differentiate the root alone."""

    def run(function: Residual, x: Array) -> tuple[Array, Array]:
        root, status = search(function, x)
        return root, status.astype(x.dtype)

    root, status = lax.custom_root(residual, start, run, _solve_linear, has_aux=True)
    return root, lax.stop_gradient(status).astype(jnp.int32)


def implicit_root(residual: Residual, root: Array) -> Array:
    """A root that is already known, with its derivative by whatever `residual` closes over."""
    return lax.custom_root(residual, root, lambda _, x: x, _solve_linear)


def _solve_linear(linear: Residual, right: Array) -> Array:
    return solve(jax.vmap(linear, out_axes=1)(jnp.eye(len(right), dtype=right.dtype)), right)
