"""The largest exponent of the hierarchical Ricker map on a ring of 5, over 2000 steps."""

import jax
import jax.numpy as jnp
import numba
import numpy as np
from harness import Baseline, median_difference, race

import jaxmeta as jm

R2, ALPHA, MOST, STEPS, SKIPPED = 3.95, 0.6, 0.99, 2000, 200
OVER = {"r1": np.linspace(0.05, 2, 64), "beta": np.linspace(-100, 100, 64)}
START = np.array([[1.01, 0.99, 1.005, 0.98, 1.02], [0.41, 0.39, 0.4, 0.405, 0.38]])
DIRECTION = np.random.default_rng(1).normal(size=(2, 5))
MODEL = jm.catalogue.hierarchical_ricker(jm.ring(5), r2=R2, alpha=ALPHA, mubar=MOST)


def with_jaxmeta(model=MODEL):
    def analysis(m):
        return jm.lyapunov(m, START, STEPS - SKIPPED, transient=SKIPPED)

    return jm.sweep(analysis, model, OVER, keep=["exponents"], progress=False).exponents.values


@jax.jit
@jax.vmap
def with_plain_vmap(r1, beta):
    def generation(x):
        y = x * jnp.exp(jnp.stack([r1 * (1 - x[0]), R2 * (1 - ALPHA * x[0] - x[1])]))
        left = y * MOST * jax.nn.sigmoid(beta * (y - 1))
        return y - left + 0.5 * (jnp.roll(left, 1, 1) + jnp.roll(left, -1, 1))

    def step(i, carried):
        x, v = jax.jvp(generation, carried[:1], carried[1:2])
        length = jnp.linalg.norm(v)
        return x, v / length, carried[2] + jnp.where(i < SKIPPED, 0, jnp.log(length))

    return jax.lax.fori_loop(0, STEPS, step, (START, DIRECTION, 0.0))[2] / (STEPS - SKIPPED)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def with_numba(r1s, betas):
    found, threads, n = np.empty(len(r1s)), numba.get_num_threads(), START.shape[1]
    for thread in numba.prange(threads):
        left, more = np.empty((2, n)), np.empty((2, n))
        for m in range(np.int64(thread), len(r1s), threads):
            r1, beta, x, v, total = r1s[m], betas[m], START.copy(), DIRECTION.copy(), 0.0
            for step in range(STEPS):
                for j in range(n):
                    a, b, da, db = x[0, j], x[1, j], v[0, j], v[1, j]
                    first, second = np.exp(r1 * (1 - a)), np.exp(R2 * (1 - ALPHA * a - b))
                    x[0, j], v[0, j] = a * first, first * (1 - r1 * a) * da
                    x[1, j], v[1, j] = b * second, second * (db - R2 * b * (ALPHA * da + db))
                    for s in range(2):
                        share = 1 / (1 + np.exp(min(beta * (1 - x[s, j]), 700.0)))
                        left[s, j] = MOST * share * x[s, j]
                        more[s, j] = MOST * share * (1 + beta * x[s, j] * (1 - share)) * v[s, j]
                square = 0.0
                for s in range(2):
                    for j in range(n):
                        before, after = j - 1 if j else n - 1, j + 1 if j < n - 1 else 0
                        x[s, j] += 0.5 * (left[s, before] + left[s, after]) - left[s, j]
                        v[s, j] += 0.5 * (more[s, before] + more[s, after]) - more[s, j]
                        square += v[s, j] ** 2
                inverse = 1 / np.sqrt(square)
                for s in range(2):
                    for j in range(n):
                        v[s, j] *= inverse
                if step >= SKIPPED:
                    total -= np.log(inverse)
            found[m] = total / (STEPS - SKIPPED)
    return found


def measure():
    r1s, betas = (v.ravel() for v in np.meshgrid(*OVER.values(), indexing="ij"))
    baselines = [
        Baseline("plain vmap", lambda: with_plain_vmap(r1s, betas), repeats=2),
        Baseline("Numba", lambda: with_numba(r1s, betas), 6),
    ]
    yield from race("Lyapunov, ring of 5 x 4096", with_jaxmeta, baselines, 0.02, median_difference)
