"""Diagonal similarities that make a matrix's eigenvalues as well conditioned as they can be.

The eigenvalues of a matrix that is far from normal, such as that of drift along a long chain, are
lost in rounding. Scaling entry (i, j) by exp(s[j] - s[i]) leaves them as they are, and a scaling
that shrinks the entries brings the matrix nearer to normal (Osborne 1960).

It is the sum of the entries' sizes that is minimised, not that of their squares. The two agree if
the sizes can be made symmetric. If not, as under drift with jumps of several lengths, each
eigenvalue wants its own scaling, and the sum gives the one that suits the leading eigenvalue.

LAPACK balances one row at a time, and stops when each is level with its column to within a factor
of two. The inside of a chain passes that test untouched, so here all scales are solved for at once.
They are held as logs, since along a chain they outgrow the range of floats.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._types import Count, Flag, Matrix, Scalar
from .linear import solve

LogScales: TypeAlias = Float[Array, " row"]
# The log of each entry's size; minus infinity on the diagonal and where there is no entry.
_Logs: TypeAlias = Float[Array, "row row"]
_Ranks: TypeAlias = Int[Array, " row"]

# The multiples of a Newton step that are tried. Far from the minimum, the step is too short.
_STEP_LENGTHS = (1.0, 4.0, 0.25, 1 / 64)
_MOST_STEPS = 50


class _Iteration(NamedTuple):
    scales: LogScales
    steps: Count
    done: Flag


def symmetrising_scales(matrix: Matrix) -> LogScales:
    """The logs `s` for which `matrix[i, j] * exp(s[j] - s[i])` is nearest to normal.

    If the entries' sizes can be made symmetric, as on any tree with two-way links, they are. A
    reducible matrix has no nearest form: the entries that lead one way between its irreducible
    blocks do not affect the eigenvalues, and are scaled to far below rounding.

    An eigenvector of the scaled matrix, times exp(s), is one of the original. That also multiplies
    its rounding errors, so it is accurate only where the scales differ little.
    """
    return _scales_and_ranks(lax.stop_gradient(matrix))[0]


def balanced(matrix: Matrix) -> Matrix:
    """The matrix under its `symmetrising_scales`, with the same eigenvalues.

    The scales carry no derivative, which leaves the eigenvalues' derivatives as they are. The
    exception is an entry of exactly 0 that leads back against a one-way link: it carries none.
    """
    scales, ranks = _scales_and_ranks(lax.stop_gradient(matrix))
    real = jnp.finfo(matrix.dtype)
    exponents, limit = _differences(scales), jnp.log(real.max) / 4
    exponents = jnp.where(matrix == 0, jnp.minimum(exponents, limit), exponents)
    # Two halves, since the whole factor of a tiny entry could overflow.
    half = jnp.where(ranks[:, None] >= ranks[None], jnp.exp(exponents / 2), 0).astype(real.dtype)
    return matrix * half * half


@jax.jit
def scales_within_blocks(matrix: Matrix) -> LogScales:
    """The `symmetrising_scales` of each irreducible block by itself."""
    logs = _logs_of(lax.stop_gradient(matrix))
    return _least_norm(logs, _ranks_of(logs))


@jax.jit
def _scales_and_ranks(matrix: Matrix) -> tuple[LogScales, _Ranks]:
    logs = _logs_of(matrix)
    ranks = _ranks_of(logs)
    scales = _least_norm(logs, ranks)
    scaled, one_way = logs + _differences(scales), ranks[:, None] != ranks[None]
    largest_link = jnp.where(one_way, scaled, -jnp.inf).max()
    diagonal = jnp.log(jnp.nan_to_num(abs(jnp.diag(matrix)), posinf=0))
    size = jnp.maximum(jnp.where(one_way, -jnp.inf, scaled).max(), diagonal.max())
    excess = jnp.where(size > -jnp.inf, largest_link - size, 0)
    # The rank falls by 1 or more along every one-way link, which takes it below eps^2 of the rest.
    fall = jnp.maximum(excess - 2 * jnp.log(jnp.finfo(matrix.dtype).eps), 0)
    return scales + fall * ranks, ranks


def _logs_of(matrix: Matrix) -> _Logs:
    sizes = abs(matrix).astype(float)
    absent = jnp.eye(len(matrix), dtype=bool) | ~jnp.isfinite(sizes)
    return jnp.log(jnp.where(absent, 0, sizes))


def _differences(scales: LogScales) -> Float[Array, "row row"]:
    return scales[None] - scales[:, None]


def _ranks_of(logs: _Logs) -> _Ranks:
    """How many rows each can reach through entries; 0 for all if every link is two-way.

    Linked rows have the same rank just when they are in one irreducible block. The transitive
    closure comes from squaring, which doubles the length of the paths each time.
    """
    links = logs > -jnp.inf
    any_one_way = (links != links.T).any()

    def squared(state: tuple[Bool[Array, "row row"], Flag]) -> tuple[Bool[Array, "row row"], Flag]:
        reach = state[0].astype(jnp.float32)
        further = reach @ reach > 0
        return further, (further != state[0]).any() & ~further.all()

    first = links | jnp.eye(len(logs), dtype=bool), any_one_way
    counts = lax.while_loop(lambda state: state[1], squared, first)[0].sum(1)
    return jnp.where(any_one_way, counts - counts.min(), 0)


def _least_norm(logs: _Logs, ranks: _Ranks) -> LogScales:
    """Minimise the sum of the sizes within irreducible blocks, by Newton's method with a line search.

    That norm is a sum of exponentials of differences of the scales. So it is convex, and its
    Hessian is the Laplacian of a graph whose weights are the sizes.
    """
    logs = jnp.where(ranks[:, None] == ranks[None], logs, -jnp.inf)
    links, eps = logs > -jnp.inf, jnp.finfo(logs.dtype).eps
    lengths = jnp.asarray(_STEP_LENGTHS, logs.dtype)

    def log_norm(scales: LogScales) -> Scalar:
        return jax.nn.logsumexp(logs + _differences(scales))

    def step(state: _Iteration) -> _Iteration:
        before = log_norm(state.scales)
        sizes = jnp.exp(logs + _differences(state.scales) - before)
        newton = _solve_laplacian(sizes + sizes.T, (sizes - sizes.T).sum(1))
        norms = lax.map(lambda length: log_norm(state.scales + length * newton), lengths)
        gains = jnp.nan_to_num(before - norms, nan=-jnp.inf)
        gained = gains.max() > 64 * eps * (1 + abs(before))
        scales = jnp.where(gained, state.scales + lengths[gains.argmax()] * newton, state.scales)
        short = jnp.where(links, abs(_differences(newton)), 0).max() < 1e-3
        return _Iteration(scales, state.steps + 1, short | ~gained | (state.steps >= _MOST_STEPS))

    # Levelling the pairs is the answer on a tree, but may blow up a one-way link that closes a loop.
    start, unscaled = _levelling_pairs(logs), jnp.zeros(len(logs), logs.dtype)
    start = jnp.where(log_norm(start) <= log_norm(unscaled) + 1, start, unscaled)
    scaled = logs + _differences(start)
    symmetric = jnp.where(links, abs(scaled - scaled.T), 0).max() < jnp.sqrt(eps)
    first = _Iteration(start, jnp.int32(0), symmetric)
    return lax.while_loop(lambda state: ~state.done, step, first).scales


def _levelling_pairs(logs: _Logs) -> LogScales:
    """The scales that best give entries (i, j) and (j, i) one size: least squares in the logs."""
    paired, eps = (logs > -jnp.inf) & (-jnp.inf < logs.T), jnp.finfo(logs.dtype).eps
    strengths = (logs + logs.T) / 2
    # Strong pairs count for more, but with a floor, so that the weakest is still levelled.
    weights = jnp.where(paired, jnp.maximum(jnp.exp(strengths - strengths.max()), eps**0.25), 0)
    tilts = jnp.where(paired, (logs - logs.T) / 2, 0)

    def refined(state: _Iteration) -> _Iteration:
        residual = (weights * (tilts + _differences(state.scales))).sum(1)
        change = _solve_laplacian(weights, residual)
        short = jnp.where(paired, abs(_differences(change)), 0).max() < jnp.sqrt(eps)
        return _Iteration(state.scales + change, state.steps + 1, short | (state.steps >= 8))

    first = _Iteration(jnp.zeros(len(logs), logs.dtype), jnp.int32(0), ~tilts.any())
    return lax.while_loop(lambda state: ~state.done, refined, first).scales


def _solve_laplacian(weights: Float[Array, "row row"], right: LogScales) -> LogScales:
    """Solve with a graph's Laplacian. A slight ridge fixes the constant that each piece leaves free."""
    degrees = weights.sum(1)
    degrees = jnp.where(degrees > 0, degrees, 1)
    ridge = jnp.finfo(weights.dtype).eps ** 0.75
    identity = jnp.eye(len(weights), dtype=weights.dtype)
    return solve((1 + ridge) * identity - weights / degrees[:, None], right / degrees)
