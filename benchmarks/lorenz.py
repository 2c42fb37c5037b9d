"""All three Lyapunov exponents of the Lorenz system, against fixed steps of Runge-Kutta 4."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from harness import CORES, Baseline, Measure, median_difference, on_all_cores, race

import jaxmeta as jm

SIGMA, BETA, START, TRANSIENT = 10.0, 8 / 3, np.array([1.0, 1.0, 20.0]), 100
# The baseline's step, and how many it takes between orthonormalisations.
STEP, BETWEEN = 0.01, 10


def field(x, y, z, rho):
    return SIGMA * (y - x), x * (rho - z) - y, x * y - BETA * z


MODEL = jm.Model(
    ["x", "y", "z"], jm.Flow(lambda u, p: field(*u, p.rho)), params={"rho": 28.0}, signed=True
)


def with_jaxmeta(rhos, duration):
    def analysis(m):
        return jm.lyapunov(m, START, duration, transient=TRANSIENT, count=3)

    found = jm.sweep(analysis, MODEL, {"rho": rhos}, keep=["exponents"], progress=False)
    return found.exponents.values


def gram_schmidt(vectors):
    """Written out, since a batch of 3 x 3 calls to LAPACK would cost more than the steps."""
    basis, lengths = [], []
    for vector in vectors:
        for earlier in basis:
            vector = vector - (vector * earlier).sum() * earlier
        lengths.append(jnp.sqrt((vector * vector).sum()))
        basis.append(vector / lengths[-1])
    return jnp.stack(basis), jnp.stack(lengths)


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(0, None))
def with_runge_kutta(rho, duration):
    def slope(rows):
        """The first row is the state, and the others are tangent vectors."""
        rates, linear = jax.linearize(lambda u: jnp.stack(field(*u, rho)), rows[0])
        return jnp.vstack([rates, jax.vmap(linear)(rows[1:])])

    def step(_, rows):
        a = slope(rows)
        b = slope(rows + STEP / 2 * a)
        c = slope(rows + STEP / 2 * b)
        return rows + STEP / 6 * (a + 2 * b + 2 * c + slope(rows + STEP * c))

    def interval(i, carried):
        rows, total = carried
        rows = jax.lax.fori_loop(0, BETWEEN, step, rows)
        basis, lengths = gram_schmidt(rows[1:])
        return jnp.vstack([rows[0], basis]), total + jnp.where(i < skipped, 0, jnp.log(lengths))

    skipped, counted = (round(time / STEP / BETWEEN) for time in (TRANSIENT, duration))
    first = np.vstack([START, np.eye(3)]), np.zeros(3)
    return jax.lax.fori_loop(0, skipped + counted, interval, first)[1] / duration


def measure(members=256, duration=500):
    rhos = np.linspace(26, 34, members)

    def ours():
        return with_jaxmeta(rhos, duration)

    def theirs():
        parts = np.array_split(rhos, CORES)
        return on_all_cores(lambda part: np.asarray(with_runge_kutta(part, duration)), parts)

    baseline = Baseline("vmapped RK4", theirs, 2, repeats=3)
    yield from race(f"Lorenz, 3 exponents x {members}", ours, [baseline], 0.02, median_difference)
    # The exponents add up to the divergence, which is constant; so their sum has no sampling error.
    mine, other = (abs(run().sum(1) + SIGMA + 1 + BETA).max() for run in (ours, theirs))
    yield Measure("Lorenz: RK4's error in the exponents' sum", other, "")
    yield Measure("Lorenz: jaxmeta's error in that sum", mine, "", most=other)
