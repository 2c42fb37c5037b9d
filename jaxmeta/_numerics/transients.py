"""How far a linear system can amplify a departure before it decays, for a batch of matrices."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._types import Count, Matrices
from .linear import identity_like, product

Each: TypeAlias = Float[Array, "*batch"]

# The search doubles its step after this many: for a flow, and for a map.
_STEPS_A_DOUBLING = 128, 1024
_MOST_DOUBLINGS = 48


class _Scan(NamedTuple):
    # The propagators to `time` and over one `step`, each less the identity to keep slow changes.
    so_far: Matrices
    one_step: Matrices
    time: Each
    step: Each
    # The highest norm so far, its time, and the step at that time.
    peak: Each
    peak_time: Each
    peak_step: Each
    going: Bool[Array, "*batch"]
    steps: Count


def initial_growth(matrices: Matrices, is_map: bool) -> Each:
    """The largest eigenvalue of the Hermitian part; for a map, the log of the largest singular value."""
    if is_map:
        return jnp.log(_norm(matrices))
    hermitian = (matrices + _adjoint(matrices)) / 2
    shift = lax.stop_gradient(abs(hermitian).sum(1).max(0)).astype(matrices.dtype)
    positive = hermitian + identity_like(hermitian) * 2 * shift[None, None]
    return _trace_with(_top_projector(lax.stop_gradient(positive)), hermitian)


def highest_peak(
    matrices: Matrices, horizon: Each, wanted: Bool[Array, "*batch"], is_map: bool
) -> tuple[Each, Each]:
    """The largest 2-norm of exp(A t), or of A^t, up to about `horizon`; and its time t.

    Times are scanned with a step that grows in proportion to them. Norms are submultiplicative, so no
    higher peak can follow once the norm is back at 1. A flow's peak is then located by bisection.
    A matrix that is not `wanted` gets 1 at time 0.
    """
    matrices = jnp.where(wanted[None, None], matrices, 0)
    fixed = lax.stop_gradient(matrices)
    scan = _scanned(fixed, lax.stop_gradient(horizon), wanted, is_map)
    if is_map:
        return _norm(_power(matrices, scan.peak_time)), scan.peak_time

    def halve(_: Count, ends: tuple[Each, Each]) -> tuple[Each, Each]:
        middle = (ends[0] + ends[1]) / 2
        rising = _slope(fixed, middle) > 0
        return jnp.where(rising, middle, ends[0]), jnp.where(rising, ends[1], middle)

    ends = jnp.maximum(scan.peak_time - scan.peak_step, 0), scan.peak_time + scan.peak_step
    time = jnp.where(wanted, lax.fori_loop(0, 44, halve, ends)[0], 0)
    # The norm is level at its peak, so its own derivative needs none of the time's.
    return _norm(identity_like(matrices) + _expm1(matrices, time)), _at_peak(matrices, time)


def _scanned(matrices: Matrices, horizon: Each, wanted: Array, is_map: bool) -> _Scan:
    identity, every = identity_like(matrices), _STEPS_A_DOUBLING[is_map]
    size = abs(matrices).sum((0, 1))
    step = jnp.ones_like(size) if is_map else 1 / (16 * jnp.where(size > 0, size, 1))

    def advance(s: _Scan) -> _Scan:
        so_far, time = s.so_far + s.one_step + product(s.so_far, s.one_step), s.time + s.step
        norm = _norm(identity + so_far, squarings=12)
        higher = s.going & (norm > s.peak)
        double = s.steps % every == every - 1
        return _Scan(
            so_far,
            jnp.where(double, 2 * s.one_step + product(s.one_step, s.one_step), s.one_step),
            time,
            jnp.where(double, 2 * s.step, s.step),
            jnp.where(higher, norm, s.peak),
            jnp.where(higher, time, s.peak_time),
            jnp.where(higher, 2 * s.step, s.peak_step),
            s.going & (norm > 1) & (time < horizon),
            s.steps + 1,
        )

    zero, one_step = jnp.zeros_like(size), matrices - identity if is_map else _expm1(matrices, step)
    first = _Scan(0 * matrices, one_step, zero, step, zero + 1, zero, step, wanted, jnp.int32(0))
    return lax.while_loop(
        lambda s: s.going.any() & (s.steps < every * _MOST_DOUBLINGS), advance, first
    )


@jax.custom_jvp
def _at_peak(matrices: Matrices, time: Each) -> Each:
    """The time, with the derivative that keeps the norm's slope at 0."""
    return time


@_at_peak.defjvp
def _at_peak_tangent(
    primals: tuple[Matrices, Each], tangents: tuple[Matrices, Each]
) -> tuple[Each, Each]:
    matrices, time = primals
    by_matrix = jax.jvp(lambda a: _slope(a, time), (matrices,), (tangents[0],))[1]
    by_time = jax.jvp(lambda t: _slope(matrices, t), (time,), (jnp.ones_like(time),))[1]
    peaked = (time > 0) & (by_time < 0)
    return time, jnp.where(peaked, -by_matrix / jnp.where(peaked, by_time, 1), 0)


def _slope(matrices: Matrices, time: Each) -> Each:
    """The rate of change of log |exp(A t)|: the growth of the most amplified departure at that time."""
    propagator = identity_like(matrices) + _expm1(matrices, time)
    return _trace_with(_top_projector(product(propagator, _adjoint(propagator))), matrices)


def _adjoint(matrices: Matrices) -> Matrices:
    return jnp.swapaxes(matrices, 0, 1).conj()


def _trace_with(a: Matrices, b: Matrices) -> Each:
    return (a * jnp.swapaxes(b, 0, 1)).sum((0, 1)).real


def _top_projector(positive: Matrices, squarings: int = 36) -> Matrices:
    """A high power of a positive semidefinite matrix, with trace 1: the power method, by squaring."""

    def normalised(matrices: Matrices) -> Matrices:
        trace = (matrices * identity_like(matrices)).sum((0, 1), keepdims=True)
        return matrices / jnp.where(trace == 0, 1, trace)

    return lax.fori_loop(0, squarings, lambda _, p: normalised(product(p, p)), normalised(positive))


def _norm(matrices: Matrices, squarings: int = 36) -> Each:
    gram = product(matrices, _adjoint(matrices))
    return jnp.sqrt(_trace_with(_top_projector(lax.stop_gradient(gram), squarings), gram))


def _expm1(matrices: Matrices, time: Each) -> Matrices:
    """exp(A t) - I, by Taylor's series with scaling and squaring (Moler & Van Loan 2003)."""
    size = lax.stop_gradient(abs(matrices).sum((0, 1)) * time)
    halvings = jnp.ceil(jnp.log2(jnp.maximum(4 * size, 1)))
    small = matrices * (time / 2**halvings).astype(matrices.dtype)[None, None]

    def horner(i: Count, tail: Matrices) -> Matrices:
        return (small + product(small, tail)) / jnp.asarray(12 - i, small.dtype)

    def square(i: Count, e: Matrices) -> Matrices:
        return jnp.where((i < halvings)[None, None], 2 * e + product(e, e), e)

    series = lax.fori_loop(0, 12, horner, jnp.zeros_like(small))
    return lax.fori_loop(0, _MOST_DOUBLINGS + 8, square, series)


def _power(matrices: Matrices, exponent: Each) -> Matrices:
    """A^n by the binary digits of n, from the highest."""
    digits = _MOST_DOUBLINGS + 12

    def next_digit(i: Count, power: Matrices) -> Matrices:
        odd = jnp.floor(jnp.ldexp(exponent, i + 1 - digits)) % 2 == 1
        power = product(power, power)
        return jnp.where(odd[None, None], product(power, matrices), power)

    return lax.fori_loop(0, digits, next_digit, identity_like(matrices) + 0 * matrices)
