"""The stationary covariance of a linear system that noise drives. Matrices are (k, k, *batch)."""

import jax.numpy as jnp
from jax import Array, lax

from .._types import Flag, Matrices
from .linear import identity_like, product, solve


def adjoint(matrix: Matrices) -> Matrices:
    """The conjugate transpose."""
    return jnp.swapaxes(matrix, 0, 1).conj()


def transformed(by: Matrices, covariance: Matrices) -> Matrices:
    """The covariance of `by` times a vector."""
    return product(product(by, covariance), adjoint(by))


def resolvent(matrix: Matrices, factor: Array) -> Matrices:
    """The inverse of I - factor * matrix."""
    system = identity_like(matrix) - factor * matrix
    return solve(system, jnp.broadcast_to(identity_like(system), system.shape))


def typical_rate(matrix: Matrices) -> Array:
    """About the size of its eigenvalues, in a way that the states' units do not change."""
    return jnp.sqrt(
        abs(matrix * jnp.swapaxes(matrix, 0, 1)).sum((0, 1), keepdims=True) / len(matrix)
    )


def stationary_covariance(a: Matrices, q: Matrices, discrete: bool) -> tuple[Matrices, Flag]:
    """Solve S = A S A* + Q, or else A S + S A* + Q = 0; and say whether every departure decays.

    Each turn doubles the number of terms in the sum of A^n Q A*^n (Smith 1968). A Cayley transform gives a
    flow that form. It takes only products, so it vectorises and has derivatives at repeated eigenvalues.
    """
    if not discrete:
        rate = typical_rate(lax.stop_gradient(a))
        time = (1 / jnp.where(rate > 0, rate, 1)).astype(a.dtype)
        inverse = resolvent(a, time)
        a, q = 2 * inverse - identity_like(a), 2 * time * transformed(inverse, q)
    precision = jnp.finfo(a.dtype)

    def has_decayed(power: Matrices) -> Flag:
        return (abs(power) < precision.eps**2).all()

    def doubled(power: Matrices, total: Matrices) -> tuple[Matrices, Matrices]:
        return product(power, power), total + transformed(power, total)

    def turn(_: Array, state: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        done = has_decayed(state[0]) | ~jnp.isfinite(state[0]).all()
        return lax.cond(done, lambda *same: same, doubled, *state)

    # With more turns, rounding alone could make a neutral departure decay.
    power, total = lax.fori_loop(0, precision.nmant - 3, turn, (a, q))
    return total, has_decayed(power)
